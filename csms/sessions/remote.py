"""Remote start and remote stop, and what may be in their way. They serve operators, drivers and guests' homes alike."""

from collections.abc import Collection
from datetime import datetime
from typing import Any, Literal

from csms.authorization import bays
from csms.authorization.authorizations import issue_remote_start_token, withdraw_remote_start
from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import Decision, TokenStatus, TransactionStart
from csms.authorization.reservations import ACTIVE_SQL, ActiveReservation, find_reservation
from csms.common.errors import Invalid, Unavailable
from csms.common.messages import Message
from csms.db.pool import Db
from csms.fleet.commands import CancelReservation, CommandOutcome, CommandResult, RemoteStart, RemoteStop
from csms.fleet.dispatch import send
from csms.fleet.fields.availability import CONNECTOR_STATE_SQL
from csms.fleet.lookup import Charger
from csms.services import Services

Hindrance = Literal["offline", "in-use", "out-of-service", "reserved", "bay"]
ConnectorUse = Literal["free", "plugged-in", "unknown", Hindrance]
RefusalCause = Literal["no-answer", "no-connector", "no-car", "too-many", "no-agreement", "refused", Hindrance]

_USE_BY_STATE: dict[str, ConnectorUse] = {
    "never-connected": "offline",
    "switched-off": "offline",
    "faulted": "out-of-service",
    "reserved": "free",  # unless the reservation is another's
}
_CAUSE_BY_OUTCOME: dict[CommandOutcome, RefusalCause] = {
    CommandOutcome.NOT_SENT: "offline",
    CommandOutcome.UNANSWERED: "no-answer",
    CommandOutcome.REFUSED: "refused",
}
# A charger gives no reason when it refuses to start, so the state of its connector explains it.
_CAUSE_BY_USE: dict[ConnectorUse, RefusalCause] = {
    "free": "no-car",
    "in-use": "in-use",
    "out-of-service": "out-of-service",
}
_REASONS: dict[RefusalCause, str] = {
    "no-connector": "remote-start-no-connector",
    "no-car": "remote-start-no-car",
    "in-use": "remote-start-in-use",
    "out-of-service": "remote-start-out-of-service",
    "reserved": "remote-start-reserved",
    "bay": "remote-start-connector-kept",
    "too-many": "remote-start-too-many",
    "no-agreement": "remote-start-no-agreement",
    "offline": "charger-is-offline",
    "no-answer": "remote-no-answer",
    "refused": "remote-refused",
}


class RemoteRefused(Unavailable):
    """A charger was not started or not stopped. `cause` says why, unless it is a peer's and the peer gave none."""

    def __init__(self, code: str | Message, /, *, cause: RefusalCause | None, answer: str = "", **values: Any) -> None:
        super().__init__(code, **values)
        self.cause, self.answer = cause, answer  # the charger's own status or error code, if it gave one


async def connector_uses(
    services: Services, authorizer: Authorizer, charger: Charger, user: Decision
) -> dict[int, ConnectorUse]:
    """Return the state of each EVSE, by its number. A bay or a reservation counts if it keeps this user out."""
    uses, kept = await _uses_and_kept(services.pool, charger.id, services.clock.now(), user)
    return uses if not kept or await authorizer.is_emergency(user, charger.site_id) else uses | kept


async def _uses_and_kept(
    db: Db, charger_id: int, now: datetime, user: Decision
) -> tuple[dict[int, ConnectorUse], dict[int, ConnectorUse]]:
    """Return the state of each EVSE, and those of the idle ones that are kept for others."""
    query = f"""
        select e.number, {ACTIVE_SQL}, {bays.excluded_sql("e.id", "$2", "$3::timestamptz")} as is_bay,
               {CONNECTOR_STATE_SQL} as state
        from evses e join chargers c on c.id = e.charger_id
        left join reservations r on r.evse_id = e.id and r.state = 'active' and r.expires_at >= $3
        where c.id = $1 order by e.number"""
    uses: dict[int, ConnectorUse] = {}
    kept: dict[int, ConnectorUse] = {}
    for number, *reservation, is_bay, state in await db.fetch(query, charger_id, user.driver_id, now):
        uses[number] = use = _USE_BY_STATE.get(state, state)
        is_reserved = reservation[0] and not ActiveReservation(*reservation).admits(user)
        if (is_bay or is_reserved) and use in ("free", "plugged-in", "unknown"):
            kept[number] = "bay" if is_bay else "reserved"
    return uses, kept


