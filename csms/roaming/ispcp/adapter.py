"""ISPCP as a `RoamingProtocol`."""

from collections.abc import AsyncIterator, Sequence
from datetime import datetime, timedelta
from http import HTTPStatus
from typing import Any, get_args
from uuid import UUID

import aiohttp
from aiohttp import web

import ispcp
from csms.accounts.peers import Peer, peers_at
from csms.authorization.authorizations import AuthorizationGrant
from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import TokenStatus
from csms.authorization.guests import HomeAnswer, RoamingToken
from csms.billing.model import Bill, InvoiceDecision, PeerInvoice, PeerPayment
from csms.common.errors import NotFound
from csms.common.tasks import PeriodicTask
from csms.db.installation import is_own_url
from csms.db.outbox import Sender
from csms.db.pool import Db
from csms.roaming.ispcp import credentials, link_check
from csms.roaming.ispcp.client import IspcpClient, convert
from csms.roaming.ispcp.handlers import BILLS_AT_A_TIME, IspcpHandlers
from csms.roaming.protocol import CommandReply, LinkFindings, PeerUnavailable, Progress, RoamingCommand, ScannedCharger
from csms.services import Services
from csms.sessions.remote import ConnectorUse, RefusalCause
from csms.tariffs.ocpi import Tariff

_MAX_BILLS = 1_000_000
_REPLIES_KEPT = timedelta(days=30)  # no peer repeats a request after that


def _known(word: str | None, words: object, default: str | None = None) -> Any:
    """Return a peer's word if it is in a `Literal`. Any other counts as absent."""
    return word if word in get_args(words) else default


class IspcpAdapter:
    """Translates each request of roaming into ISPCP messages. `RoamingProtocol` describes the methods."""

    def __init__(self, services: Services, http: aiohttp.ClientSession) -> None:
        self._services, self._pool, self._client = services, services.pool, IspcpClient(services, http)

    def routes(self, authorizer: Authorizer) -> list[web.RouteDef]:
        return ispcp.routes(IspcpHandlers(self._services, self._client, authorizer))

    def outbox_senders(self) -> dict[str, Sender]:
        return {}

    def periodic_tasks(self, authorizer: Authorizer) -> list[PeriodicTask]:
        clock = self._services.clock

        async def delete() -> None:
            await self._pool.execute("delete from peer_replies where at < $1", clock.now() - _REPLIES_KEPT)

        return [PeriodicTask("forgetting replies", delete, clock, every_seconds=3600)]

    async def recognize_token(self, text: str) -> RoamingToken | None:
        if not (token := text.lstrip().startswith("{") and ispcp.ServiceToken.parse(text)):
            return None
        homes = [] if token.svr == self._client.us.srv else await peers_at(self._pool, token.svr)
        return RoamingToken(token.id, homes, is_own=not homes and await is_own_url(self._pool, token.svr))

    async def recognize_charger(self, text: str, userids: Sequence[str]) -> ScannedCharger | None:
        if (code := ispcp.ChargerCode.parse(text)) is None:
            return None
        hosts = await peers_at(self._pool, code.token.svr)  # the address only selects a peer, and is never called
        if not (hosts or await is_own_url(self._pool, code.token.svr)):
            raise NotFound("not-our-peer", provider=code.token.svr)
        connector = code.connector if code.names_connector(text) else None
        return ScannedCharger(hosts[0] if hosts else None, code.token.id, connector)

    async def authorize(self, home: Peer, userid: str, charger_id: int, tariff: Tariff | None) -> list[HomeAnswer]:
        reply = await self._ask(home, userid=userid, **{"tariff": tariff.as_json()} if tariff else {})
        if reply.status != "accepted":
            return [HomeAnswer(TokenStatus.UNKNOWN if reply.status == "unavailable" else TokenStatus(reply.status))]
        if reply.authid is None or reply.expires is None:
            raise PeerUnavailable("peer-accepts-without-authid")
        return [HomeAnswer(TokenStatus.ACCEPTED, AuthorizationGrant(reply.authid, reply.expires), reply.priority)]

    async def priority_level(self, authority: Peer, name: str) -> str | None:
        reply = await self._ask(authority, userid=name, scope="priority")
        return reply.priority if reply.status == "accepted" else None

    async def send_command(self, host: Peer, command: RoamingCommand) -> CommandReply:
        fields: dict[str, object] = {"cpid": command.charger or ispcp.ANY_CHARGER, "connector": command.connector}
        fields |= {"authid": command.authid} if command.authid else {}
        fields |= {"priority": command.priority} if command.action == "start" else {}
        reply = await self._ask(host, action=command.action, userid=command.userid, **fields)
        uses = {each.number: _known(each.state, ConnectorUse, "unknown") for each in reply.connectors or ()}
        cause, progress = _known(reply.cause, RefusalCause), _known(reply.progress, Progress)
        return CommandReply(reply.status, reply.tariff, cause, uses, progress)

    async def send_invoice(self, peer: Peer, invoice: PeerInvoice, request_id: UUID) -> InvoiceDecision:
        with self._client.to(peer) as client:
            verdict = await client.request_payment(convert(invoice, ispcp.PaymentRequest, reqid=request_id))
        return convert(verdict, InvoiceDecision)

    async def send_payment(self, peer: Peer, payment: PeerPayment, request_id: UUID) -> InvoiceDecision:
        with self._client.to(peer) as client:
            verdict = await client.report_payment(convert(payment, ispcp.PaymentNotice, reqid=request_id))
        return convert(verdict, InvoiceDecision)

    async def fetch_all_bills(self, peer: Peer) -> AsyncIterator[Bill]:
        reply, cursors, count = await self._client.bills(peer, limit=BILLS_AT_A_TIME), set(), 0
        while True:
            for bill in reply.bills:
                yield convert(bill, Bill)
            if reply.next is None or not reply.bills:
                return
            if reply.next in cursors or (count := count + len(reply.bills)) > _MAX_BILLS:
                raise PeerUnavailable("peer-bill-list-endless", limit=_MAX_BILLS)
            cursors.add(reply.next)
            reply = await self._client.bills(peer, after=reply.next, limit=BILLS_AT_A_TIME)

    async def newly_billed(self, host: Peer) -> AsyncIterator[list[str]]:
        cursor = await self._pool.fetchval("select bill_cursor from peers where id = $1", host.id)
        store = "update peers set bill_cursor = $2 where id = $1"
        while True:
            try:
                reply = await self._client.bills(host, limit=BILLS_AT_A_TIME, **{"after": cursor} if cursor else {})
            except PeerUnavailable as error:
                if error.status == HTTPStatus.BAD_REQUEST:  # it no longer knows the cursor
                    await self._pool.execute(store, host.id, None)
                raise
            yield [bill.authid for bill in reply.bills if bill.authid]
            if not reply.bills or reply.next in (None, cursor):
                return  # the last page has no cursor behind it, so it is read again next time
            await self._pool.execute(store, host.id, cursor := reply.next)

    async def invite(self, db: Db, peer: Peer, expires_at: datetime) -> str:
        return await credentials.invite(db, self._services, peer, expires_at)

    async def exchange_keys(self, peer: Peer) -> None:
        await credentials.exchange_keys(self._client, peer)

    async def check_link(self, peer: Peer) -> LinkFindings:
        return await link_check.try_link(self._client, peer)

    async def _ask(self, peer: Peer, **fields: Any) -> ispcp.AuthorizeReply:
        with self._client.to(peer) as client:
            return await client.authorize(ispcp.AuthorizeRequest(**fields))
