"""Energy that a charger reports interval by interval (`Energy.Active.Import.Interval`), in place of a register."""

import itertools
import statistics
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.sessions.energy.points import COARSEST_STEP_WH, NEGLIGIBLE_WH, most_wh
from csms.sessions.flags import Flag

# The gateway adds one entry with this key, and the samples' `context`, to a reading's other samples.
INTERVAL_KEY = "interval_wh"

# The most that may be unreported after the last interval: a minute at 22 kW, and a little more.
_LAST_MOMENT_WH = 500
_LATE = 1.5  # times the usual length


class IntervalEnergy(NamedTuple):
    at: datetime
    wh: float
    context: str | None = None


def intervals_sql(condition: str = "true", shift_seconds: str = "s.clock_shift_seconds") -> str:
    """An array of the `IntervalEnergy`s of the charging session `s`, from those of its readings `r` that meet a condition."""
    return f"""array(select (r.at + make_interval(secs => {shift_seconds}), (sample -> '{INTERVAL_KEY}')::float8,
                             sample ->> 'context')
                     from readings r, jsonb_path_query(
                         r.other_samples, '$[*] ? (@.{INTERVAL_KEY} >= 0 && !exists(@.value))') sample
                     where r.session_id = s.id and r.other_samples is not null and {condition})"""


def parse_intervals(rows: Iterable[tuple[datetime, float, str | None]] | None) -> list[IntervalEnergy]:
    """From the result of `intervals_sql`."""
    return [IntervalEnergy(*row) for row in rows or ()]


def series(started_at: datetime, reported: Sequence[IntervalEnergy]) -> list[IntervalEnergy]:
    """Each Wh once, in time order, at the end of its interval."""
    once = {(each.at, each.context == "Sample.Clock", each.context == "Transaction.End"): each for each in reported}
    ordered = [once[key] for key in sorted(once) if once[key].context != "Transaction.Begin"]
    by_clock = [each for each in ordered if each.context == "Sample.Clock"]
    at_the_end = [each for each in ordered if each.context == "Transaction.End"][-1:]
    sampled = [each for each in ordered if each.context not in ("Sample.Clock", "Transaction.End")]
    # Sampled and clock-aligned intervals each cover the whole time.
    chosen = max(sampled, _stamped_at_their_ends(started_at, by_clock), key=_sum)
    if at_the_end and chosen:
        return _with_the_last(started_at, chosen, at_the_end[0])
    return chosen or at_the_end


def total_energy(
    started_at: datetime, reported: Sequence[IntervalEnergy], ended_at: datetime | None, watts: float
) -> tuple[float, set[Flag]]:
    """The energy, and what is in doubt about it."""
    found, flags = series(started_at, reported), set()
    if _is_running_total(found):
        return found[-1].wh, {Flag.METER_MISMATCH}
    starts = [started_at, *(each.at for each in found)]
    is_too_much = _sum(found) > most_wh(watts, started_at, starts[-1])
    if is_too_much or any(each.wh > most_wh(watts, at, each.at) for at, each in zip(starts, found, strict=False)):
        flags.add(Flag.METER_JUMP)
    if ended_at and (not found or _has_holes(starts, found) or _ends_early(starts, found, ended_at)):
        flags.add(Flag.INTERVALS_MISSING)
    return _sum(found), flags


def exceed_register(energy_wh: float, started_at: datetime, reported: Sequence[IntervalEnergy]) -> bool:
    """Whether the intervals add up to clearly more than a register shows."""
    found = series(started_at, reported)
    rises = all(before.wh < after.wh for before, after in itertools.pairwise(found))
    least_wh = _sum(found[-1:] if rises or _is_running_total(found) else found)
    return 0.95 * least_wh > energy_wh + COARSEST_STEP_WH


def _sum(found: Sequence[IntervalEnergy]) -> float:
    return sum(each.wh for each in found)


def _stamped_at_their_ends(started_at: datetime, by_clock: list[IntervalEnergy]) -> list[IntervalEnergy]:
    """OCPP stamps a clock-aligned interval with its beginning, but much firmware with its end."""
    if len(by_clock) < 2 or by_clock[0].at > started_at or not by_clock[0].wh:
        return by_clock
    length = min(after.at - before.at for before, after in itertools.pairwise(by_clock))
    return [each._replace(at=each.at + length) for each in by_clock]


def _with_the_last(started_at: datetime, earlier: list[IntervalEnergy], last: IntervalEnergy) -> list[IntervalEnergy]:
    """The value at the stop is the last part, or the whole charging session's, or a repeat of the one before."""
    if (last.at, last.wh) == (earlier[-1].at, earlier[-1].wh):
        return earlier
    so_far_wh, time_so_far = _sum(earlier), earlier[-1].at - started_at
    as_before_wh = so_far_wh * ((last.at - earlier[-1].at) / time_so_far) if time_so_far else 0
    rest_wh = last.wh - so_far_wh
    is_the_whole = rest_wh >= -1 and abs(rest_wh - as_before_wh) < abs(last.wh - as_before_wh)
    return [*earlier, last._replace(wh=max(0.0, rest_wh)) if is_the_whole else last]


def _is_running_total(found: list[IntervalEnergy]) -> bool:
    """Some firmware reports the energy since the start under this name."""
    values = [each.wh for each in found]
    return values == sorted(values) and len({*values} - {0}) >= 3 and values[-1] >= 1.4 * sorted({*values} - {0})[1]


def _has_holes(starts: list[datetime], found: list[IntervalEnergy]) -> bool:
    """Whether an interval came long after the one before, and holds too little to cover the time between."""
    lengths = [after - before for before, after in itertools.pairwise(starts)]
    usual = statistics.median_low(length.total_seconds() for length in lengths[1:] or lengths)
    for place, length in enumerate(lengths):
        seconds = length.total_seconds()
        if usual and seconds > _LATE * usual:
            usual_wh = found[place - 1].wh if place else found[min(1, len(found) - 1)].wh
            expected_wh = usual_wh * seconds / usual
            if found[place].wh < 0.8 * expected_wh - NEGLIGIBLE_WH:
                return True
    return False


def _ends_early(starts: list[datetime], found: list[IntervalEnergy], ended_at: datetime) -> bool:
    """Whether the car was still charging in the last interval, and much time passed from there to the stop."""
    length = max(starts[-1] - starts[-2], timedelta(seconds=1))
    return found[-1].wh * ((ended_at - starts[-1]) / length) > _LAST_MOMENT_WH
