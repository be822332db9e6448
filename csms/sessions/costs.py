"""What charging sessions cost, from what is stored about them."""

import asyncio
import itertools
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from csms.sessions import doubts, intervals, states
from csms.sessions.flags import HELD_SQL, Flag
from csms.sessions.periods import Circumstances, Sample, Stretch, periods, stretches
from csms.sessions.readings import RATED_WATTS_SQL, SO_FAR_SQL, so_far
from csms.store.database import Db, Row
from csms.tariffs.changes import LIABLE_FOR_VAT_SQL
from csms.tariffs.ocpi import Tariff
from csms.tariffs.plausibility import is_unusual
from csms.tariffs.pricing import Unpriced, price
from csms.tariffs.rounding import Cost, cost_of
from csms.tariffs.usage import WH, HourlyPrice, Period, Usage, micros
from csms.tariffs.versions import load_versions

# Of the charging session `s`: it was started without a card, on a charger that allows that.
FREE_SQL = "coalesce(s.token_status = 'accepted' and num_nonnulls(s.token_id, s.peer_id, s.driver_id) = 0, false)"
# The columns that `costs` needs of it.
COST_SQL = f"""s.id, s.ended_at, s.tariff_version_id, s.priority as first_priority, s.corrected_wh, {SO_FAR_SQL},
               {FREE_SQL} as free, (select reverse_charge from peers where id = s.peer_id),
               (select {LIABLE_FOR_VAT_SQL} from installation) as liable_for_vat"""

_AT_A_TIME = 50
# For the charger's times in `s`. Where a person has moved it to the other likely time, its readings go along.
_SHIFT = """s.clock_shift_seconds + case when abs(extract(epoch from s.corrected_start - s.other_likely_start))
                                              < abs(s.clock_doubt_seconds) / 2 then s.clock_doubt_seconds else 0 end"""
# Of the reading `r`. A clock that is ahead is replaced by the time of receipt, which is wrong for what was queued.
_USABLE = """s.corrected_wh is null and (s.start_ahead_seconds = 0 or not exists (
                 select from unnest(s.out_of_reach) span
                 where r.at between lower(span) and upper(span) + interval '2 minutes'))"""


class Priced(NamedTuple):
    tariff: Tariff
    cost: Cost
    doubts: frozenset[Flag] = frozenset()  # why the cost may be wrong; billing holds it for these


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
        f"""select s.id, coalesce(site.timezone, provider_zone()) as timezone, site.voltage, last.at as last_at,
                  s.states, s.stop_reason, shift_seconds, s.clock_doubt_seconds,
                  {RATED_WATTS_SQL} as rated_watts,
                  s.corrected_start is not null and s.corrected_end is not null as has_corrected_times,
                  array(select (started_at, ended_at) from pauses where session_id = s.id order by started_at) pauses,
                  array(select (lower(span), upper(span)) from unnest(s.out_of_reach + tstzmultirange(
                            tstzrange(s.started_at, greatest(s.started_at, s.received_at)))) span
                        where site.mode = 'manage' and supply.limit_amps is not null order by span) as unseen,
                  array(select (at + shift, energy_wh, power_w, amps_l1, amps_l2, amps_l3) from readings r
                        where session_id = s.id and energy_wh is not null and {_USABLE}
                        order by at, energy_wh) as readings,
                  {intervals.intervals_sql(_USABLE, "shift_seconds")} as intervals,
                  array(select (starts_at, ends_at, per_kwh) from hourly_prices
                        where tariff_id = v.tariff_id and v.ocpi ? 'hourly_prices'
                          and starts_at between s.started_at - interval '1 hour' and greatest(last.at, s.started_at)
                        order by starts_at) as hourly
           from sessions s join tariff_versions v on v.id = s.tariff_version_id
           left join sites site on site.id = s.site_id
           left join circuits supply on supply.site_id = site.id and supply.parent_id is null, lateral (
               select coalesce(s.ended_at, (select max(at) from readings where session_id = s.id), s.started_at)
           ) last (at), lateral (select {_SHIFT}) clock (shift_seconds), make_interval(secs => shift_seconds) shift
           where s.id = any($1)""",
        session_ids,
    )
    return {row["id"]: row for row in rows}


