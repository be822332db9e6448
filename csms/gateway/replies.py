"""What a charger's reply to one of our calls amounts to."""

from collections.abc import Callable

from csms.fleet.commands import CommandOutcome, CommandResult
from csms.gateway.adapters.registry import ADAPTERS
from csms.gateway.adapters.station import Station
from csms.gateway.rpc.messages import (
    CallError,
    CallResult,
    ErrorCode,
    MalformedReply,
    OcppError,
    OutgoingCallError,
    write_result_error,
)


def read_reply(
    station: Station, reply: CallResult | CallError | MalformedReply, action: str, send: Callable[[bytes], object]
) -> CommandResult:
    if isinstance(reply, CallError):
        # After an internal error we cannot tell how far the charger got.
        outcome = (
            CommandOutcome.UNANSWERED if reply.code in ("InternalError", "GenericError") else CommandOutcome.REFUSED
        )
        cause = f"answered {action} with the error {reply.code} {reply.description}".strip()
        return CommandResult(outcome, cause, error_code=reply.code)
    try:
        if isinstance(reply, MalformedReply):
            raise OcppError(ErrorCode.FORMAT, "the frame cannot be read")
        payload = ADAPTERS[station.version].schemas.validate_or_repair(
            action, "Response", reply.payload, station.note_repair
        )
    except OcppError as error:
        station.note_repair("unreadable-frame", f"the reply to {action}: {error}")
        if station.version == "2.1" and (isinstance(reply, CallResult) or reply.is_result):
            send(write_result_error(OutgoingCallError(reply.id, error.code, str(error))))
        return CommandResult(CommandOutcome.UNANSWERED, f"gave an invalid reply to {action}: {error}")
    return CommandResult(CommandOutcome.ACCEPTED, payload=payload)
