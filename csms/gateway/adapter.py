"""What a version's adapter is, and the parts that all versions share."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from csms import logs
from csms.fleet import presence
from csms.fleet.commands import ClearLimits, RemoteStart, RemoteStop, SetLimit
from csms.gateway.frames import Payload
from csms.gateway.schemas import Schemas
from csms.gateway.values import write_time
from csms.operations.context import Services
from csms.sessions.recorder import Recorder

HEARTBEAT_SECONDS = 300

# Enough for a charger that takes local time for UTC, anywhere on earth.
_BACKDATING = timedelta(hours=25)
# An id is charger-wide, and on 2.1 must be above those that the charger keeps for itself. Some firmware has 16 bits.
_FIRST_PROFILE_ID = 30_000


class Station(NamedTuple):
    """The charger that a message came from."""

    id: int
    ocpp_id: str
    services: Services
    recorder: Recorder


Handler = Callable[[Station, Payload], Awaitable[Payload]]
NeutralCommand = SetLimit | ClearLimits | RemoteStart | RemoteStop


class Request(NamedTuple):
    action: str
    payload: Payload
    good_statuses: tuple[str, ...] = ("Accepted",)


@dataclass(frozen=True)
class Adapter:
    version: str
    schemas: Schemas
    handlers: Mapping[str, Handler]
    requests: Callable[[NeutralCommand, datetime], list[Request]]


async def accept_boot(station: Station, nameplate: presence.Nameplate) -> Payload:
    await presence.booted(station.services, station.id, nameplate)
    logs.info("charger booted", charger=station.ocpp_id, vendor=nameplate.vendor, model=nameplate.model)
    return {"status": "Accepted", "interval": HEARTBEAT_SECONDS, **await heartbeat(station, {})}


async def heartbeat(station: Station, _: Payload) -> Payload:
    return {"currentTime": write_time(station.services.clock.now())}


async def data_transfer(_station: Station, _: Payload) -> Payload:
    return {"status": "UnknownVendorId"}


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
