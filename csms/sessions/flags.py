"""What a person should look at before a charging session is billed."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any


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
    METER_LOW = "meter-low"
    METER_HIGH = "meter-high"
    METER_GAP = "meter-gap"
    METER_OVERLAP = "meter-overlap"
    INTERVALS_MISSING = "intervals-missing"
    SECOND_STOP = "second-stop"
    TIME_ESTIMATED = "time-estimated"
    CLOCK_STEP = "clock-step"
    CLOCK_BACKWARDS = "clock-backwards"
    CLOCK_WRONG = "clock-wrong"
    READINGS_MISSING = "readings-missing"
    IDLE_UNKNOWN = "idle-unknown"
    UNUSUAL_AMOUNT = "unusual-amount"
    VAT_UNKNOWN = "vat-unknown"


# These depend on the tariff, so billing sets and clears them each time that it prices a charging session.
OF_PRICING = frozenset(
    {Flag.CLOCK_WRONG, Flag.READINGS_MISSING, Flag.IDLE_UNKNOWN, Flag.UNUSUAL_AMOUNT, Flag.VAT_UNKNOWN}
)

# What a person answers by correcting the energy, the start, the end, or both times.
SETTLED_BY_ENERGY = frozenset(
    {
        Flag.START_MISSING,
        Flag.STOP_MISSING,
        Flag.START_READING_MISSING,
        Flag.STOP_READING_MISSING,
        Flag.METER_BACKWARDS,
        Flag.METER_JUMP,
        Flag.METER_MISMATCH,
        Flag.METER_SCALE,
        Flag.METER_LOW,
        Flag.METER_HIGH,
        Flag.METER_GAP,
        Flag.METER_OVERLAP,
        Flag.INTERVALS_MISSING,
        Flag.SECOND_STOP,
        Flag.READINGS_MISSING,
        Flag.IDLE_UNKNOWN,
    }
)
SETTLED_BY_START = frozenset({Flag.CLOCK_BACKWARDS, Flag.CLOCK_STEP})
SETTLED_BY_END = frozenset({Flag.CLOCK_BACKWARDS, Flag.CLOCK_STEP})
SETTLED_BY_BOTH_TIMES = frozenset({Flag.TIME_ESTIMATED, Flag.CLOCK_WRONG, Flag.READINGS_MISSING, Flag.IDLE_UNKNOWN})

# For the person who reviews it: what happened, and what to do.
EXPLANATIONS: dict[Flag, str] = {
    Flag.NOT_AUTHORIZED: "Its token was refused or never shown; name the driver who pays, or void it.",
    Flag.START_MISSING: (
        "The charger never reported its start; wait if the charger was offline, or correct the start and the energy."
    ),
    Flag.STOP_MISSING: (
        "The charger never reported its stop, so it was closed at its last reading; "
        "wait if the charger is offline, or approve it, or correct the end and the energy."
    ),
    Flag.START_READING_MISSING: (
        "The charger gave no meter reading at the start, so the first one stands in; approve it, or correct the energy."
    ),
    Flag.STOP_READING_MISSING: (
        "The charger gave no meter reading at the stop, so the last one stands in; approve it, or correct the energy."
    ),
    Flag.METER_BACKWARDS: "The meter shows less at the stop than at the start; correct the energy, or void it.",
    Flag.METER_JUMP: (
        "The meter rose faster than the charger can deliver; check the readings and the charger's rating, "
        "then approve it or correct the energy."
    ),
    Flag.METER_MISMATCH: (
        "The readings show more energy than the start and the stop do; approve it, or correct the energy."
    ),
    Flag.METER_SCALE: (
        "The power shows about a thousand times the meter's energy; correct it, and set the charger's meter scale."
    ),
    Flag.METER_LOW: (
        "The meter stood still or counted too little while the charger reported power, current or interval energy; "
        "correct the energy, and have the meter checked."
    ),
    Flag.METER_HIGH: (
        "The meter counted far more than the charger's power and current allow; "
        "approve it or correct the energy, and have the meter checked."
    ),
    Flag.METER_GAP: (
        "The meter rose between this stop and the next start on the connector, and nobody pays for that energy; "
        "correct the energy if this car took it, or approve it to leave that energy unbilled."
    ),
    Flag.METER_OVERLAP: (
        "It starts below the meter reading at the stop before it, so some energy would be billed twice; "
        "correct the energy, or approve it."
    ),
    Flag.INTERVALS_MISSING: (
        "The charger reports energy by intervals only, and some intervals are missing; "
        "approve it to bill those that came, or correct the energy."
    ),
    Flag.SECOND_STOP: (
        "The charger reported two stops with different meter readings, and the higher one now counts; "
        "approve it to bill that, or correct the energy."
    ),
    Flag.TIME_ESTIMATED: (
        "A time from the charger made no sense, so the time of receipt stands in; approve it, or correct the times."
    ),
    Flag.CLOCK_STEP: "The charger's clock changed between the start and the stop; approve it, or correct the times.",
    Flag.CLOCK_BACKWARDS: "By the charger's clock it ended before it began; correct the times.",
    Flag.CLOCK_WRONG: (
        "The charger's clock seems to be wrong, and the price depends on the hour; "
        "approve it if the times are right, or correct the start and the end."
    ),
    Flag.READINGS_MISSING: (
        "The price changed during a long time with no readings, so the energy at each price is not known; "
        "approve it to bill the energy as drawn evenly, or correct the start and the end to when the car charged."
    ),
    Flag.IDLE_UNKNOWN: (
        "No readings show when the car stopped charging, and the price depends on that; "
        "approve it to bill that time as charging, or correct the start and the end to when the car charged."
    ),
    Flag.UNUSUAL_AMOUNT: (
        "Its cost is far outside the usual, in total or for its energy; "
        "approve it if that is right, or mend the tariff or correct the energy."
    ),
    Flag.VAT_UNKNOWN: (
        "We have a VAT id, but its tariff gives no VAT; "
        "give it with csms tariff set --vat and --from, and run csms session reprice."
    ),
}

# Of the charging session `s`: it has a flag that nobody has approved.
HELD_SQL = "(not s.flags <@ s.approved_flags and s.review is distinct from 'void')"
# The columns that `explanation` needs of it.
FINDINGS_SQL = """s.gap_wh, s.overlap_wh, s.meter_stop_wh - s.lower_stop_wh as between_stops_wh, s.clock_shift_seconds,
                  s.clock_doubt_seconds"""

_AMOUNTS = {
    Flag.STOP_MISSING: ("gap_wh", "The meter rose by {} kWh more before the next start."),
    Flag.METER_GAP: ("gap_wh", "{} kWh are not billed."),
    Flag.METER_OVERLAP: ("overlap_wh", "{} kWh are counted twice."),
    Flag.SECOND_STOP: ("between_stops_wh", "The stops differ by {} kWh."),
}


def explanation(flag: Flag | str, findings: Mapping[str, Any]) -> str:
    """What happened and what to do, after the amount in question where there is one."""
    flag, amount = Flag(flag), ""
    if flag in _AMOUNTS and (wh := findings[_AMOUNTS[flag][0]]) is not None:
        amount = _AMOUNTS[flag][1].format(f"{wh / 1000:.3f}")
    elif flag is Flag.CLOCK_WRONG and (seconds := findings["clock_doubt_seconds"]):
        hours, minutes = divmod(round(abs(seconds) / 60), 60)
        amount = f"It may have been {hours} h {minutes} min {'later' if seconds > 0 else 'earlier'} than shown."
    return f"{amount} {EXPLANATIONS[flag]}".lstrip()
