"""What we ask of peers, and wait for."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from http import HTTPStatus

import aiohttp

from csms.accounts.peers import Peer, priority_authorities
from csms.authorization.authorizations import AuthorizationGrant
from csms.authorization.decision import Status
from csms.authorization.guests import HomeAnswer
from csms.authorization.levels import highest, is_emergency
from csms.authorization.refusals import note_if_ignored
from csms.common import logs
from csms.common.errors import Unavailable
from csms.db.secrets.vault import KeyLost
from csms.services import Services
from csms.tariffs.versions import tariff_at_charger
from ispcp import AuthorizeRequest, Bill, BillRequest, Client, PeerError, Sender

_BILLS_AT_A_TIME = 50  # with their tariffs, these fit the 1 MiB of a reply
_MAX_BILLS = 1_000_000


class _NoKey(PeerError, Unavailable):
    """To callers, it is one more way in which a peer cannot be reached."""


class IspcpClient:
    def __init__(self, services: Services, http: aiohttp.ClientSession) -> None:
        self._services, self._http = services, http
        self.us = Sender(srv=services.addresses.ispcp_url, name=services.provider_id)

    def client(self, peer: Peer) -> Client:
        """Raises PeerError."""
        try:
            key = self._services.vault.decrypt(peer.send_key)
        except KeyLost as loss:
            advice = "put that back, or see csms peer invite"
            raise _NoKey(f"our key for {peer.provider_id} cannot be read: {loss}; {advice}") from None
        return Client(self._http, url=peer.url, key=key, sender=self.us)

    async def ask(self, peer: Peer, userid: str, charger_id: int) -> HomeAnswer | None:
        tariff = await tariff_at_charger(self._services.pool, charger_id, self._services.clock.now(), peer_id=peer.id)
        request = (
            AuthorizeRequest(userid=userid, tariff=tariff.as_json()) if tariff else AuthorizeRequest(userid=userid)
        )
        try:
            reply = await self.client(peer).authorize(request)
            if reply.status != "accepted":
                return HomeAnswer(Status.UNKNOWN if reply.status == "unavailable" else Status(reply.status))
            if reply.authid is None or reply.expires is None:
                raise PeerError("it accepted without an authid and its expiry")
        except PeerError as error:
            logs.warning("a guest's home gave no answer", peer=peer.provider_id, cause=error)
            # One that refuses our key is not offline, and would not take a bill either.
            return HomeAnswer(Status.NOT_HERE) if error.status == HTTPStatus.UNAUTHORIZED else None
        await note_if_ignored(self._services, peer, userid, reply.priority, charger_id)
        return HomeAnswer(Status.ACCEPTED, AuthorizationGrant(reply.authid, reply.expires), reply.priority)

    async def ask_authorities(self, names: Sequence[str]) -> tuple[str | None, bool]:
        async def ask(peer: Peer, name: str) -> tuple[str | None, bool]:
            try:
                reply = await self.client(peer).authorize(AuthorizeRequest(userid=name, scope="priority"))
            except PeerError as error:
                logs.warning("a priority authority gave no answer", peer=peer.provider_id, cause=error)
                return None, False
            return reply.priority if reply.status == "accepted" and is_emergency(reply.priority) else None, True

        authorities = await priority_authorities(self._services.pool)
        answers = await asyncio.gather(*(ask(peer, name) for peer in authorities for name in names))
        return highest(level for level, _ in answers), all(answered for _, answered in answers)

    async def fetch_bills(self, peer: Peer, billids: list[str]) -> dict[str, Bill]:
        """With those that their credits name. Raises PeerError."""
        bills = await self._named(peer, billids)
        credited = {bill.credits for bill in bills.values() if bill.credits}
        return bills | await self._named(peer, sorted(credited - bills.keys()))

    async def all_bills(self, peer: Peer) -> AsyncIterator[Bill]:
        """Raises PeerError."""
        request, cursors, count = BillRequest(limit=_BILLS_AT_A_TIME), set(), 0
        while True:
            reply = await self.client(peer).bills(request)
            for bill in reply.bills:
                yield bill
            if reply.next is None or not reply.bills:
                return
            if reply.next in cursors or (count := count + len(reply.bills)) > _MAX_BILLS:
                raise PeerError(f"its list of bills goes round in a circle, or has over {_MAX_BILLS:,}")
            cursors.add(reply.next)
            request = BillRequest(after=reply.next, limit=_BILLS_AT_A_TIME)

    async def _named(self, peer: Peer, billids: list[str]) -> dict[str, Bill]:
        bills: dict[str, Bill] = {}
        for first in range(0, len(billids), _BILLS_AT_A_TIME):
            asked = billids[first : first + _BILLS_AT_A_TIME]
            reply = await self.client(peer).bills(BillRequest(billids=asked))
            bills |= {bill.billid: bill for bill in reply.bills if bill.billid in asked}
        return bills
