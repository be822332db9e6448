"""Saying in OCPI's terms why a command was not carried out. A charger's id is never told: it may be all its secret."""

from csms.common.errors import CodedError, Failure
from csms.common.messages import Message
from csms.roaming.ocpi.objects.commands import CommandResponseType, CommandResultType, CommandType, OcpiCommandResult
from csms.roaming.ocpi.objects.types import OcpiDisplayText
from csms.sessions.remote import RefusalCause, RemoteRefused

_BY_CAUSE: dict[RefusalCause | None, tuple[CommandResultType, str]] = {
    "offline": ("EVSE_INOPERATIVE", "guest-charger-offline"),
    "no-answer": ("TIMEOUT", "guest-charger-silent"),
    "no-connector": ("REJECTED", "advice-no-connector"),
    "no-car": ("REJECTED", "advice-no-car"),
    "in-use": ("EVSE_OCCUPIED", "guest-evse-occupied"),
    "out-of-service": ("EVSE_INOPERATIVE", "advice-out-of-service"),
    "reserved": ("EVSE_OCCUPIED", "advice-reserved"),
    "bay": ("REJECTED", "advice-bay"),
    "too-many": ("REJECTED", "advice-too-many"),
    "no-agreement": ("REJECTED", "advice-no-agreement"),
}
_CAUSE_BY_ANSWER: dict[str, RefusalCause] = {
    "Occupied": "in-use",
    "Faulted": "out-of-service",
    "Unavailable": "out-of-service",
    "UnknownConnector": "no-connector",
}
_UNSUPPORTED, _REFUSALS = ("NotSupported", "NotImplemented"), ("", "Rejected", "OngoingAuthorizedTransaction")


class CommandRefused(CodedError):
    """A command is not passed on to a charger."""

    def __init__(self, response: CommandResponseType, code: str | Message, /) -> None:
        super().__init__(code)
        self.response = response


def texts(message: Message) -> list[OcpiDisplayText]:
    """Return a message as a command's answers carry it."""
    return [OcpiDisplayText(language="en", text=str(message))]


def result_of(kind: CommandType, failure: Failure | CommandRefused, home: str) -> OcpiCommandResult:
    """Return the result for a failure. `home` is the name of the peer."""
    if not isinstance(failure, RemoteRefused):
        return OcpiCommandResult(result="REJECTED", message=texts(failure.message))
    if failure.message.code == "guest-no-evse":
        return OcpiCommandResult(result=_BY_CAUSE[failure.cause][0], message=texts(failure.message))
    result, code = _BY_CAUSE.get(_CAUSE_BY_ANSWER.get(failure.answer, failure.cause), ("REJECTED", None))
    if failure.answer in _UNSUPPORTED:
        result, code = "NOT_SUPPORTED", "guest-charger-lacks-command"
    elif failure.answer not in (*_REFUSALS, *_CAUSE_BY_ANSWER):
        result, code = "FAILED", None  # such as UnlockFailed, or an OCPP error
    elif failure.cause == "offline" and kind not in ("START_SESSION", "RESERVE_NOW"):
        result = "FAILED"
    return OcpiCommandResult(result=result, message=texts(Message(code or "guest-charger-refused", provider=home)))
