"""Remote start and remote stop, for the operator and for a guest's home provider alike."""

from csms.authorization.authorizations import issue_remote_start_token
from csms.authorization.bays import is_excluded
from csms.authorization.decision import Decision, TransactionStart
from csms.common.messages import Message
from csms.fleet.commands import CommandOutcome, CommandResult, RemoteStart, RemoteStop
from csms.fleet.dispatch import send
from csms.services import Services


async def start_remotely(services: Services, charger_id: int, evse_number: int, accepted: Decision) -> CommandResult:
    """Ask a charger to start charging on an EVSE, for a token that has been accepted."""
    pool = services.pool
    if not await pool.fetchval("select true from evses where charger_id = $1 and number = $2", charger_id, evse_number):
        return CommandResult(CommandOutcome.NOT_SENT, Message("remote-start-no-connector", connector=evse_number))
    if await is_excluded(pool, accepted, charger_id, TransactionStart(services.clock.now(), evse_number)):
        return CommandResult(CommandOutcome.NOT_SENT, Message("remote-start-connector-kept", connector=evse_number))
    if accepted.peer_id and not accepted.authorization_id:
        return CommandResult(CommandOutcome.NOT_SENT, Message("remote-start-home-silent"))
    token = await issue_remote_start_token(pool, accepted, charger_id, evse_number, services.clock.now())
    return await send(services, charger_id, RemoteStart(evse_number, *token))


async def stop_remotely(
    services: Services, charger_id: int, evse_number: int, peer_id: int | None, userid: str
) -> CommandResult | None:
    """Ask a charger to stop the car on an EVSE, or return None if it does not charge on this token.

    The token is the peer's, or with no peer one of ours.
    """
    query = """select s.transaction_id from sessions s join evses e on e.id = s.evse_id
               where e.charger_id = $1 and e.number = $2 and s.ended_at is null
                 and s.peer_id is not distinct from $3 and token_key(s.userid) = token_key($4)"""
    transaction_id = await services.pool.fetchval(query, charger_id, evse_number, peer_id, userid)
    return None if transaction_id is None else await send(services, charger_id, RemoteStop(transaction_id))
