"""What a charger's reply to one of our calls amounts to."""

from collections.abc import Callable

from csms.fleet.commands import Answer, Outcome
from csms.gateway.adapters.registry import ADAPTERS
from csms.gateway.adapters.station import Station
from csms.gateway.rpc.messages import Code, Error, Fault, GarbledReply, Objection, Result, write_result_error


def read_reply(
    station: Station, reply: Result | Error | GarbledReply, action: str, send: Callable[[bytes], object]
) -> Answer:
    if isinstance(reply, Error):
        # After an internal error we cannot tell how far the charger got.
        outcome = Outcome.UNANSWERED if reply.code in ("InternalError", "GenericError") else Outcome.REFUSED
        return Answer(outcome, f"answered {action} with the error {reply.code} {reply.description}".strip())
    try:
        if isinstance(reply, GarbledReply):
            raise Fault(Code.FORMAT, "the frame cannot be read")
        payload = ADAPTERS[station.version].schemas.conformed(action, "Response", reply.payload, station.repaired)
    except Fault as fault:
        station.repaired("unreadable-frame", f"the reply to {action}: {fault}")
        if station.version == "2.1" and (isinstance(reply, Result) or reply.is_result):
            send(write_result_error(Objection(reply.id, fault.code, str(fault))))
        return Answer(Outcome.UNANSWERED, f"gave an invalid reply to {action}: {fault}")
    return Answer(Outcome.ACCEPTED, payload=payload)