def _priced(session: Row, tariff: Tariff | None, course: Row | None) -> Priced | Unpriced:
    if tariff is None:
        return Unpriced("it has no tariff")
    try:
        priced = _priced_over_time(session, tariff, course) if course else _priced_by_energy(session, tariff)
    except Unpriced as unpriced:
        return unpriced
    except ValidationError:
        return Unpriced("its amount is too large for a bill")
    return (
        priced._replace(doubts=priced.doubts | _doubts_about_amount(session, priced)) if session["ended_at"] else priced
    )


def _doubts_about_amount(session: Row, priced: Priced) -> set[Flag]:
    cost, found = priced.cost, set()
    if is_unusual(cost.net, cost.gross, cost.currency, so_far(session).energy_wh, cost.lines):
        found.add(Flag.UNUSUAL_AMOUNT)
    if session["liable_for_vat"] and cost.gross and not (priced.tariff.states_vat or session["reverse_charge"]):
        found.add(Flag.VAT_UNKNOWN)
    return found


def _priced_by_energy(session: Row, tariff: Tariff) -> Priced:
    start, energy = micros(session["started_at"]), int(so_far(session).energy_wh * WH)
    usage = Usage(start, UTC, [Period("charging", 0, energy)], session["first_priority"])
    return Priced(tariff, cost_of(price(tariff, usage), tariff.currency))


def _priced_over_time(session: Row, tariff: Tariff, course: Row) -> Priced:
    samples = _samples(session, course)
    known = _circumstances(session, course, samples)
    found = _stretches(session, course, samples, known)
    usage = Usage(
        micros(session["started_at"]),
        ZoneInfo(course["timezone"]),
        periods(found),
        session["first_priority"],
        [HourlyPrice(micros(began), micros(ended), per_kwh) for began, ended, per_kwh in course["hourly"]],
    )
    cost, in_doubt = cost_of(price(tariff, usage), tariff.currency), set()
    # What a person has corrected is not doubted again.
    if session["ended_at"] and not course["has_corrected_times"]:
        in_doubt |= doubts.about_the_clock(tariff, usage, course["clock_doubt_seconds"])
        if session["corrected_wh"] is None:
            in_doubt |= doubts.about_gaps(tariff, usage, found, known.rated_kw, reports_idling=bool(known.idle))
    return Priced(tariff, cost, frozenset(in_doubt))


def _samples(session: Row, course: Row) -> list[Sample]:
    """From the register, or where there is none from the sums of the intervals."""
    samples = [
        Sample(micros(at), round(wh * WH), watts and watts / 1000, sum(filter(None, amps)))
        for at, wh, watts, *amps in course["readings"]
    ]
    if any(sample.energy for sample in samples):
        return samples
    series = intervals.series(session["started_at"], intervals.intervals_in(course["intervals"]))
    sums = itertools.accumulate(each.wh for each in series)
    return [Sample(micros(each.at), round(wh * WH)) for each, wh in zip(series, sums, strict=True)] or samples


def _circumstances(session: Row, course: Row, samples: list[Sample]) -> Circumstances:
    span = micros(session["started_at"]), micros(course["last_at"])
    read_at = [sample.at for sample in samples]
    reported = states.spans(course["states"], span, read_at, course["stop_reason"], course["shift_seconds"])
    return Circumstances(
        pauses=[(micros(began), micros(ended) if ended else span[1]) for began, ended in course["pauses"]],
        withheld=reported.withheld,
        idle=reported.idle if session["corrected_wh"] is None else (),
        unseen=sorted([*((micros(began), micros(ended)) for began, ended in course["unseen"]), *reported.off]),
        volts=course["voltage"] or 230,
        rated_kw=course["rated_watts"] / 1000,
    )


def _stretches(session: Row, course: Row, samples: list[Sample], known: Circumstances) -> list[Stretch]:
    span = micros(session["started_at"]), micros(course["last_at"])
    first = None if session["meter_start_wh"] is None else int(session["meter_start_wh"] * WH)
    return stretches(span, int(so_far(session).energy_wh * WH), first, samples, known)
