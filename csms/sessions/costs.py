"""What charging sessions cost, from what is stored about them."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from csms.sessions.flags import HELD_SQL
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


class Priced(NamedTuple):
    tariff: Tariff
    cost: Cost


async def costs(db: Db, sessions: Sequence[Row]) -> dict[int, Priced | Unpriced]:
    """By id. One that is running is priced up to its latest reading. One that is free is left out."""
    versions = await load_versions(db, (session["tariff_version_id"] for session in sessions))
    untaxed: dict[int, Tariff] = {}
    found: dict[int, Priced | Unpriced] = {}
    for session in sessions:
        if session["free"]:
            continue
        if (tariff := versions.get(key := session["tariff_version_id"])) is None:
            found[session["id"]] = Unpriced("it has no tariff")
            continue
        if session["reverse_charge"]:
            tariff = untaxed[key] = untaxed.get(key) or tariff.without_vat()
        try:
            charges = price(tariff, await _usage(db, session, tariff))
            found[session["id"]] = Priced(tariff, cost_of(charges, tariff.currency))
        except Unpriced as unpriced:
            found[session["id"]] = unpriced
        except ValidationError:
            found[session["id"]] = Unpriced("its amount is too large for a bill")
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


async def _usage(db: Db, session: Row, tariff: Tariff) -> Usage:
    start, energy = micros(session["started_at"]), int(so_far(session).energy_wh * WH)
    if tariff.is_plain:
        return Usage(start, UTC, [Period("charging", 0, energy)], session["first_priority"])
    ((zone, volts, last_at, pauses, readings),) = await db.fetch(
        """select site.timezone, site.voltage, (select max(at) from readings where session_id = s.id),
                  array(select (started_at, ended_at) from pauses where session_id = s.id order by started_at),
                  array(select (at, energy_wh, power_w, amps_l1, amps_l2, amps_l3) from readings
                        where session_id = s.id and energy_wh is not null and s.corrected_wh is null
                        order by at, energy_wh)
           from sessions s left join sites site on site.id = s.site_id where s.id = $1""",
        session["id"],
    )
    ended_at: datetime = session["ended_at"] or last_at or session["started_at"]
    samples = [
        Sample(micros(at), round(wh * WH), watts and watts / 1000, sum(filter(None, amps)))
        for at, wh, watts, *amps in readings
    ]
    first = None if session["meter_start_wh"] is None else int(session["meter_start_wh"] * WH)
    paused = [(micros(began), micros(ended or ended_at)) for began, ended in pauses]
    return Usage(
        start,
        ZoneInfo(zone) if zone else UTC,
        periods((start, micros(ended_at)), energy, first, samples, paused, volts or 230),
        session["first_priority"],
        await _hourly(db, session, ended_at) if tariff.hourly_prices else (),
    )


async def _hourly(db: Db, session: Row, ended_at: datetime) -> list[HourlyPrice]:
    rows = await db.fetch(
        """select starts_at, ends_at, per_kwh from hourly_prices
           where tariff_id = (select tariff_id from tariff_versions where id = $1)
             and starts_at between $2::timestamptz - interval '1 hour' and greatest($2, $3) order by starts_at""",
        session["tariff_version_id"],
        session["started_at"],
        ended_at,
    )
    return [HourlyPrice(micros(start), micros(end), per_kwh) for start, end, per_kwh in rows]
