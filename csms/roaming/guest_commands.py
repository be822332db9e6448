"""The host's side of the mobile flow: a guest has scanned one of our chargers, and their home asks for them."""

from csms.accounts.peers import Peer
from csms.authorization import authorizations
from csms.authorization.authorizations import VALIDITY, AuthorizationGrant
from csms.authorization.authorizer import Authorizer
from csms.authorization.guests import guest_decision
from csms.authorization.refusals import note_if_ignored
from csms.fleet.commands import CommandOutcome, RemoteStop
from csms.fleet.dispatch import send
from csms.fleet.lookup import Charger, lookup_charger
from csms.services import Services
from csms.sessions.remote import start_remotely, stop_for
from csms.tariffs.versions import tariff_at_charger
from ispcp import ANY_CHARGER, AuthorizeReply, AuthorizeRequest


async def act_on_charger(
    services: Services, authorizer: Authorizer, peer: Peer, request: AuthorizeRequest
) -> AuthorizeReply:
    if request.cpid == ANY_CHARGER and request.action == "stop" and request.authid:
        return await _withdraw(services, peer, request.authid)
    charger = await lookup_charger(services.pool, request.cpid or "")
    if charger is None or charger.state == "retired":
        return AuthorizeReply(status="unknown")
    if request.action == "stop":
        answer = await stop_for(services, charger.id, request.connector, peer.id, request.userid)
        if answer is None:
            return AuthorizeReply(status="unknown")
        return AuthorizeReply(status="accepted" if answer.outcome is CommandOutcome.ACCEPTED else "unavailable")
    if peer.state != "active":
        return AuthorizeReply(status="unavailable")
    available = charger.online
    if request.action == "start":
        available = await _start(services, authorizer, peer, request, charger)
    now = services.clock.now()
    tariff = await tariff_at_charger(services.pool, charger.id, now, evse_number=request.connector, peer_id=peer.id)
    return AuthorizeReply(
        status="accepted" if available else "unavailable", tariff=tariff.as_json() if tariff else None
    )


async def _withdraw(services: Services, peer: Peer, authid: str) -> AuthorizeReply:
    """Home has taken back an authorization. It starts no car from now on, and one that it has started is stopped."""
    withdrawn = await services.pool.fetchval(
        """update authorizations set refused_since = true, expires_at = '-infinity'
           where peer_id = $1 and kind = 'received' and authid = $2 returning id""",
        peer.id,
        authid,
    )
    running = "select charger_id, transaction_id from sessions where authorization_id = $1 and ended_at is null"
    for charger_id, transaction_id in await services.pool.fetch(running, withdrawn):
        if (await send(services, charger_id, RemoteStop(transaction_id))).outcome is not CommandOutcome.ACCEPTED:
            return AuthorizeReply(status="unavailable")
    return AuthorizeReply(status="accepted")


async def _start(
    services: Services, authorizer: Authorizer, peer: Peer, request: AuthorizeRequest, charger: Charger
) -> bool:
    now = services.clock.now()
    await note_if_ignored(services, peer, request.userid, request.priority, charger.id)
    decision = await authorizer.admit(guest_decision(peer, request.userid, request.priority), charger.id)
    if decision.accepted:
        leave = AuthorizationGrant(request.authid or "", now + VALIDITY)
        decision = await authorizations.record(services.pool, "received", decision, leave, charger.id, now)
    if not decision.accepted:
        return False
    return (await start_remotely(services, charger.id, request.connector, decision)).outcome is CommandOutcome.ACCEPTED
