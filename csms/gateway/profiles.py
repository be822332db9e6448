"""The parts of a charging profile that are the same in every version."""

from datetime import datetime, timedelta

from csms.fleet.commands import SetLimit
from csms.gateway.frames import Payload
from csms.gateway.values import write_time

# Enough for a charger that takes local time for UTC, anywhere on earth.
_BACKDATING = timedelta(hours=25)
# An id is charger-wide, and on 2.1 must be above those that the charger keeps for itself. Some firmware has 16 bits.
_FIRST_PROFILE_ID = 30_000


def profile_id(command: SetLimit) -> int:
    return _FIRST_PROFILE_ID + 2 * command.evse_number + (command.transaction_id is not None)


def profile_fields(command: SetLimit) -> Payload:
    purpose = "TxDefaultProfile" if command.transaction_id is None else "TxProfile"
    return {"stackLevel": 0, "chargingProfilePurpose": purpose, "chargingProfileKind": "Absolute"}


def schedule_fields(command: SetLimit, now: datetime) -> Payload:
    """Backdated, so that it is in force on a charger whose clock is behind. It has no end, which would lift it."""
    start = now.replace(microsecond=0) - _BACKDATING
    periods = {max(0, int((period.start - start).total_seconds())): int(period.amps) for period in command.schedule}
    return {
        "startSchedule": write_time(start),
        "chargingRateUnit": "A",
        "chargingSchedulePeriod": [{"startPeriod": offset, "limit": amps} for offset, amps in periods.items()],
    }


def read_schedule(start: str | None, schedule: Payload) -> Payload:
    periods = schedule.get("chargingSchedulePeriod", [])
    return {
        "start": start,
        "unit": schedule.get("chargingRateUnit"),
        "periods": [{"after_seconds": period["startPeriod"], "limit": period.get("limit")} for period in periods],
    }