def only_connector(numbers: Collection[int]) -> int:
    """Return the connector to start if none is named. Of several, none is guessed: it may hold another's car."""
    if len(numbers) != 1:
        raise Invalid("connector-needed", field="connector")
    return next(iter(numbers))


async def start_remotely(
    services: Services, authorizer: Authorizer, charger: Charger, evse_number: int | None, accepted: Decision
) -> None:
    """Ask a charger to start an EVSE for a token that has been accepted, or raise `RemoteRefused`."""
    pool, now = services.pool, services.clock.now()
    uses, _ = await _uses_and_kept(pool, charger.id, now, accepted)
    evse_number = evse_number or only_connector(uses)
    if evse_number not in uses:
        raise refusal(charger.ocpp_id, evse_number, "no-connector")
    if accepted.peer_id and not accepted.authorization_id:
        reason = Message("remote-start-home-silent")
        raise RemoteRefused("command-failed", cause="no-agreement", charger=charger.ocpp_id, reason=reason)
    start = TransactionStart(now, evse_number)
    there = await authorizer.admit_to_evse(accepted, charger.id, start)
    if there.status is TokenStatus.IN_USE:
        raise refusal(charger.ocpp_id, evse_number, "too-many")
    if not there.accepted:
        is_bay = await bays.is_excluded(pool, accepted, charger.id, start)
        raise refusal(charger.ocpp_id, evse_number, "bay" if is_bay else "reserved")
    if reservation := await find_reservation(pool, charger.id, start):
        # The charger would refuse our one-time token there. We go on keeping others out ourselves.
        await send(services, charger.id, CancelReservation(reservation.id))
    token = await issue_remote_start_token(pool, accepted, charger.id, evse_number, now)
    result = await send(services, charger.id, RemoteStart(evse_number, *token))
    if result.outcome in (CommandOutcome.REFUSED, CommandOutcome.NOT_SENT):
        await withdraw_remote_start(pool, token)
    if result.outcome is CommandOutcome.REFUSED and (cause := _CAUSE_BY_USE.get(uses[evse_number])):
        raise refusal(charger.ocpp_id, evse_number, cause, result.error_code)
    require_done(result, charger.ocpp_id)


async def stop_transaction(services: Services, charger_id: int, ocpp_id: str, transaction_id: str) -> None:
    """Ask a charger to stop a transaction, or raise `RemoteRefused`."""
    require_done(await send(services, charger_id, RemoteStop(transaction_id)), ocpp_id)


async def stop_remotely(
    services: Services, charger: Charger, evse_number: int | None, peer_id: int | None, userid: str
) -> int | None:
    """Ask a charger to stop the car that charges on a token. Return its EVSE's number, or None if there is no car.

    The token is the peer's, or with no peer one of ours. Without an EVSE, it is the first that the token uses.
    """
    query = """select e.number, s.transaction_id from sessions s join evses e on e.id = s.evse_id
               where e.charger_id = $1 and e.number = coalesce($2, e.number) and s.ended_at is null
                 and s.peer_id is not distinct from $3 and token_key(s.userid) = token_key($4) order by e.number"""
    for number, transaction_id in await services.pool.fetch(query, charger.id, evse_number, peer_id, userid):
        await stop_transaction(services, charger.id, charger.ocpp_id, transaction_id)
        return int(number)
    return None


def refusal(charger: str, evse_number: int, cause: RefusalCause, answer: str = "") -> RemoteRefused:
    """Return the failure for a cause, worded for an operator."""
    reason = Message(_REASONS[cause], connector=evse_number)
    return RemoteRefused("command-failed", cause=cause, answer=answer, charger=charger, reason=reason)


def require_done(result: CommandResult, ocpp_id: str) -> None:
    """Raise `RemoteRefused` unless the charger has accepted a command."""
    if cause := _CAUSE_BY_OUTCOME.get(result.outcome):
        raise RemoteRefused(
            "command-failed", cause=cause, answer=result.error_code, charger=ocpp_id, reason=result.reason
        )
