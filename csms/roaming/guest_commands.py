"""Remote start and stop for guests: one has scanned a charger of ours, and their home asks for them."""

from csms.accounts.peers import Peer
from csms.authorization import authorizations
from csms.authorization.authorizations import VALIDITY, AuthorizationGrant
from csms.authorization.authorizer import Authorizer
from csms.authorization.guests import guest_decision
from csms.authorization.refusals import record_if_ignored
from csms.fleet.commands import CommandOutcome, RemoteStop
from csms.fleet.dispatch import send
from csms.fleet.lookup import lookup_charger
from csms.roaming.protocol import CommandReply, RoamingCommand
from csms.services import Services
from csms.sessions.remote import start_remotely, stop_remotely
from csms.tariffs.versions import tariff_at_charger


async def act_for_guest(
    services: Services, authorizer: Authorizer, home: Peer, command: RoamingCommand
) -> CommandReply:
    """Carry out what a guest's home asks at one of our chargers."""
    if command.charger is None:
        return await _withdraw(services, home, command.authid)
    charger = await lookup_charger(services.pool, command.charger)
    if charger is None or charger.state == "retired":
        return CommandReply("unknown")
    if command.action == "stop":
        result = await stop_remotely(services, charger.id, command.connector, home.id, command.userid)
        if result is None:
            return CommandReply("unknown")
        return CommandReply("accepted" if result.outcome is CommandOutcome.ACCEPTED else "unavailable")
    if home.state != "active":
        return CommandReply("unavailable")
    available = charger.online
    if command.action == "start":
        available = await _start(services, authorizer, home, command, charger.id)
    now = services.clock.now()
    tariff = await tariff_at_charger(services.pool, charger.id, now, evse_number=command.connector, peer_id=home.id)
    return CommandReply("accepted" if available else "unavailable", tariff.as_json() if tariff else None)


async def _withdraw(services: Services, home: Peer, authid: str | None) -> CommandReply:
    """End an authorization that the home takes back. It starts no car from now on, and one that it started stops."""
    withdrawn = await services.pool.fetchval(
        """update authorizations set refused_since = true, expires_at = '-infinity'
           where peer_id = $1 and kind = 'received' and authid = $2 returning id""",
        home.id,
        authid,
    )
    running = "select charger_id, transaction_id from sessions where authorization_id = $1 and ended_at is null"
    for charger_id, transaction_id in await services.pool.fetch(running, withdrawn):
        if (await send(services, charger_id, RemoteStop(transaction_id))).outcome is not CommandOutcome.ACCEPTED:
            return CommandReply("unavailable")
    return CommandReply("accepted")


async def _start(
    services: Services, authorizer: Authorizer, home: Peer, command: RoamingCommand, charger_id: int
) -> bool:
    now = services.clock.now()
    await record_if_ignored(services, home, command.userid, command.priority, charger_id)
    decision = await authorizer.admit(guest_decision(home, command.userid, command.priority), charger_id)
    if decision.accepted:
        grant = AuthorizationGrant(command.authid or "", now + VALIDITY)
        decision = await authorizations.record(services.pool, "received", decision, grant, charger_id, now)
    if not decision.accepted:
        return False
    return (await start_remotely(services, charger_id, command.connector, decision)).outcome is CommandOutcome.ACCEPTED
