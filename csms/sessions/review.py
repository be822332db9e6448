"""What a person should look at before a charging session is billed."""

from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from typing import NamedTuple


class Flag(StrEnum):
    NOT_AUTHORIZED = "not-authorized"
    START_MISSING = "start-missing"
    STOP_MISSING = "stop-missing"
    START_READING_MISSING = "start-reading-missing"
    STOP_READING_MISSING = "stop-reading-missing"
    METER_BACKWARDS = "meter-backwards"
    CLOCK_BACKWARDS = "clock-backwards"


class Boundary(NamedTuple):
    """One end of a charging session."""

    at: datetime
    stated_wh: Decimal | None  # the register that the charger gave for this end
    nearest_wh: Decimal | None  # the first or last reading

    @property
    def register_wh(self) -> Decimal | None:
        return self.nearest_wh if self.stated_wh is None else self.stated_wh


def doubts(start: Boundary, stop: Boundary, *, authorized: bool) -> set[Flag]:
    if not authorized and start.register_wh == stop.register_wh:
        return set()  # somebody plugged in and left with nothing
    findings = {
        Flag.NOT_AUTHORIZED: not authorized,
        Flag.START_READING_MISSING: start.stated_wh is None,
        Flag.STOP_READING_MISSING: stop.stated_wh is None,
        Flag.METER_BACKWARDS: stop.register_wh is not None and stop.register_wh < (start.register_wh or 0),
        Flag.CLOCK_BACKWARDS: stop.at < start.at,
    }
    return {flag for flag, found in findings.items() if found}
