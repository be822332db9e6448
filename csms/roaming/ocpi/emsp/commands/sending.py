"""Sending a driver's command to a partner, and waiting a moment for its result."""

import secrets
from datetime import timedelta
from typing import Any

from csms.accounts.peers import Peer
from csms.db.pool import Row
from csms.roaming import reported_charges
from csms.roaming.ocpi.emsp.commands.chargers import Descriptions, PartnerChargers, numbered
from csms.roaming.ocpi.emsp.commands.results import SETBACKS, is_success, store_result
from csms.roaming.ocpi.emsp.locations import PartnerEvse
from csms.roaming.ocpi.emsp.sessions import ask_for_sessions, session_named
from csms.roaming.ocpi.emsp.tokens.identity import own_token
from csms.roaming.ocpi.objects.commands import COMMAND_MODELS, CommandResponse, CommandType
from csms.roaming.ocpi.objects.tokens import OcpiToken
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.transport.client import OcpiClient
from csms.roaming.ocpi.transport.links import Link, link_of
from csms.roaming.ocpi.transport.server import interface_url
from csms.roaming.protocol import CommandReply, ListedCharger, PeerUnavailable, RoamingCommand
from csms.services import Services

_WAITS = 0.1, 0.2, 0.2, *[0.5] * 9  # seconds between looks for the result, which any node may have stored
_MAX_TIMEOUT_SECONDS = 900


