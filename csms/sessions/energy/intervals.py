"""Energy that a charger reports interval by interval (`Energy.Active.Import.Interval`), in place of a register."""

import itertools
import statistics
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.sessions.energy.model import COARSEST_STEP_WH, NEGLIGIBLE_WH, max_wh
from csms.sessions.flags import Flag

INTERVAL_KEY = "interval_wh"  # the gateway adds an entry with this key and `context` to a reading's other samples

_MAX_UNREPORTED_WH = 500  # after the last interval: a minute at 22 kW, and a little more
_LATE = 1.5  # an interval is late after so many times the usual length


class IntervalEnergy(NamedTuple):
    """The energy of one interval, with the `context` of its OCPP sample."""

    at: datetime
    wh: float
    context: str | None = None


def intervals_sql(condition: str = "true", shift_seconds: str = "s.clock_shift_seconds") -> str:
    """Return SQL for the intervals of the charging session `s`, from its readings `r` that meet a condition."""
    return f"""array(select (r.at + make_interval(secs => {shift_seconds}), (sample -> '{INTERVAL_KEY}')::float8,
                             sample ->> 'context')
                     from readings r, jsonb_path_query(
                         r.other_samples, '$[*] ? (@.{INTERVAL_KEY} >= 0 && !exists(@.value))') sample
                     where r.session_id = s.id and r.other_samples is not null and {condition})"""


def parse_intervals(rows: Iterable[tuple[datetime, float, str | None]] | None) -> list[IntervalEnergy]:
    """Return the intervals in a result of `intervals_sql`."""
    return [IntervalEnergy(*row) for row in rows or ()]


def series(started_at: datetime, reported: Sequence[IntervalEnergy]) -> list[IntervalEnergy]:
    """Return intervals that hold each Wh once, in time order, each stamped with its end."""
    once = {(each.at, each.context == "Sample.Clock", each.context == "Transaction.End"): each for each in reported}
    ordered = [once[key] for key in sorted(once) if once[key].context != "Transaction.Begin"]
    by_clock = [each for each in ordered if each.context == "Sample.Clock"]
    at_the_end = [each for each in ordered if each.context == "Transaction.End"][-1:]
    sampled = [each for each in ordered if each.context not in ("Sample.Clock", "Transaction.End")]
    chosen = max(sampled, _stamp_with_ends(started_at, by_clock), key=_sum)  # either kind covers the whole time
    if at_the_end and chosen:
        return _add_stop_value(started_at, chosen, at_the_end[0])
    return chosen or at_the_end


def total_energy(
    started_at: datetime, reported: Sequence[IntervalEnergy], ended_at: datetime | None, max_watts: float
) -> tuple[float, set[Flag]]:
    """Return the Wh that the intervals add up to, and flags for what is in doubt about them."""
    found, flags = series(started_at, reported), set()
    if _is_running_total(found):
        return found[-1].wh, {Flag.METER_MISMATCH}
    edges = [started_at, *(each.at for each in found)]
    has_jump = any(each.wh > max_wh(max_watts, began, each.at) for began, each in zip(edges, found, strict=False))
    if has_jump or _sum(found) > max_wh(max_watts, started_at, edges[-1]):
        flags.add(Flag.METER_JUMP)
    if ended_at and (not found or _has_holes(edges, found) or _ends_early(edges, found, ended_at)):
        flags.add(Flag.INTERVALS_MISSING)
    return _sum(found), flags


def exceed_register(energy_wh: float, started_at: datetime, reported: Sequence[IntervalEnergy]) -> bool:
    """Return whether the intervals add up to clearly more than the energy that a register shows."""
    found = series(started_at, reported)
    always_rises = all(before.wh < after.wh for before, after in itertools.pairwise(found))
    min_wh = _sum(found[-1:] if always_rises or _is_running_total(found) else found)
    return 0.95 * min_wh > energy_wh + COARSEST_STEP_WH


def _sum(found: Sequence[IntervalEnergy]) -> float:
    return sum(each.wh for each in found)


def _stamp_with_ends(started_at: datetime, by_clock: list[IntervalEnergy]) -> list[IntervalEnergy]:
    """Stamp clock-aligned intervals with their ends. OCPP says to send the beginning, but much firmware does not."""
    if len(by_clock) < 2 or by_clock[0].at > started_at or not by_clock[0].wh:
        return by_clock
    length = min(after.at - before.at for before, after in itertools.pairwise(by_clock))
    return [each._replace(at=each.at + length) for each in by_clock]


def _add_stop_value(started_at: datetime, earlier: list[IntervalEnergy], last: IntervalEnergy) -> list[IntervalEnergy]:
    """Add the value that came with the stop. It is the last interval, or the total, or a repeat of the one before."""
    if (last.at, last.wh) == (earlier[-1].at, earlier[-1].wh):
        return earlier
    so_far_wh, time_so_far = _sum(earlier), earlier[-1].at - started_at
    expected_wh = so_far_wh * ((last.at - earlier[-1].at) / time_so_far) if time_so_far else 0
    rest_wh = last.wh - so_far_wh
    is_total = rest_wh >= -1 and abs(rest_wh - expected_wh) < abs(last.wh - expected_wh)
    return [*earlier, last._replace(wh=max(0.0, rest_wh)) if is_total else last]


def _is_running_total(found: list[IntervalEnergy]) -> bool:
    """Whether each value is the energy since the start, which some firmware sends under this measurand."""
    values = [each.wh for each in found]
    distinct = sorted({*values} - {0})
    return values == sorted(values) and len(distinct) >= 3 and values[-1] >= 1.4 * distinct[1]


def _has_holes(edges: list[datetime], found: list[IntervalEnergy]) -> bool:
    """Whether an interval came long after the one before, and holds too little to cover the time between."""
    lengths = [(after - before).total_seconds() for before, after in itertools.pairwise(edges)]
    usual_length = statistics.median_low(lengths[1:] or lengths)
    neighbours = [found[min(1, len(found) - 1)], *found[:-1]]  # the one before each; for the first, the one after
    return bool(usual_length) and any(
        length > _LATE * usual_length and each.wh < 0.8 * (neighbour.wh * length / usual_length) - NEGLIGIBLE_WH
        for each, length, neighbour in zip(found, lengths, neighbours, strict=True)
    )


def _ends_early(edges: list[datetime], found: list[IntervalEnergy], ended_at: datetime) -> bool:
    """Whether the car was still charging in the last interval, and much time passed from there to the stop."""
    length = max(edges[-1] - edges[-2], timedelta(seconds=1))
    return found[-1].wh * ((ended_at - edges[-1]) / length) > _MAX_UNREPORTED_WH
