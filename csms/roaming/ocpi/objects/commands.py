"""The objects of the Commands module."""

from typing import Literal

from pydantic import Field

from csms.roaming.ocpi.objects.tokens import OcpiToken
from csms.roaming.ocpi.objects.types import CiString36, DateTime, OcpiDisplayText, OcpiObject, String

CommandType = Literal["CANCEL_RESERVATION", "RESERVE_NOW", "START_SESSION", "STOP_SESSION", "UNLOCK_CONNECTOR"]
CommandResponseType = Literal["NOT_SUPPORTED", "REJECTED", "ACCEPTED", "UNKNOWN_SESSION"]
CommandResultType = Literal[
    "ACCEPTED",
    "CANCELED_RESERVATION",
    "EVSE_OCCUPIED",
    "EVSE_INOPERATIVE",
    "FAILED",
    "NOT_SUPPORTED",
    "REJECTED",
    "TIMEOUT",
    "UNKNOWN_RESERVATION",
]


class OcpiCommand(OcpiObject):
    """What every command has: where its result goes."""

    response_url: String


class TokenCommand(OcpiCommand):
    """A command for a token that its home has authorized, at a location or one EVSE of it."""

    token: OcpiToken
    location_id: CiString36
    evse_uid: CiString36 | None = None
    authorization_reference: CiString36 | None = None


class StartSession(TokenCommand):
    """Start charging."""

    connector_id: CiString36 | None = None


class ReserveNow(TokenCommand):
    """Keep an EVSE for the token. It replaces a reservation with the same id at that location."""

    expiry_date: DateTime
    reservation_id: CiString36


class StopSession(OcpiCommand):
    """Stop charging."""

    session_id: CiString36


class OcpiCancelReservation(OcpiCommand):
    """End a reservation, by the id that its sender gave it."""

    reservation_id: CiString36


class UnlockConnector(OcpiCommand):
    """Release a cable."""

    location_id: CiString36
    evse_uid: CiString36
    connector_id: CiString36


class CommandResponse(OcpiObject):
    """The operator's answer at once. After `ACCEPTED`, the result should come within `timeout` seconds."""

    result: CommandResponseType
    timeout: int = Field(0, ge=0)
    message: list[OcpiDisplayText] | None = None


class OcpiCommandResult(OcpiObject):
    """What became of a command at the charger."""

    result: CommandResultType
    message: list[OcpiDisplayText] | None = None


COMMAND_MODELS: dict[CommandType, type[OcpiCommand]] = {
    "CANCEL_RESERVATION": OcpiCancelReservation,
    "RESERVE_NOW": ReserveNow,
    "START_SESSION": StartSession,
    "STOP_SESSION": StopSession,
    "UNLOCK_CONNECTOR": UnlockConnector,
}
