"""Meter readings as they are stored and as they are judged, and the tolerances that all checks share."""

from datetime import datetime
from typing import Literal, NamedTuple

DEFAULT_VOLTS = 230  # for a charger that is in no site
ROUNDING_WH = 10  # two readings so close together are the same
COARSEST_STEP_WH = 1000  # some meters count in whole kWh
NEGLIGIBLE_WH = 200  # less is not worth a person's time, and a reading that is half a minute old explains it

_MAX_READING_AGE_SECONDS = 60  # a reading may be older than its timestamp
_RATING_MARGIN = 1.25


class Reading(NamedTuple):
    """The samples that a charger took at one time: an OCPP `MeterValue`, in fixed units."""

    at: datetime
    digest: int  # of the samples as they were sent, to recognise a repeat
    energy_wh: float | None  # the register
    power_w: float | None
    amps_l1: float | None
    amps_l2: float | None
    amps_l3: float | None
    soc_percent: float | None
    edge: Literal["begin", "end"] | None  # its context is Transaction.Begin or Transaction.End
    other_samples: str | None  # JSON: whatever has no field above

    def highest_amps(self) -> float | None:
        """Return the current on the phase that carries most, or None if no current was reported."""
        if self.amps_l1 is None and self.amps_l2 is None and self.amps_l3 is None:
            return None
        return max(self.amps_l1 or 0, self.amps_l2 or 0, self.amps_l3 or 0)

    def is_signed(self) -> bool:
        """Return whether the meter has signed one of its samples."""
        return any(mark in (self.other_samples or "") for mark in ("signedMeterValue", "SignedData"))


class MeterPoint(NamedTuple):
    """A start, a reading or a stop, with only what the checks of the energy need."""

    at: datetime
    wh: float | None  # the register
    watts: float | None = None
    amps: float | None = None  # on the phase that carries most


def max_wh(watts: float, start: datetime, end: datetime) -> float:
    """Return the most by which a register can rise between two times at this power, with a wide margin."""
    seconds = max(0.0, (end - start).total_seconds()) + _MAX_READING_AGE_SECONDS
    return _RATING_MARGIN * watts * seconds / 3600 + COARSEST_STEP_WH
