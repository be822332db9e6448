"""What charging sessions cost, from what is stored about them."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from csms.sessions.flags import HELD_SQL, Flag
from csms.sessions.periods import Sample, periods
from csms.sessions.readings import SO_FAR_SQL, so_far
from csms.store.database import Db, Row
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing import Unpriced, price
from csms.tariffs.rounding import Cost, cost_of
from csms.tariffs.usage import WH, HourlyPrice, Period, Usage, micros
from csms.tariffs.versions import load_versions

# Of the charging session `s`: it was started without a card, on a charger that allows that.
FREE_SQL = "coalesce(s.token_status = 'accepted' and num_nonnulls(s.token_id, s.peer_id, s.driver_id) = 0, false)"
# The columns that `costs` needs of it.
COST_SQL = f"""s.id, s.ended_at, s.tariff_version_id, s.priority as first_priority, s.corrected_wh, {SO_FAR_SQL},
               {FREE_SQL} as free, (select reverse_charge from peers where id = s.peer_id)"""

_AT_A_TIME = 50


@dataclass(frozen=True)
class Priced:
    tariff: Tariff
    cost: Cost
    doubts: frozenset[Flag] = frozenset()  # why the cost may be wrong; billing holds it for these

    def __iter__(self) -> Iterator[Any]:
        return iter((self.tariff, self.cost))


async def costs(db: Db, sessions: Sequence[Row]) -> dict[int, Priced | Unpriced]:
    """By id. One that is running is priced up to its latest reading. One that is free is left out."""
    versions = await load_versions(db, (session["tariff_version_id"] for session in sessions))
    untaxed = {s["tariff_version_id"] for s in sessions if s["reverse_charge"]} & versions.keys()
    tariffs = {(key, False): tariff for key, tariff in versions.items()}
    tariffs |= {(key, True): versions[key].without_vat() for key in untaxed}
    timed = {key for key, tariff in versions.items() if not tariff.is_plain}
    found: dict[int, Priced | Unpriced] = {}
    for first in range(0, len(sessions), _AT_A_TIME):
        some = [session for session in sessions[first : first + _AT_A_TIME] if not session["free"]]
        courses = await _courses(db, [session["id"] for session in some if session["tariff_version_id"] in timed])
        for session in some:
            tariff = tariffs.get((session["tariff_version_id"], bool(session["reverse_charge"])))
            found[session["id"]] = _priced(session, tariff, courses.get(session["id"]))
            await asyncio.sleep(0)  # chargers are served meanwhile
    return found


async def costs_where(db: Db, condition: str, *values: object) -> list[tuple[Row, Cost]]:
    """Those of the charging sessions `s` that have a price."""
    sessions = await db.fetch(
        f"select {COST_SQL}, s.charger_id, s.transaction_id, s.driver_id from sessions s where {condition}", *values
    )
    found = await costs(db, sessions)
    return [(s, priced.cost) for s in sessions if isinstance(priced := found.get(s["id"]), Priced)]


async def spent_by_driver(db: Db, driver_ids: Sequence[int]) -> dict[tuple[int, str], Decimal]:
    """By driver and currency: the cost of what is running, or has ended and is about to be billed."""
    spent: dict[tuple[int, str], Decimal] = defaultdict(Decimal)
    unbilled = f"""s.driver_id = any($1) and s.bill_id is null and s.review is distinct from 'void'
                   and (s.ended_at is null or not {HELD_SQL})"""
    for session, cost in await costs_where(db, unbilled, driver_ids):
        spent[session["driver_id"], cost.currency] += cost.gross
    return spent


async def _courses(db: Db, session_ids: list[int]) -> dict[int, Row]:
    """How each went, for a tariff that asks for more than its energy."""
    if not session_ids:
        return {}
    rows = await db.fetch(
        """select s.id, coalesce(site.timezone, provider_zone()) as timezone,
                  site.voltage, last.at as last_at,
                  array(select (started_at, ended_at) from pauses where session_id = s.id order by started_at) pauses,
                  array(select (lower(span), upper(span)) from unnest(s.out_of_reach + tstzmultirange(
                            tstzrange(s.started_at, greatest(s.started_at, s.received_at)))) span
                        where site.mode = 'manage' and supply.limit_amps is not null order by span) as unseen,
                  array(select (at, energy_wh, power_w, amps_l1, amps_l2, amps_l3) from readings
                        where session_id = s.id and energy_wh is not null and s.corrected_wh is null
                        order by at, energy_wh) as readings,
                  array(select (starts_at, ends_at, per_kwh) from hourly_prices
                        where tariff_id = v.tariff_id and v.ocpi ? 'hourly_prices'
                          and starts_at between s.started_at - interval '1 hour' and greatest(last.at, s.started_at)
                        order by starts_at) as hourly
           from sessions s join tariff_versions v on v.id = s.tariff_version_id
           left join sites site on site.id = s.site_id
           left join circuits supply on supply.site_id = site.id and supply.parent_id is null, lateral (
               select coalesce(s.ended_at, (select max(at) from readings where session_id = s.id), s.started_at)
           ) last (at) where s.id = any($1)""",
        session_ids,
    )
    return {row["id"]: row for row in rows}


def _priced(session: Row, tariff: Tariff | None, course: Row | None) -> Priced | Unpriced:
    if tariff is None:
        return Unpriced("it has no tariff")
    try:
        return Priced(tariff, cost_of(price(tariff, _usage(session, course)), tariff.currency))
    except Unpriced as unpriced:
        return unpriced
    except ValidationError:
        return Unpriced("its amount is too large for a bill")


def _usage(session: Row, course: Row | None) -> Usage:
    start, energy = micros(session["started_at"]), int(so_far(session).energy_wh * WH)
    if course is None:
        return Usage(start, UTC, [Period("charging", 0, energy)], session["first_priority"])
    end = micros(course["last_at"])
    samples = [
        Sample(micros(at), round(wh * WH), watts and watts / 1000, sum(filter(None, amps)))
        for at, wh, watts, *amps in course["readings"]
    ]
    first = None if session["meter_start_wh"] is None else int(session["meter_start_wh"] * WH)
    paused = [(micros(began), micros(ended) if ended else end) for began, ended in course["pauses"]]
    unseen = [(micros(began), micros(ended)) for began, ended in course["unseen"]]
    return Usage(
        start,
        ZoneInfo(course["timezone"]),
        periods((start, end), energy, first, samples, paused, course["voltage"] or 230, unseen),
        session["first_priority"],
        [HourlyPrice(micros(began), micros(ended), per_kwh) for began, ended, per_kwh in course["hourly"]],
    )
