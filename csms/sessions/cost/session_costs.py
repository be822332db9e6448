"""Works out what stored charging sessions cost: it loads their tariffs and usage, and calls `csms.tariffs.pricing`."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from csms.accounts.payers import payer_sql
from csms.db.pool import Db, Row
from csms.sessions.cost import uncertainty
from csms.sessions.cost.history import load_histories, read_history
from csms.sessions.cost.periods import Segment, billed_periods
from csms.sessions.energy.readings import INTERVALS_SO_FAR_SQL, SO_FAR_SQL, energy_so_far
from csms.sessions.flags import HELD_SQL, Flag
from csms.tariffs.ocpi import Tariff
from csms.tariffs.plausibility import is_unusual
from csms.tariffs.pricing.calculation import Unpriced, price
from csms.tariffs.pricing.rounding import Cost, rounded_cost
from csms.tariffs.pricing.usage import WH, ChargingPeriod, PriceInterval, Usage, micros
from csms.tariffs.seller import SELLER_VAT_SQL
from csms.tariffs.versions import load_versions

# Whether the charging session `s` is free: it was started without a card, on a charger that allows that.
FREE_SQL = "coalesce(s.token_status = 'accepted' and num_nonnulls(s.token_id, s.peer_id, s.driver_id) = 0, false)"
_PAYER = payer_sql("s.driver_id", "s.started_at")
# The columns of `s` that are needed to price it.
COST_SQL = f"""s.id, s.ended_at, s.tariff_version_id, s.priority as first_priority, s.corrected_wh, {SO_FAR_SQL},
               {INTERVALS_SO_FAR_SQL}, {FREE_SQL} as free, (select reverse_charge from peers where id = s.peer_id),
               {SELLER_VAT_SQL}"""

_BATCH_SIZE = 50


class PricedSession(NamedTuple):
    """A charging session's cost, with the tariff that it was priced by."""

    tariff: Tariff
    cost: Cost
    doubts: frozenset[Flag] = frozenset()  # why the cost may be wrong; billing holds it for these


async def price_sessions(db: Db, sessions: Sequence[Row]) -> dict[int, PricedSession | Unpriced]:
    """Return the cost of each charging session by its id, or why it has none. The rows need the columns of `COST_SQL`.

    One that is running is priced up to its latest reading. One that is free is left out.
    """
    versions = await load_versions(db, (session["tariff_version_id"] for session in sessions))
    untaxed = {s["tariff_version_id"] for s in sessions if s["reverse_charge"]} & versions.keys()
    tariffs = {(key, False): tariff for key, tariff in versions.items()}
    tariffs |= {(key, True): versions[key].without_vat() for key in untaxed}
    timed = {key for key, tariff in versions.items() if not tariff.is_plain}
    found: dict[int, PricedSession | Unpriced] = {}
    for first in range(0, len(sessions), _BATCH_SIZE):
        batch = [session for session in sessions[first : first + _BATCH_SIZE] if not session["free"]]
        histories = await load_histories(db, [s["id"] for s in batch if s["tariff_version_id"] in timed])
        for session in batch:
            tariff = tariffs.get((session["tariff_version_id"], bool(session["reverse_charge"])))
            found[session["id"]] = _price_session(session, tariff, histories.get(session["id"]))
            await asyncio.sleep(0)  # chargers are served meanwhile
    return found


async def load_usages(db: Db, session_ids: list[int]) -> dict[int, Usage]:
    """Return how each charging session went, as it is priced, by its id. One with no tariff is one time of charging."""
    query = f"""select {COST_SQL}, coalesce(s.ended_at, (select max(at) from readings where session_id = s.id),
                                            s.started_at) as last_at from sessions s where s.id = any($1)"""
    histories, found = await load_histories(db, session_ids), {}
    for session in await db.fetch(query, session_ids):
        if history := histories.get(session["id"]):
            found[session["id"]] = _usage(session, history, read_history(session, history)[0])
        else:
            found[session["id"]] = _evenly(session, max(0, micros(session["last_at"]) - micros(session["started_at"])))
    return found


