"""Authorizing guests: asking their home provider (the eMSP), and deciding when it gives no answer."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

from csms.accounts.peers import Peer
from csms.authorization import authorization_cache, authorizations
from csms.authorization.authorizations import AuthorizationGrant
from csms.authorization.decision import LISTS_CHANGED, Decision, GuestToken, TokenStatus, TransactionStart
from csms.authorization.levels import is_emergency
from csms.authorization.priority_registry import LevelQuery, find_levels, guest_names
from csms.common import logs
from csms.common.rate_limit import TokenBucket
from csms.services import Services


class RoamingToken(NamedTuple):
    """A token in a roaming protocol's own form, which says whose it is."""

    userid: str
    homes: list[Peer]  # empty if it names a provider that we do not roam with
    is_own: bool = False


class HomeAnswer(NamedTuple):
    """What a driver's home provider (the eMSP) says about their token."""

    status: TokenStatus
    grant: AuthorizationGrant | None = None
    priority: str | None = None
    token: GuestToken | None = None
    is_silent: bool = False

    @classmethod
    def silence(cls, token: GuestToken | None = None) -> "HomeAnswer":
        """Stand for a home that gave no answer while the driver waited, with what it had said of the token before."""
        return cls(TokenStatus.UNKNOWN, token=token, is_silent=True)


class EmspClient(Protocol):
    """All that authorization needs of roaming, whatever the protocol."""

    async def recognize_token(self, text: str) -> RoamingToken | None:
        """Read a token that is in some protocol's own form. Return None for any other text."""

    async def ask(self, peer: Peer, userid: str, charger_id: int) -> list[HomeAnswer]:
        """Return what a peer says about a guest: one answer, or one for each home behind it that may know them."""

    async def ask_authorities(self, names: Sequence[str]) -> tuple[str | None, bool]:
        """Return the highest level that a priority authority gives any of the names, and whether all have answered."""


def guest_decision(home: Peer, userid: str, level: str | None, token: GuestToken | None = None) -> Decision:
    """Return the decision for a guest whom their home has accepted. The level counts only if that home is trusted."""
    emergency = level if is_emergency(level) else None
    if emergency and not home.trust_priority:
        fix = f"csms peer set {home.provider_id} --trust-priority"
        logs.warning("a guest's emergency level is ignored, since its home is not trusted", level=level, see=fix)
        emergency = None
    return Decision(TokenStatus.ACCEPTED, userid, peer_id=home.id, home_level=emergency).for_guest(token)


class GuestAuthorizer:
    """Decides about the tokens of other providers' drivers."""

    def __init__(self, services: Services, emsp: EmspClient) -> None:
        self._pool, self._bus, self._clock, self._emsp = services.pool, services.bus, services.clock, emsp
        # So that a card reader cannot be used to guess at peers' tokens.
        self._guesses: dict[int, TokenBucket] = defaultdict(lambda: TokenBucket(per_second=1 / 6, burst=20))

    async def decide(
        self, peers: list[Peer], userid: str, charger_id: int, start: TransactionStart | None, *, was_sent: bool
    ) -> Decision:
        """Ask each of the peers that a token may belong to, and decide. One that `was_sent` is no guess."""
        refusal = Decision(TokenStatus.UNKNOWN, userid, peer_id=peers[0].id if len(peers) == 1 else None)
        if not peers or not userid.isprintable() or len(userid) > 255:
            return refusal
        if not (peers := [peer for peer in peers if peer.state == "active"]):
            return replace(refusal, status=TokenStatus.NOT_HERE)
        peer_ids = [peer.id for peer in peers]
        if start and (earlier := await authorizations.find_unused(self._pool, peer_ids, userid, charger_id, start.at)):
            return earlier
        guesses = self._guesses[charger_id]
        if not was_sent and guesses.seconds_until_free(self._clock.monotonic()):
            logs.warning("too many unknown tokens at one charger, so no peer is asked", charger_key=charger_id)
            return refusal

        replies = await asyncio.gather(*(self._emsp.ask(peer, userid, charger_id) for peer in peers))
        said = [(peer, answer) for peer, reply in zip(peers, replies, strict=True) for answer in reply]
        answers = [(peer, answer) for peer, answer in said if not answer.is_silent]
        silent = [(peer, answer) for peer, answer in said if answer.is_silent]
        accepted = [(peer, answer) for peer, answer in answers if answer.status is TokenStatus.ACCEPTED]
        now = self._clock.now()
        # A plain card number can be cloned. If two homes claim it, we cannot know whom to bill.
        if len(accepted) > 1:
            accepted = await self._with_emergency_grant(accepted, userid)
        if len(accepted) == 1:
            peer, answer = accepted[0]
            guest = guest_decision(peer, userid, answer.priority, answer.token)
            return await authorizations.record(self._pool, "received", guest, answer.grant, charger_id, now)
        is_unclaimed = all(answer.status is TokenStatus.UNKNOWN for _, answer in answers)
        if silent and is_unclaimed and (known := await self._last_acceptance(silent, userid)):
            return known
        has_one_home = refusal.peer_id is not None and len(said) == 1
        if has_one_home:  # a charger may have started it all the same, and its bill must then name the token
            refusal = replace(refusal, guest_token=said[0][1].token)
        if not answers:
            return replace(refusal, began_offline=bool(has_one_home and start and start.was_queued(now)))
        await self._revoke([peer.id for peer, _ in answers], userid, charger_id)
        for _, answer in answers:
            if answer.status not in (TokenStatus.ACCEPTED, TokenStatus.UNKNOWN):
                return replace(refusal, status=answer.status)
        guesses.spend(self._clock.monotonic())
        return refusal

    async def _with_emergency_grant(
        self, claims: list[tuple[Peer, HomeAnswer]], userid: str
    ) -> list[tuple[Peer, HomeAnswer]]:
        """Return the claims that a grant of ours names, so that nobody shuts out an ambulance by claiming its card."""
        names = [guest_names(peer.provider_id, userid, answer.token) for peer, answer in claims]
        queries = [LevelQuery(None, None, None, None, *each) for each in names]
        levels = await find_levels(self._pool, queries, self._clock.now())
        return [claim for claim, level in zip(claims, levels, strict=True) if is_emergency(level)]

    async def _revoke(self, peer_ids: list[int], userid: str, charger_id: int) -> None:
        """Revoke earlier acceptances, which chargers may have in their caches or, for emergencies, in their lists."""
        was_accepted = await authorizations.revoke_guest(self._pool, peer_ids, userid, charger_id, self._clock.now())
        if await authorization_cache.invalidate_guests(self._pool, peer_ids, [userid]) or was_accepted:
            self._bus.publish(LISTS_CHANGED, None)

    async def _last_acceptance(self, silent: list[tuple[Peer, HomeAnswer]], userid: str) -> Decision | None:
        """Return a recent acceptance, if just one of the silent peers has given one and allows offline use."""
        known = [
            found.for_guest(token)
            for peer, token in ((peer, answer.token) for peer, answer in silent)
            if peer.allow_offline and (token is None or token.works_offline)
            if (found := await authorizations.last_acceptance(self._pool, peer.id, userid, self._clock.now()))
        ]
        return known[0] if len(known) == 1 else None
