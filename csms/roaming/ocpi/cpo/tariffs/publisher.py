"""Keeps each peer's published tariffs the same as those that apply to it."""

from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from csms.authorization.decision import ACCESS_CHANGED
from csms.db.pool import Db
from csms.fleet.topics import FLEET_CHANGED
from csms.roaming.ocpi.cpo.tariffs.offers import guests_may_pay_for_priority, offers_to
from csms.roaming.ocpi.cpo.tariffs.terms import bare_tariff, in_ocpi_terms
from csms.roaming.ocpi.objects.tariffs import OcpiTariff
from csms.roaming.ocpi.sync import Outgoing, publish, withdraw_others
from csms.roaming.ocpi.transport.links import Link, registered_links
from csms.services import Services
from csms.tariffs.pricing.usage import PriceInterval, micros
from csms.tariffs.versions import PRICES_CHANGED, USUAL_CURRENCY_SQL, load_versions

_DAYS_BACK, _DAYS_AHEAD = 1, 3  # for hourly prices
_TERMS = f"select reverse_charge, {USUAL_CURRENCY_SQL} from peers where id = $1"


async def _refresh(services: Services, _changes: list[Any] | None) -> None:
    for link in await registered_links(services.pool):
        tariffs = await _tariffs_for(services.pool, link, services.clock.now())
        await withdraw_others(services, TARIFFS, await publish(services, TARIFFS, tariffs, link.peer.id), link.peer.id)


TARIFFS = Outgoing("tariffs", _refresh, topics=[PRICES_CHANGED, ACCESS_CHANGED, FLEET_CHANGED], every_seconds=60)


async def _tariffs_for(db: Db, link: Link, now: datetime) -> list[OcpiTariff]:
    ids = (await offers_to(db, link.peer.id, now)).ids
    versions = await load_versions(db, (offer.version_id for offer in ids))
    ((reverse_charge, usual_currency),) = await db.fetch(_TERMS, link.peer.id)
    may_have_priority = await guests_may_pay_for_priority(db, now)
    found = []
    for offer, tariff_id in ids.items():
        tariff = versions.get(offer.version_id or 0)
        bare = bare_tariff(link.us, tariff_id, tariff.currency if tariff else usual_currency, now)
        bare = bare.changed(start_date_time=offer.start, end_date_time=offer.end)
        if tariff:
            hourly = await _hourly_prices(db, offer.version_id, now) if offer.zone else ()
            billed, zone = tariff.without_vat() if reverse_charge else tariff, ZoneInfo(offer.zone or "UTC")
            bare = in_ocpi_terms(bare, billed, may_have_priority=may_have_priority, hourly=hourly, zone=zone)
        found.append(bare)
    return found


async def _hourly_prices(db: Db, version_id: int | None, now: datetime) -> list[PriceInterval]:
    today = now.replace(hour=0, minute=0, second=0, microsecond=0)  # so that the tariff changes only once a day
    rows = await db.fetch(
        """select starts_at, ends_at, per_kwh from hourly_prices h join tariff_versions v using (tariff_id)
           where v.id = $1 and starts_at >= $2 and starts_at < $3 order by starts_at""",
        *(version_id, today - timedelta(days=_DAYS_BACK), today + timedelta(days=_DAYS_AHEAD)),
    )
    return [PriceInterval(micros(start), micros(end), per_kwh) for start, end, per_kwh in rows]
