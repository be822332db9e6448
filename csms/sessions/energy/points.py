"""A meter's reading as the checks of a charging session's energy see it, and the most that a charger can deliver."""

from datetime import datetime
from typing import Literal, NamedTuple

ROUNDING_WH = 10  # two readings so close together are the same
COARSEST_STEP_WH = 1000  # some meters count in whole kWh
# Less than this is not worth a person's time, and a reading that is half a minute old explains it.
NEGLIGIBLE_WH = 200

# A reading may be older than its timestamp.
_SLACK_SECONDS, _OVER_RATING = 60, 1.25


class MeterPoint(NamedTuple):
    at: datetime
    wh: float | None  # the register
    watts: float | None = None
    amps: float | None = None  # on the phase that carries most


def most_wh(watts: float, start: datetime, end: datetime) -> float:
    """More than this cannot have passed the meter in the time."""
    seconds = max(0.0, (end - start).total_seconds()) + _SLACK_SECONDS
    return _OVER_RATING * watts * seconds / 3600 + COARSEST_STEP_WH


class Reading(NamedTuple):
    at: datetime
    digest: int  # of the samples as they were sent, to recognise a repeat
    energy_wh: float | None  # the register
    power_w: float | None
    amps_l1: float | None
    amps_l2: float | None
    amps_l3: float | None
    soc_percent: float | None
    edge: Literal["begin", "end"] | None
    other_samples: str | None  # JSON: whatever has no field above

    def highest_amps(self) -> float | None:
        if self.amps_l1 is None and self.amps_l2 is None and self.amps_l3 is None:
            return None
        return max(self.amps_l1 or 0, self.amps_l2 or 0, self.amps_l3 or 0)
