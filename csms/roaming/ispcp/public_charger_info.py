"""A charger's QR code, and what anybody who scans it may know of the charger."""

from typing import NamedTuple

from csms.common.errors import NotFound
from csms.common.messages import Message
from csms.fleet.lookup import lookup_charger
from csms.services import Services
from csms.tariffs.versions import tariff_at_charger
from csms.tariffs.wording import price_list
from ispcp import ChargerCode, ServiceToken


class PublicChargerInfo(NamedTuple):
    """A charger's state and prices, and the pages on which each peer's drivers can start it."""

    code: ChargerCode  # as we write it, whatever else was in the scanned one
    online: bool
    prices: Message | None
    driver_pages: dict[str, str]  # by peer


def charger_code(services: Services, ocpp_id: str, connector: int) -> ChargerCode:
    """Return the content of the QR code for one of our connectors."""
    return ChargerCode(ServiceToken(svr=services.addresses.ispcp_url, id=ocpp_id, sp=services.provider_id), connector)


async def public_charger_info(services: Services, scanned: str) -> PublicChargerInfo:
    """Return what the public may know of the charger in a scanned code, or raise `NotFound`."""
    pool, code = services.pool, ChargerCode.parse(scanned)
    charger = await lookup_charger(pool, code.token.id) if code else None
    if not (code and charger) or charger.state == "retired":
        raise NotFound("not-our-charger-code")
    tariff = await tariff_at_charger(pool, charger.id, services.clock.now(), evse_number=code.connector)
    homes = await pool.fetch(
        "select provider_id, driver_page from peers where driver_page is not null and state = 'active' order by 1"
    )
    our_code = charger_code(services, charger.ocpp_id, code.connector)
    pages = {home["provider_id"]: home["driver_page"] for home in homes}
    return PublicChargerInfo(our_code, charger.online, price_list(tariff) if tariff else None, pages)
