"""Review flags: the reasons why a person should look at a charging session before it is billed."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any

from csms.common.messages import Message


class Flag(StrEnum):
    """A reason for review. Its value is also the code of the message that explains it."""

    NOT_AUTHORIZED = "not-authorized"
    START_MISSING = "start-missing"
    STOP_MISSING = "stop-missing"
    START_READING_MISSING = "start-reading-missing"
    STOP_READING_MISSING = "stop-reading-missing"
    METER_BACKWARDS = "meter-backwards"
    METER_JUMP = "meter-jump"
    METER_MISMATCH = "meter-mismatch"
    METER_SCALE = "meter-scale"
    METER_LOW = "meter-low"
    METER_HIGH = "meter-high"
    METER_GAP = "meter-gap"
    METER_OVERLAP = "meter-overlap"
    INTERVALS_MISSING = "intervals-missing"
    SECOND_STOP = "second-stop"
    SIGNATURE_INVALID = "signature-invalid"
    SIGNATURE_KEY_CHANGED = "signature-key-changed"
    SIGNATURE_METER_ERROR = "signature-meter-error"
    SIGNATURE_MISMATCH = "signature-mismatch"
    SIGNATURE_REPLAYED = "signature-replayed"
    SIGNATURE_MISSING = "signature-missing"
    TIME_ESTIMATED = "time-estimated"
    CLOCK_STEP = "clock-step"
    CLOCK_BACKWARDS = "clock-backwards"
    CLOCK_WRONG = "clock-wrong"
    READINGS_MISSING = "readings-missing"
    IDLE_UNKNOWN = "idle-unknown"
    UNUSUAL_AMOUNT = "unusual-amount"
    VAT_UNKNOWN = "vat-unknown"
    VAT_DIFFERS = "vat-differs"


OF_MESSAGES = frozenset({Flag.START_MISSING, Flag.STOP_MISSING, Flag.SECOND_STOP})
OF_END_READINGS = frozenset({Flag.START_READING_MISSING, Flag.STOP_READING_MISSING})
_OF_METER = frozenset(flag for flag in Flag if flag.startswith("meter-")) | {Flag.INTERVALS_MISSING}
OF_SIGNATURES = frozenset(flag for flag in Flag if flag.startswith("signature-"))
_OF_LONG_GAPS = frozenset({Flag.READINGS_MISSING, Flag.IDLE_UNKNOWN})
# These depend on the tariff, so billing sets and clears them each time that it prices a charging session.
OF_PRICING = _OF_LONG_GAPS | {Flag.CLOCK_WRONG, Flag.UNUSUAL_AMOUNT, Flag.VAT_UNKNOWN, Flag.VAT_DIFFERS}

# The flags that a person answers by correcting the energy, the start, the end, or both times.
SETTLED_BY_ENERGY = OF_MESSAGES | OF_END_READINGS | _OF_METER | OF_SIGNATURES | _OF_LONG_GAPS
SETTLED_BY_START = SETTLED_BY_END = frozenset({Flag.CLOCK_BACKWARDS, Flag.CLOCK_STEP})
SETTLED_BY_BOTH_TIMES = _OF_LONG_GAPS | {Flag.TIME_ESTIMATED, Flag.CLOCK_WRONG}

# Whether the charging session `s` is held: it has a flag that nobody has approved.
HELD_SQL = "(not s.flags <@ s.approved_flags and s.review is distinct from 'void')"
# The columns that `explanation` needs of it.
FINDINGS_SQL = "s.gap_wh, s.overlap_wh, s.meter_stop_wh - s.lower_stop_wh as between_stops_wh, s.clock_doubt_seconds"

# For a flag that is about an amount of energy: the column that holds it, and the message that gives it.
_AMOUNTS = {
    Flag.STOP_MISSING: ("gap_wh", "flag-energy-after-stop"),
    Flag.METER_GAP: ("gap_wh", "flag-energy-not-billed"),
    Flag.METER_OVERLAP: ("overlap_wh", "flag-energy-counted-twice"),
    Flag.SECOND_STOP: ("between_stops_wh", "flag-stops-differ"),
}


def explanation(flag: Flag | str, findings: Mapping[str, Any]) -> Message:
    """Return what happened and what to do about it, after the amount in question where there is one."""
    flag = Flag(flag)
    advice = Message(flag.value)
    if flag in _AMOUNTS:
        column, code = _AMOUNTS[flag]
        return advice if findings[column] is None else Message(code, kwh=findings[column] / 1000, advice=advice)
    if flag is Flag.CLOCK_WRONG and (seconds := findings["clock_doubt_seconds"]):
        hours, minutes = divmod(round(abs(seconds) / 60), 60)
        return Message("flag-later" if seconds > 0 else "flag-earlier", hours=hours, minutes=minutes, advice=advice)
    return advice
