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
        return self.steady_seconds >= (_SUSPECT_AFTER_QUEUE_SECONDS if self.follows_queue else _SUSPECT_SECONDS)

    @property
    def is_sure(self) -> bool:
        return self.steady_seconds >= _SURE_SECONDS

    def observe(self, late_seconds: float, now: datetime) -> None:
        elapsed = (now - self.since).total_seconds()
        if _is_steady(self.seconds, late_seconds, elapsed):
            self.steady_seconds = elapsed
        elif late_seconds < self.seconds:
            self.seconds, self.since, self.steady_seconds, self.follows_queue = late_seconds, now, 0, True


class Arrival(NamedTuple):
    """How a charging session's two ends reached us, in seconds."""

    start_late: float
    stop_late: float
    apart: float  # by our clock


class ClockEstimate(NamedTuple):
    shift_seconds: int = 0  # to add to the charger's times
    doubt_seconds: int = 0  # after that, it may really have been so much later
    stepped: bool = False  # the clock was set between the start and the stop


def estimate_clock(arrival: Arrival, lateness: Lateness | None, known_behind: float | None) -> ClockEstimate:
    """From this connection's messages up to the stop, and from what earlier live messages showed of the clock."""
    least_late, most_late = sorted(arrival[:2])
    if most_late <= ABOUT_NOW_SECONDS:
        return ClockEstimate()
    is_sure = bool(lateness and lateness.is_sure)
    behind = int(lateness.seconds if lateness and is_sure else known_behind or 0)
    if behind > 0:
        live = [abs(late - behind) <= ABOUT_NOW_SECONDS for late in arrival[:2]]
        if least_late < behind - ABOUT_NOW_SECONDS:  # it was not so far behind at one end
            if any(live):
                return ClockEstimate(stepped=True)
        elif all(live):
            return ClockEstimate(shift_seconds=min(behind, int(arrival.stop_late)))
        else:  # some of it waited in a queue as well, and the clock may have been right at that time
            return ClockEstimate(behind, -behind) if is_sure else ClockEstimate(doubt_seconds=behind)
    if lateness and lateness.is_suspect:
        return ClockEstimate(doubt_seconds=int(lateness.seconds))
    if least_late > ABOUT_NOW_SECONDS and _is_steady(*arrival):
        return ClockEstimate(doubt_seconds=int(least_late))
    # A clock that is ahead looks right in a message that has waited for long enough.
    return ClockEstimate(doubt_seconds=min(0, behind))


def _is_steady(late_before: float, late_after: float, elapsed: float) -> bool:
    """Timestamps may be whole seconds, and a live message may take a while to be sent."""
    return abs(late_after - late_before) <= min(max(1.5, elapsed / 20), 60)
