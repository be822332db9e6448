from datetime import datetime
from typing import NamedTuple


class Moment(NamedTuple):
    at: datetime  # for schedules
    monotonic: float  # for waits, which must not end early because the machine's time was set


SLOT_MINUTES = 5
SLOTS_PER_HOUR = 60 // SLOT_MINUTES
