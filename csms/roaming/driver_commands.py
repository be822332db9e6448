"""The mobile flow for our own drivers: at our chargers, and as their home at a peer's."""

from typing import Any, Literal

from csms.accounts.peers import Peer
from csms.authorization.authorizer import Authorizer
from csms.authorization.tokens.local import decide_own
from csms.common.errors import Conflict, NotFound, Unavailable
from csms.fleet.dispatch import require_accepted
from csms.fleet.lookup import Charger
from csms.roaming.emsp_authorization import keep_quote, vouch
from csms.roaming.ispcp.client import IspcpClient
from csms.services import Services
from csms.sessions.remote import start_remotely, stop_for
from csms.tariffs.ocpi import Tariff
from csms.tariffs.versions import tariff_at_charger
from ispcp import AuthorizeRequest, PeerError

Action = Literal["quote", "start", "stop"]


async def act_for_own(
    services: Services, authorizer: Authorizer, charger: Charger, connector: int, uid: str, action: Action
) -> Tariff | None:
    """Gives that driver's tariff there. No failure repeats the token, which may be a secret."""
    now = services.clock.now()
    if action == "stop":
        answer = await stop_for(services, charger.id, connector, None, uid)
        if answer is None:
            raise NotFound("no car is charging there on that token")
        require_accepted(answer, charger.ocpp_id)
        return None
    if action == "start":
        decision = await authorizer.decide(uid, charger.id)
        if not decision.accepted:
            raise Conflict(f"the token is refused: {decision.status}")
        require_accepted(await start_remotely(services, charger.id, connector, decision), charger.ocpp_id)
    else:
        (decision,) = await decide_own(services.pool, [(uid, charger.site_id)], now)
    return await tariff_at_charger(services.pool, charger.id, now, evse_number=connector, driver_id=decision.driver_id)


async def act_at_peer(
    services: Services, peers: IspcpClient, host: Peer, cpid: str, connector: int, uid: str, action: Action
) -> dict[str, Any] | None:
    """Gives the host's tariff, as it came."""
    name, fields = host.provider_id, {"userid": uid, "cpid": cpid, "connector": connector, "action": action}
    if host.state != "active" and action != "stop":
        raise Conflict(f"the peer {name} is {host.state}")
    if action == "start":
        leave = await vouch(services.pool, host, uid, services.clock.now())
        if leave.status != "accepted":
            raise Conflict(f"the token is refused: {leave.status}")
        fields |= {"authid": leave.authid, "priority": leave.priority}
    try:
        reply = await peers.client(host).authorize(AuthorizeRequest.model_validate(fields))
    except PeerError as error:
        raise Unavailable(str(error)) from None
    if reply.status == "unknown":
        raise NotFound(f"{name} knows no such charger" + (" with that driver's car on it" if action == "stop" else ""))
    if reply.status != "accepted":
        raise Unavailable(f"{name} says that the charger is {reply.status}")
    if action == "start":
        await keep_quote(services.pool, host, leave.authid, reply.tariff)
    return reply.tariff
