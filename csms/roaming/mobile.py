"""The host's side of the mobile flow: a guest has scanned one of our chargers, and their home asks for them."""

from dataclasses import replace

from csms.access import authorizations
from csms.access.authorizations import VALIDITY, Leave
from csms.access.authorizer import guest_decision
from csms.access.registry import Applicant, levels
from csms.accounts.peers import Peer
from csms.fleet.commands import RemoteStop
from csms.fleet.dispatch import Outcome, send
from csms.fleet.lookup import Charger, lookup_charger
from csms.operations.context import Services
from csms.sessions.remote import start_remotely
from csms.tariffs.versions import tariff_at_site
from ispcp import AuthorizeReply, AuthorizeRequest


async def act_on_charger(services: Services, peer: Peer, request: AuthorizeRequest) -> AuthorizeReply:
    charger = await lookup_charger(services.pool, request.cpid or "")
    if charger is None:
        return AuthorizeReply(status="unknown")
    if request.action == "stop":
        return await _stop(services, peer, request, charger)
    available = await _start(services, peer, request, charger) if request.action == "start" else charger.online
    tariff = await tariff_at_site(services.pool, charger.site_id, services.clock.now())
    return AuthorizeReply(
        status="accepted" if available else "unavailable", tariff=tariff.as_json() if tariff else None
    )


async def _start(services: Services, peer: Peer, request: AuthorizeRequest, charger: Charger) -> bool:
    now = services.clock.now()
    leave = Leave(request.authid or "", now + VALIDITY)
    guest = guest_decision(peer, request.userid, request.priority)
    decision = await authorizations.record(services.pool, "received", guest, leave, charger.id, now)
    if not decision.accepted:
        return False
    (level,) = await levels(services.pool, [Applicant(charger.site_id, None, None, decision.priority)], now)
    decision = replace(decision, priority=level)
    return (await start_remotely(services, charger.id, request.connector, decision)).outcome is Outcome.ACCEPTED


async def _stop(services: Services, peer: Peer, request: AuthorizeRequest, charger: Charger) -> AuthorizeReply:
    transaction_id = await services.pool.fetchval(
        """select s.transaction_id from sessions s join evses e on e.id = s.evse_id
           where e.charger_id = $1 and e.number = $2 and s.ended_at is null
             and s.peer_id = $3 and lower(s.userid) = lower($4)""",
        charger.id,
        request.connector,
        peer.id,
        request.userid,
    )
    if transaction_id is None:
        return AuthorizeReply(status="unknown")
    answer = await send(services, charger.id, RemoteStop(transaction_id))
    return AuthorizeReply(status="accepted" if answer.outcome is Outcome.ACCEPTED else "unavailable")