async def costs_where(db: Db, condition: str, *values: object) -> list[tuple[Row, Cost]]:
    """Return the charging sessions `s` that meet an SQL condition and have a price, each with its cost."""
    query = f"select {COST_SQL}, s.charger_id, s.transaction_id, {_PAYER} as payer_id from sessions s where {condition}"
    sessions = await db.fetch(query, *values)
    found = await price_sessions(db, sessions)
    return [(s, priced.cost) for s in sessions if isinstance(priced := found.get(s["id"]), PricedSession)]


async def spent_by_driver(db: Db, driver_ids: Sequence[int]) -> dict[tuple[int, str], Decimal]:
    """Return the cost of what is running or about to be billed, by the driver who pays and the currency."""
    spent: dict[tuple[int, str], Decimal] = defaultdict(Decimal)
    unbilled = f"""s.driver_id = any(array(select id from drivers where id = any($1) or payer_id = any($1)
                                            union select driver_id from former_payers where payer_id = any($1)))
                   and {_PAYER} = any($1) and s.bill_id is null and s.review is distinct from 'void'
                   and (s.ended_at is null or not {HELD_SQL})"""
    for session, cost in await costs_where(db, unbilled, driver_ids):
        spent[session["payer_id"], cost.currency] += cost.gross
    return spent


def _price_session(session: Row, tariff: Tariff | None, history: Row | None) -> PricedSession | Unpriced:
    if tariff is None:
        return Unpriced("session-has-no-tariff")
    try:
        priced = _price_over_time(session, tariff, history) if history else _price_by_energy(session, tariff)
    except Unpriced as unpriced:
        return unpriced
    except ValidationError:
        return Unpriced("session-amount-too-large")
    return priced._replace(doubts=priced.doubts | _amount_flags(session, priced)) if session["ended_at"] else priced


def _amount_flags(session: Row, priced: PricedSession) -> set[Flag]:
    cost, found = priced.cost, set()
    if is_unusual(cost.net, cost.gross, cost.currency, energy_so_far(session).energy_wh, cost.lines):
        found.add(Flag.UNUSUAL_AMOUNT)
    if session["liable_for_vat"] and cost.gross and not (priced.tariff.states_vat or session["reverse_charge"]):
        found.add(Flag.VAT_UNKNOWN)
    elif _has_other_vat(session, cost):
        found.add(Flag.VAT_DIFFERS)
    return found


def _has_other_vat(session: Row, cost: Cost) -> bool:
    """Say whether it is billed at another owner's site, with a VAT rate that is not its seller's."""
    if session["sellers_vat"] is None or session["reverse_charge"]:
        return False
    return any(line.amount and (line.vat_percent or 0) != session["sellers_vat"] for line in cost.lines)


def _price_by_energy(session: Row, tariff: Tariff) -> PricedSession:
    """Price it under a plain tariff, which needs no readings."""
    return PricedSession(tariff, rounded_cost(price(tariff, _evenly(session, 0)), tariff.currency))


def _evenly(session: Row, length: int) -> Usage:
    start, energy = micros(session["started_at"]), int(energy_so_far(session).energy_wh * WH)
    return Usage(start, UTC, [ChargingPeriod("charging", length, energy)], session["first_priority"])


def _usage(session: Row, history: Row, segments: Sequence[Segment]) -> Usage:
    start, zone = micros(session["started_at"]), ZoneInfo(history["timezone"])
    hourly = [PriceInterval(micros(began), micros(ended), per_kwh) for began, ended, per_kwh in history["hourly"]]
    return Usage(start, zone, billed_periods(segments), session["first_priority"], hourly)


def _price_over_time(session: Row, tariff: Tariff, history: Row) -> PricedSession:
    segments, context = read_history(session, history)
    usage = _usage(session, history, segments)
    cost, flags = rounded_cost(price(tariff, usage), tariff.currency), set()
    if session["ended_at"] and not history["has_corrected_times"]:  # what a person has corrected is not doubted again
        flags |= uncertainty.clock_flags(tariff, usage, history["clock_doubt_seconds"])
        if session["corrected_wh"] is None:
            flags |= uncertainty.gap_flags(tariff, usage, segments, context.rated_kw, reports_idling=bool(context.idle))
    return PricedSession(tariff, cost, frozenset(flags))
