"""Remote start and stop for guests: one has scanned a charger of ours, and their home asks for them."""

from csms.accounts.peers import Peer
from csms.authorization import authorizations
from csms.authorization.authorizations import VALIDITY, AuthorizationGrant
from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import Decision, TokenStatus
from csms.authorization.guests import guest_decision
from csms.authorization.refusals import record_if_ignored
from csms.fleet.commands import CommandOutcome, RemoteStop
from csms.fleet.dispatch import send
from csms.fleet.lookup import Charger, lookup_charger
from csms.roaming.protocol import CommandReply, Progress, RoamingCommand
from csms.services import Services
from csms.sessions.remote import RefusalCause, RemoteRefused, connector_uses, refusal, start_remotely, stop_remotely
from csms.tariffs.versions import tariff_at_charger

_CAUSE_BY_STATUS: dict[TokenStatus, RefusalCause] = {
    TokenStatus.RESERVED: "bay",
    TokenStatus.NO_CREDIT: "no-agreement",
    TokenStatus.NOT_HERE: "no-agreement",
}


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
        return await _stop(services, home, command, charger)
    if home.state != "active":
        return CommandReply("unavailable", cause="no-agreement", progress=await _progress(services, home, command))
    cause: RefusalCause | None = None if charger.online else "offline"
    if command.action == "start":
        cause = await _start(services, authorizer, home, command, charger)
    now = services.clock.now()
    tariff = await tariff_at_charger(services.pool, charger.id, now, evse_number=command.connector, peer_id=home.id)
    guest = guest_decision(home, command.userid, None)
    return CommandReply(
        "unavailable" if cause else "accepted",
        tariff.as_json() if tariff else None,
        cause,
        await connector_uses(services, authorizer, charger, guest) if command.action == "quote" else None,
        await _progress(services, home, command),
    )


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


async def _stop(services: Services, home: Peer, command: RoamingCommand, charger: Charger) -> CommandReply:
    try:
        stopped = await stop_remotely(services, charger, command.connector, home.id, command.userid)
    except RemoteRefused as refused:
        return CommandReply("unavailable", cause=refused.cause)
    return CommandReply("accepted" if stopped else "unknown")


async def _start(
    services: Services, authorizer: Authorizer, home: Peer, command: RoamingCommand, charger: Charger
) -> RefusalCause | None:
    """Start a charger for a guest, or return why it was not started."""
    await record_if_ignored(services, home, command.userid, command.priority, charger.id)
    guest = guest_decision(home, command.userid, command.priority)
    try:
        await start_guest(services, authorizer, guest, command.authid or "", charger, command.connector)
    except RemoteRefused as refused:
        return refused.cause
    return None


async def admit_guest(authorizer: Authorizer, guest: Decision, charger: Charger, evse_number: int) -> Decision:
    """Return the acceptance at a charger of a guest whom their home has accepted, or raise `RemoteRefused`."""
    decision = await authorizer.admit(guest, charger.id)
    if not decision.accepted:
        raise refusal(charger.ocpp_id, evse_number, _CAUSE_BY_STATUS.get(decision.status, "refused"))
    return decision


async def start_guest(
    services: Services, authorizer: Authorizer, guest: Decision, authid: str, charger: Charger, evse_number: int
) -> None:
    """Start an EVSE for a guest whom their home has accepted under an `authid`, or raise `RemoteRefused`."""
    decision, now = await admit_guest(authorizer, guest, charger, evse_number), services.clock.now()
    grant = AuthorizationGrant(authid, now + VALIDITY)
    decision = await authorizations.record(services.pool, "received", decision, grant, charger.id, now)
    if not decision.accepted:
        raise refusal(charger.ocpp_id, evse_number, "refused")
    await start_remotely(services, authorizer, charger, evse_number, decision)


async def _progress(services: Services, home: Peer, command: RoamingCommand) -> Progress | None:
    """Return what has become of the command's `authid`. While its charger is offline, only an end is certain."""
    query = """select case when s.ended_at is not null then 'ended' when not c.online then null
                           when s.id is not null then 'charging'
                           when a.expires_at > $3 then 'waiting' else 'not-started' end
               from authorizations a join chargers c on c.id = a.charger_id
               left join sessions s on s.authorization_id = a.id
               where a.peer_id = $1 and a.kind = 'received' and a.authid = $2"""
    return (
        await services.pool.fetchval(query, home.id, command.authid, services.clock.now()) if command.authid else None
    )
