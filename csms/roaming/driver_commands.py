"""Quotes, remote starts and stops for our own drivers: at our chargers, and as their home at a peer's."""

from typing import Any, NamedTuple

from csms.accounts.peers import Peer
from csms.authorization.authorizer import Authorizer
from csms.authorization.tokens.local import decide_own
from csms.common.errors import Conflict, NotFound
from csms.common.messages import Message
from csms.fleet.lookup import find_charger
from csms.roaming.emsp_authorization import authorize_own_driver, store_quote
from csms.roaming.protocol import CommandReply, DriverAction, Progress, RoamingCommand, ScannedCharger
from csms.roaming.registry import Protocols
from csms.services import Services
from csms.sessions.remote import (
    ConnectorUse,
    RemoteRefused,
    connector_uses,
    only_connector,
    refusal,
    start_remotely,
    stop_remotely,
)
from csms.tariffs.versions import tariff_at_charger


class CommandDone(NamedTuple):
    """What is known of a charger once a command has been accepted."""

    connector: int
    tariff: dict[str, Any] | None  # that driver's, in OCPI's form
    connectors: dict[int, ConnectorUse]  # after a quote, unless a peer does not list them
    authid: str | None = None  # of a start at a peer's
    progress: Progress | None = None  # of that start, if the peer will tell us how it goes on
    is_pending: bool = False
    is_reported: bool = False


class HostRefused(RemoteRefused):
    """A peer has refused a command. `note` is what it said in its own words."""

    def __init__(self, message: Message, reply: CommandReply) -> None:
        super().__init__(message, cause=reply.cause)
        self.note = reply.note


class DriverCommands:
    """Acts for one of our tokens. No failure repeats the token, which may be a secret."""

    def __init__(self, services: Services, authorizer: Authorizer, protocols: Protocols, uid: str) -> None:
        self._services, self._pool = services, services.pool
        self._authorizer, self._protocols, self._uid = authorizer, protocols, uid

    async def act(self, action: DriverAction, place: ScannedCharger) -> CommandDone:
        """Carry out a command. Only a charger that is known to have one connector starts without a number."""
        if action not in ("quote", "stop", *(place.listed.offers if place.listed else ["start"])):
            raise Conflict("roaming-not-offered")
        if action == "start" and place.connector is None:
            place = place._replace(connector=only_connector(await self.connectors(place)))
        if place.host:
            return await self._at_peer(action, place.host, place)
        return await self._at_own(action, place.charger, place.connector)

    async def connectors(self, place: ScannedCharger) -> dict[int, ConnectorUse]:
        """Return the state of each of a charger's connectors, or nothing if a peer does not list them."""
        try:
            return (await self.act("quote", place)).connectors
        except RemoteRefused as refused:
            if refused.cause:
                raise
            return {}  # the peer may have meant only its first connector

    async def _at_own(self, action: DriverAction, ocpp_id: str, connector: int | None) -> CommandDone:
        charger, now = await find_charger(self._pool, ocpp_id), self._services.clock.now()
        if action == "stop":
            stopped = await stop_remotely(self._services, charger, connector, None, self._uid)
            if stopped is None:
                raise NotFound("no-car-on-that-token")
            return CommandDone(stopped, None, {})
        connector = connector or 1
        if action == "start":
            decision = await self._authorizer.decide(self._uid, charger.id)
            if not decision.accepted:
                raise Conflict("roaming-token-refused", status=decision.status)
            await start_remotely(self._services, self._authorizer, charger, connector, decision)
        else:
            (decision,) = await decide_own(self._pool, [(self._uid, charger.site_id)], now)
        tariff = await tariff_at_charger(
            self._pool, charger.id, now, evse_number=connector, driver_id=decision.driver_id
        )
        uses = await connector_uses(self._services, self._authorizer, charger, decision) if action == "quote" else {}
        return CommandDone(connector, tariff.as_json() if tariff else None, uses)

    async def _at_peer(self, action: DriverAction, host: Peer, place: ScannedCharger) -> CommandDone:
        listed = place.listed.connectors if place.listed else {}
        connector = place.connector or min(listed, default=1)
        command = RoamingCommand(action, self._uid, place.charger, connector)
        if host.state != "active" and action not in ("stop", "unlock"):
            raise Conflict("peer-not-active", peer=host.provider_id, state=host.state)
        if action in ("start", "reserve"):
            if listed and connector not in listed:
                raise refusal(place.charger, connector, "no-connector")
            tariff = listed[connector].tariff if listed else None
            decision = await self._authorizer.decide_for_host(self._uid)
            answer = await authorize_own_driver(self._pool, host, decision, self._services.clock.now(), tariff)
            if answer.grant is None:
                raise Conflict("roaming-token-refused", status=answer.status)
            command = command._replace(authid=answer.grant.authid, priority=answer.priority)
            # A bill names no connector, so the driver's history takes it from here.
            update = "update authorizations set evse_number = $3 where (peer_id, kind, authid) = ($1, 'given', $2)"
            await self._pool.execute(update, host.id, command.authid, connector)
        reply = await send_to_host(self._protocols, host, command)
        if action == "start":
            await store_quote(self._pool, host, command.authid, reply.tariff)
        news = reply.progress, reply.is_pending, reply.is_reported
        return CommandDone(connector, reply.tariff, reply.connectors or {}, command.authid, *news)


async def send_to_host(protocols: Protocols, host: Peer, command: RoamingCommand) -> CommandReply:
    """Send a command to a peer, and raise a `Failure` unless it accepts."""
    reply, name = await protocols.of(host).send_command(host, command), host.provider_id
    if reply.status == "unknown":
        needs_car = command.action in ("stop", "unlock")
        raise NotFound("peer-knows-no-such-car" if needs_car else "peer-knows-no-such-charger", peer=name)
    if reply.status == "not-offered":
        raise Conflict("roaming-not-offered")
    if reply.cause == "refused" and reply.note:
        raise HostRefused(Message("peer-refuses-with-note", peer=name, note=reply.note), reply)
    if reply.status != "accepted" and reply.cause:
        raise HostRefused(refusal(f"{name}*{command.charger or ''}", command.connector, reply.cause).message, reply)
    if reply.status != "accepted":
        raise HostRefused(Message("peer-refuses-command", peer=name, status=reply.status), reply)
    return reply
