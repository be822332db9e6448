"""What a charger's reply to one of our calls amounts to."""

from collections.abc import Callable

from csms.fleet.commands import CommandOutcome, CommandResult
from csms.gateway.adapters.registry import ADAPTERS
from csms.gateway.adapters.station import Station
from csms.gateway.rpc.messages import (
    CallError,
    CallResult,
    ErrorCode,
    GarbledReply,
    OcppError,
    OutgoingCallError,
    write_result_error,
)


def read_reply(
    station: Station, reply: CallResult | CallError | GarbledReply, action: str, send: Callable[[bytes], object]
) -> CommandResult:
    if isinstance(reply, CallError):
        # After an internal error we cannot tell how far the charger got.
        outcome = (
            CommandOutcome.UNANSWERED if reply.code in ("InternalError", "GenericError") else CommandOutcome.REFUSED
        )
        cause = f"answered {action} with the error {reply.code} {reply.description}".strip()
        return CommandResult(outcome, cause, error_code=reply.code)
    try:
        if isinstance(reply, GarbledReply):
            raise OcppError(ErrorCode.FORMAT, "the frame cannot be read")
        payload = ADAPTERS[station.version].schemas.conformed(action, "Response", reply.payload, station.repaired)
    except OcppError as fault:
        station.repaired("unreadable-frame", f"the reply to {action}: {fault}")
        if station.version == "2.1" and (isinstance(reply, CallResult) or reply.is_result):
            send(write_result_error(OutgoingCallError(reply.id, fault.code, str(fault))))
        return CommandResult(CommandOutcome.UNANSWERED, f"gave an invalid reply to {action}: {fault}")
    return CommandResult(CommandOutcome.ACCEPTED, payload=payload)