class CommandSender:
    """Translates a `RoamingCommand`. A quote is answered from the partner's Locations and Tariffs."""

    def __init__(self, services: Services, client: OcpiClient) -> None:
        self._services, self._pool, self._client, self._now = services, services.pool, client, services.clock.now

    async def send(self, host: Peer, command: RoamingCommand) -> CommandReply:
        """Carry out a command."""
        link = await link_of(self._pool, host)
        if command.action == "stop":
            return await self._stop(link, command)
        if command.charge_id:
            await ask_for_sessions(self._services, host.id)
            return CommandReply("accepted", is_reported=True)
        token = await own_token(self._pool, link, command.userid, self._now())
        found = await PartnerChargers(self._services).find(command.charger or "", [token])
        if found is None or found.peer_id != host.id:
            return CommandReply("unknown")
        if command.action == "unlock":
            return await self._unlock(link, command, found)
        listed = await Descriptions(self._pool, self._now()).of(found)
        if (connector := listed.connectors.get(command.connector)) is None:
            return CommandReply("unavailable", cause="no-connector")
        if command.action == "quote":
            return CommandReply("accepted", connector.tariff, connectors=dict.fromkeys(listed.connectors, listed.use))
        return (await self._begin(link, command, token, found, listed))._replace(tariff=connector.tariff)

    async def _begin(
        self, link: Link, command: RoamingCommand, token: OcpiToken, found: PartnerEvse, listed: ListedCharger
    ) -> CommandReply:
        """Start or reserve. Our authid is the reference for its Session and its CDR, and the reservation's id."""
        charge = await reported_charges.begin(self._pool, link.peer.id, command, listed, self._now())
        fields = {"token": token, "location_id": found.location.id, "evse_uid": found.evse.uid}
        fields |= {"authorization_reference": charge["authid"]}
        kind: CommandType = "START_SESSION" if command.action == "start" else "RESERVE_NOW"
        if command.action == "start":
            fields |= {"connector_id": numbered(found.evse)[command.connector].id}
        else:
            fields |= {"reservation_id": charge["authid"], "expiry_date": charge["reserved_until"]}
        try:
            reply = await self._exchange(link, found.location.party, charge, kind, fields)
        except PeerUnavailable:
            await reported_charges.hide_unless_begun(self._pool, charge["id"])
            raise
        if reply.status != "accepted":
            await reported_charges.hide_unless_begun(self._pool, charge["id"])
        return reply

    async def _stop(self, link: Link, command: RoamingCommand) -> CommandReply:
        """Stop a charge, or cancel a reservation. OCPI can stop only a Session that we have been told of."""
        charge = await reported_charges.latest_charge(self._pool, link.peer.id, command)
        if charge is None or charge["progress"] in ("ended", "not-started"):
            await ask_for_sessions(self._services, link.peer.id)
            return CommandReply("unknown")
        query = "select party from ocpi_sent_commands where charge_id = $1 and kind = 'RESERVE_NOW'"
        reserved_with = charge["progress"] != "charging" and await self._pool.fetchval(query, charge["id"])
        kind: CommandType = "CANCEL_RESERVATION" if reserved_with else "STOP_SESSION"
        if reserved_with:
            party, fields = Party(*reserved_with.split("*")), {"reservation_id": charge["authid"]}
        elif charge["reference"]:
            party, session_id = session_named(charge["reference"])
            fields = {"session_id": session_id}
        else:
            await ask_for_sessions(self._services, link.peer.id)
            return CommandReply("unavailable", cause="no-answer")
        await reported_charges.set_stop(self._pool, charge["id"], "asked", self._now())
        try:
            return await self._exchange(link, party, charge, kind, fields)
        except PeerUnavailable:
            await reported_charges.set_stop(self._pool, charge["id"], "failed", self._now())
            raise

    async def _unlock(self, link: Link, command: RoamingCommand, found: PartnerEvse) -> CommandReply:
        """Release the cable of this driver's latest charge there. Any other cable is a stranger's."""
        charge = await reported_charges.latest_charge(self._pool, link.peer.id, command)
        connector = numbered(found.evse).get(charge["connector"]) if charge else None
        if not (charge and connector and self._now() - charge["heard_at"] < timedelta(days=1)):
            return CommandReply("unknown")
        fields = {"location_id": found.location.id, "evse_uid": found.evse.uid, "connector_id": connector.id}
        return await self._exchange(link, found.location.party, charge, "UNLOCK_CONNECTOR", fields)

    async def _exchange(
        self, link: Link, party: Party, charge: Row, kind: CommandType, fields: dict[str, Any]
    ) -> CommandReply:
        command_id = secrets.token_hex(16)
        insert = "insert into ocpi_sent_commands (id, charge_id, party, kind) values ($1, $2, $3, $4)"
        await self._pool.execute(insert, command_id, charge["id"], str(party), kind)
        response = CommandResponse(result="NOT_SUPPORTED")
        if url := link.endpoint("commands", "RECEIVER"):
            response_url = f"{interface_url(self._services, 'commands', 'SENDER')}/{kind}/{command_id}"
            body = COMMAND_MODELS[kind](response_url=response_url, **fields)
            answer = await self._client.call(link, "POST", f"{url.rstrip('/')}/{kind}", body, to=party)
            response = answer.read(CommandResponse)
        if response.result != "ACCEPTED":
            await store_result(self._pool, link, command_id, response.result, response.message, self._now())
        elif kind in ("START_SESSION", "RESERVE_NOW"):
            timeout = timedelta(seconds=min(response.timeout, _MAX_TIMEOUT_SECONDS))
            await reported_charges.expect_answer(self._pool, charge["id"], self._now() + timeout)
        if response.result == "UNKNOWN_SESSION":
            await ask_for_sessions(self._services, link.peer.id)
        return await self._await_result(command_id, kind)

    async def _await_result(self, command_id: str, kind: CommandType) -> CommandReply:
        query = "select result, note from ocpi_sent_commands where id = $1 and result is not null"
        for seconds in (0, *_WAITS):
            await self._services.clock.sleep(seconds)
            for result, note in await self._pool.fetch(query, command_id):
                return _as_reply(kind, result, note)
        return CommandReply("accepted", is_pending=True, is_reported=True)


def _as_reply(kind: CommandType, result: str, note: str | None) -> CommandReply:
    if is_success(kind, result):
        return CommandReply("accepted", is_reported=True)
    setback = SETBACKS.get(result, "refused")
    if setback == "not-offered":
        return CommandReply("not-offered")
    return CommandReply("unavailable", cause="refused" if setback == "cancelled" else setback, note=note)
