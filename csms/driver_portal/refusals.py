"""Why a charger was not found, started or stopped, in a driver's words and with what to do."""

from http import HTTPStatus

from csms.authorization.decision import TokenStatus
from csms.common.errors import Failure
from csms.common.messages import Message
from csms.roaming.protocol import PeerUnavailable
from csms.roaming.reported_charges import Setback
from csms.sessions.remote import RefusalCause, RemoteRefused

_BY_CAUSE: dict[RefusalCause | None, str] = {
    "offline": "advice-offline",
    "no-answer": "advice-no-answer",
    "no-connector": "advice-no-connector",
    "no-car": "advice-no-car",
    "in-use": "advice-in-use",
    "out-of-service": "advice-out-of-service",
    "reserved": "advice-reserved",
    "bay": "advice-bay",
    "too-many": "advice-too-many",
    "no-agreement": "advice-no-agreement",
    "refused": "advice-refused",
    None: "advice-unavailable",
}
_BY_STATUS = {
    TokenStatus.BLOCKED: "advice-blocked",
    TokenStatus.EXPIRED: "advice-expired",
    TokenStatus.NO_CREDIT: "advice-no-credit",
    TokenStatus.OVERDUE: "advice-overdue",
    TokenStatus.UNKNOWN: "advice-no-card",
    TokenStatus.NOT_HERE: "advice-not-here",
    TokenStatus.IN_USE: "advice-too-many",
    TokenStatus.RESERVED: "advice-bay",
}
_BY_CODE = {
    "not-a-charger-code": "advice-bad-code",
    "no-such-charger": "advice-bad-code",
    "peer-knows-no-such-charger": "advice-bad-code",
    "not-our-peer": "advice-no-agreement",
    "roaming-not-offered": "advice-not-offered",
    "peer-knows-no-such-car": "advice-already-ended",
    "peer-not-active": "advice-no-agreement",
    "connector-needed": "advice-choose-connector",
    "session-already-ended": "advice-already-ended",
    "not-your-charge": "advice-already-ended",
}
_BY_FIELD = {"code": "advice-bad-code", "connector": "advice-no-connector", "card": "advice-no-card"}


def advice_for_cause(cause: RefusalCause, provider: str) -> Message:
    """Return what a driver can do about something that is in the way of a start. `provider` is our name."""
    return Message(_BY_CAUSE[cause], provider=provider)


def start_advice(failure: Failure, provider: str) -> Message:
    """Return what a driver can do about a failed quote or start."""
    message = failure.message
    if isinstance(failure, RemoteRefused):
        code: str | None = _BY_CAUSE[failure.cause]
    elif isinstance(failure, PeerUnavailable):
        code = "advice-no-agreement" if failure.status == HTTPStatus.UNAUTHORIZED else "advice-peer-silent"
    elif message.code == "roaming-token-refused":
        code = _BY_STATUS[message.values["status"]]
    else:
        code = _BY_CODE.get(message.code) or _BY_FIELD.get(failure.field or "")
    return Message(code, provider=provider) if code else message


def reserve_advice(failure: Failure, provider: str) -> Message:
    """Return what a driver can do about a failed reservation."""
    if isinstance(failure, RemoteRefused | PeerUnavailable) or failure.message.code == "roaming-not-offered":
        return Message("advice-not-reserved")
    return start_advice(failure, provider)


def setback_advice(setback: Setback | None, provider: str, *, is_reservation: bool) -> Message | None:
    """Return what a driver can do about a start or a reservation that has come to nothing at the peer `provider`."""
    if setback == "cancelled":
        return Message("advice-reservation-cancelled", provider=provider)
    if is_reservation:
        return Message("advice-not-reserved")
    if setback == "not-offered":
        return Message("advice-not-offered")
    return advice_for_cause(setback, provider) if setback else None


def stop_advice(failure: Failure, provider: str) -> Message:
    """Return what a driver can do about a failed stop."""
    if isinstance(failure, RemoteRefused):
        return Message("advice-stop-offline" if failure.cause == "offline" else "advice-stop-failed")
    if failure.message.code == "roaming-not-offered":
        return Message("advice-stop-failed")
    if isinstance(failure, PeerUnavailable):
        return Message("advice-stop-peer-silent")
    return start_advice(failure, provider)
