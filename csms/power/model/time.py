"""The two clocks of a controller, and the time slots of a plan."""

from datetime import datetime
from typing import NamedTuple


class Moment(NamedTuple):
    """One instant by both clocks. In `power`, a name that ends in `_at` is a date, and one in `_time` is monotonic."""

    at: datetime  # for schedules
    monotonic: float  # seconds, for waits, which must not end early because the machine's time was set


SLOT_MINUTES = 5
SLOTS_PER_HOUR = 60 // SLOT_MINUTES
