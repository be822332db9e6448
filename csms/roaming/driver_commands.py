"""Remote start and stop for our own drivers: at our chargers, and as their home at a peer's."""

from typing import Any

from csms.accounts.peers import Peer
from csms.authorization.authorizer import Authorizer
from csms.authorization.tokens.local import decide_own
from csms.common.errors import Conflict, NotFound, Unavailable
from csms.fleet.dispatch import require_accepted
from csms.fleet.lookup import Charger
from csms.roaming.emsp_authorization import authorize_own_driver, store_quote
from csms.roaming.protocol import Action, RoamingCommand
from csms.roaming.registry import Protocols
from csms.services import Services
from csms.sessions.remote import start_remotely, stop_remotely
from csms.tariffs.ocpi import Tariff
from csms.tariffs.versions import tariff_at_charger


async def act_at_own_charger(
    services: Services, authorizer: Authorizer, charger: Charger, connector: int, uid: str, action: Action
) -> Tariff | None:
    """Quote, start or stop, and return that driver's tariff. No failure repeats the token, which may be a secret."""
    now = services.clock.now()
    if action == "stop":
        result = await stop_remotely(services, charger.id, connector, None, uid)
        if result is None:
            raise NotFound("no-car-on-that-token")
        require_accepted(result, charger.ocpp_id)
        return None
    if action == "start":
        decision = await authorizer.decide(uid, charger.id)
        if not decision.accepted:
            raise Conflict("roaming-token-refused", status=decision.status)
        require_accepted(await start_remotely(services, charger.id, connector, decision), charger.ocpp_id)
    else:
        (decision,) = await decide_own(services.pool, [(uid, charger.site_id)], now)
    return await tariff_at_charger(services.pool, charger.id, now, evse_number=connector, driver_id=decision.driver_id)


async def act_at_peer(
    services: Services, protocols: Protocols, host: Peer, command: RoamingCommand
) -> dict[str, Any] | None:
    """Ask a peer to quote, start or stop for one of our drivers, and return its tariff as it came."""
    name, action = host.provider_id, command.action
    if host.state != "active" and action != "stop":
        raise Conflict("peer-not-active", peer=name, state=host.state)
    if action == "start":
        answer = await authorize_own_driver(services.pool, host, command.userid, services.clock.now())
        if answer.grant is None:
            raise Conflict("roaming-token-refused", status=answer.status)
        command = command._replace(authid=answer.grant.authid, priority=answer.priority)
    reply = await protocols.of(host).send_command(host, command)
    if reply.status == "unknown":
        raise NotFound("peer-knows-no-such-car" if action == "stop" else "peer-knows-no-such-charger", peer=name)
    if reply.status != "accepted":
        raise Unavailable("peer-refuses-command", peer=name, status=reply.status)
    if action == "start":
        await store_quote(services.pool, host, command.authid, reply.tariff)
    return reply.tariff
