"""Starting and stopping from afar, for the operator and for a guest's home alike."""

from csms.authorization.authorizations import make_handle
from csms.authorization.bays import turns_away
from csms.authorization.decision import Decision, TransactionStart
from csms.fleet.commands import CommandOutcome, CommandResult, RemoteStart, RemoteStop
from csms.fleet.dispatch import send
from csms.services import Services


async def start_remotely(services: Services, charger_id: int, evse_number: int, accepted: Decision) -> CommandResult:
    pool = services.pool
    if not await pool.fetchval("select true from evses where charger_id = $1 and number = $2", charger_id, evse_number):
        return CommandResult(CommandOutcome.NOT_SENT, f"has no connector {evse_number}")
    if await turns_away(pool, accepted, charger_id, TransactionStart(services.clock.now(), evse_number)):
        return CommandResult(CommandOutcome.NOT_SENT, f"has its connector {evse_number} kept for a group")
    if accepted.peer_id and not accepted.authorization_id:
        return CommandResult(CommandOutcome.NOT_SENT, "is not started for a guest whose home gives no answer")
    handle = await make_handle(pool, accepted, charger_id, evse_number, services.clock.now())
    return await send(services, charger_id, RemoteStart(evse_number, *handle))


async def stop_for(
    services: Services, charger_id: int, evse_number: int, peer_id: int | None, userid: str
) -> CommandResult | None:
    """None unless the car there charges on that token: a peer's, or with no peer one of ours."""
    transaction_id = await services.pool.fetchval(
        """select s.transaction_id from sessions s join evses e on e.id = s.evse_id
           where e.charger_id = $1 and e.number = $2 and s.ended_at is null
             and s.peer_id is not distinct from $3 and token_key(s.userid) = token_key($4)""",
        charger_id,
        evse_number,
        peer_id,
        userid,
    )
    return None if transaction_id is None else await send(services, charger_id, RemoteStop(transaction_id))
