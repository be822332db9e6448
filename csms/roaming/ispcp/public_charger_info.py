"""A charger's QR code, and what anybody who scans it may know of the charger."""

from typing import NamedTuple
from urllib.parse import parse_qs, urlencode

from csms.accounts.peers import peer_name_sql
from csms.common.errors import NotFound
from csms.common.messages import Message
from csms.fleet.lookup import lookup_charger
from csms.fleet.public.plugs import published_ids
from csms.services import Services
from csms.tariffs.versions import tariff_at_charger
from csms.tariffs.wording import price_list
from ispcp import ChargerCode, ServiceToken


class PublicChargerInfo(NamedTuple):
    """A charger's state and prices, and the pages on which each peer's drivers can start it."""

    charger: str
    connector: int | None  # None: the code names none
    query: str  # of its code as we write it, whatever else was in the scanned one
    online: bool
    prices: Message | None
    driver_pages: list[tuple[str, str]]  # each peer's name and page
    evse_ids: dict[int, str]  # by connector, for drivers of OCPI peers


def charger_code(services: Services, ocpp_id: str, connector: int) -> ChargerCode:
    """Return the content of the QR code for one of our connectors."""
    return ChargerCode(ServiceToken(svr=services.addresses.ispcp_url, id=ocpp_id, sp=services.provider_id), connector)


async def public_charger_info(services: Services, scanned: str) -> PublicChargerInfo:
    """Return what the public may know of the charger in a scanned code, or raise `NotFound`."""
    pool, code = services.pool, ChargerCode.parse(scanned)
    charger = await lookup_charger(pool, code.token.id) if code else None
    if not (code and charger) or charger.state == "retired":
        raise NotFound("not-our-charger-code")
    connector = code.connector if code.names_connector(scanned) else None
    tariff = await tariff_at_charger(pool, charger.id, services.clock.now(), evse_number=connector)
    homes = await pool.fetch(
        f"""select {peer_name_sql("p")}, driver_page from peers p
            where driver_page is not null and state = 'active' order by 1"""
    )
    query = charger_code(services, charger.ocpp_id, code.connector).query()
    if connector is None:
        query = urlencode({"token": parse_qs(query)["token"][0]})
    prices, pages = price_list(tariff) if tariff else None, [(name, page) for name, page in homes]
    ids = {n: each for n, each in (await published_ids(pool, charger.id)).items() if connector in (None, n)}
    return PublicChargerInfo(charger.ocpp_id, connector, query, charger.online, prices, pages, ids)
