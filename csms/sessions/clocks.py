"""Tells a charger's clock that is behind from messages that waited in its queue. Both arrive late.

A queue is sent faster than it was filled, so each message is less late than the one before. Live messages from a wrong
clock stay equally late while our own time passes. No message can be less late than the clock is behind.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

ABOUT_NOW_SECONDS = 300  # a timestamp so near to our time is taken as right

# For how long messages must stay equally late: to suspect the clock, the same at the end of a queue, and to be sure.
_SUSPECT_SECONDS, _SUSPECT_AFTER_QUEUE_SECONDS, _SURE_SECONDS = 2, 10, 60


@dataclass(slots=True)
class Lateness:
    """The least by which a connection's timestamps have been late, since one was last right."""

    seconds: float
    since: datetime
    steady_seconds: float = 0  # for so long, messages have come just as late
    follows_queue: bool = False

    @property
    def is_suspect(self) -> bool:
        """Whether the clock may be behind by `seconds`."""
        return self.steady_seconds >= (_SUSPECT_AFTER_QUEUE_SECONDS if self.follows_queue else _SUSPECT_SECONDS)

    @property
    def is_sure(self) -> bool:
        """Whether the clock is certainly behind by `seconds`."""
        return self.steady_seconds >= _SURE_SECONDS

    def observe(self, late_seconds: float, now: datetime) -> None:
        """Take in one more message, which has just arrived so late."""
        elapsed = (now - self.since).total_seconds()
        if _is_steady(self.seconds, late_seconds, elapsed):
            self.steady_seconds = elapsed
        elif late_seconds < self.seconds:
            self.seconds, self.since, self.steady_seconds, self.follows_queue = late_seconds, now, 0, True


class Arrival(NamedTuple):
    """How late a charging session's start and stop reached us, and how far apart by our clock, in seconds."""

    start_late: float
    stop_late: float
    apart: float

    @property
    def is_on_time(self) -> bool:
        """Whether both arrived at about the time of their timestamps."""
        return max(self.start_late, self.stop_late) <= ABOUT_NOW_SECONDS


class ClockEstimate(NamedTuple):
    """How wrong a charger's clock was during one charging session."""

    shift_seconds: int = 0  # to add to the charger's times
    doubt_seconds: int = 0  # after that, it may really have been so much later
    stepped: bool = False  # the clock was set between the start and the stop


def estimate_clock(arrival: Arrival, lateness: Lateness | None, known_behind: float | None) -> ClockEstimate:
    """Judge the clock by this connection's messages up to the stop, and by what earlier live messages showed of it."""
    if arrival.is_on_time:
        return ClockEstimate()
    is_sure = bool(lateness and lateness.is_sure)
    behind = int(lateness.seconds if lateness and is_sure else known_behind or 0)
    if behind > 0 and (estimate := _if_behind(behind, arrival, is_sure=is_sure)):
        return estimate
    if lateness and lateness.is_suspect:
        return ClockEstimate(doubt_seconds=int(lateness.seconds))
    if (min_late := min(arrival.start_late, arrival.stop_late)) > ABOUT_NOW_SECONDS and _is_steady(*arrival):
        return ClockEstimate(doubt_seconds=int(min_late))
    # A clock that is ahead looks right in a message that has waited for long enough.
    return ClockEstimate(doubt_seconds=min(0, behind))


def _if_behind(behind: int, arrival: Arrival, *, is_sure: bool) -> ClockEstimate | None:
    """Return the estimate for a clock that was seen to be so far behind, or None if neither end agrees with that."""
    ends = arrival.start_late, arrival.stop_late
    are_live = [abs(late - behind) <= ABOUT_NOW_SECONDS for late in ends]
    if min(ends) < behind - ABOUT_NOW_SECONDS:  # it was not so far behind at one end
        return ClockEstimate(stepped=True) if any(are_live) else None
    if all(are_live):
        return ClockEstimate(shift_seconds=min(behind, int(arrival.stop_late)))
    # Some of it waited in a queue as well, and the clock may have been right at that time.
    return ClockEstimate(behind, -behind) if is_sure else ClockEstimate(doubt_seconds=behind)


def _is_steady(late_before: float, late_after: float, elapsed: float) -> bool:
    """Whether two messages were equally late. Timestamps may be whole seconds, and sending may take a while."""
    return abs(late_after - late_before) <= min(max(1.5, elapsed / 20), 60)
