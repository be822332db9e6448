"""Starting and stopping from afar, for the operator and for a guest's home alike."""

from csms.access.authorizations import make_handle
from csms.access.bays import turns_away
from csms.access.decision import Decision, Use
from csms.fleet.commands import RemoteStart
from csms.fleet.dispatch import Answer, Outcome, send
from csms.operations.context import Services


async def start_remotely(services: Services, charger_id: int, evse_number: int, accepted: Decision) -> Answer:
    pool = services.pool
    if not await pool.fetchval("select true from evses where charger_id = $1 and number = $2", charger_id, evse_number):
        return Answer(Outcome.NOT_SENT, f"has no connector {evse_number}")
    if await turns_away(pool, accepted, charger_id, Use(services.clock.now(), evse_number)):
        return Answer(Outcome.NOT_SENT, f"has its connector {evse_number} kept for a group")
    handle = await make_handle(pool, accepted, charger_id, evse_number, services.clock.now())
    return await send(services, charger_id, RemoteStart(evse_number, handle))
