"""What a person should look at before a charging session is billed."""

from enum import StrEnum


class Flag(StrEnum):
    NOT_AUTHORIZED = "not-authorized"
    START_MISSING = "start-missing"
    STOP_MISSING = "stop-missing"
    START_READING_MISSING = "start-reading-missing"
    STOP_READING_MISSING = "stop-reading-missing"
    METER_BACKWARDS = "meter-backwards"
    METER_JUMP = "meter-jump"
    METER_MISMATCH = "meter-mismatch"
    METER_SCALE = "meter-scale"
    TIME_ESTIMATED = "time-estimated"
    CLOCK_STEP = "clock-step"
    CLOCK_BACKWARDS = "clock-backwards"
    UNUSUAL_AMOUNT = "unusual-amount"


# Of the charging session `s`: it has a flag that nobody has approved.
HELD_SQL = "(not s.flags <@ s.approved_flags and s.review is distinct from 'void')"
