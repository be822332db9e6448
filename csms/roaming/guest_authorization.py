"""Asking peers about the tokens that are shown at our chargers."""

import asyncio
from collections.abc import Sequence
from http import HTTPStatus

from csms.accounts.peers import Peer, priority_authorities
from csms.authorization.decision import TokenStatus
from csms.authorization.guests import HomeAnswer, RoamingToken
from csms.authorization.levels import highest, is_emergency
from csms.authorization.refusals import record_if_ignored
from csms.common import logs
from csms.roaming.protocol import PeerUnavailable
from csms.roaming.registry import Protocols
from csms.services import Services
from csms.tariffs.versions import tariff_at_charger


class GuestAuthorization:
    """Authorization's `EmspClient`, which asks each peer in its own protocol."""

    def __init__(self, services: Services, protocols: Protocols) -> None:
        self._services, self._protocols = services, protocols

    async def recognize_token(self, text: str) -> RoamingToken | None:
        """Read a token that is in some protocol's own form."""
        for protocol in self._protocols:
            if token := await protocol.recognize_token(text):
                return token
        return None

    async def ask(self, peer: Peer, userid: str, charger_id: int) -> list[HomeAnswer]:
        """Ask a guest's home, quoting our tariff."""
        tariff = await tariff_at_charger(self._services.pool, charger_id, self._services.clock.now(), peer_id=peer.id)
        try:
            answers = await self._protocols.of(peer).authorize(peer, userid, charger_id, tariff)
        except PeerUnavailable as error:
            logs.warning("a guest's home gave no answer", peer=peer.provider_id, cause=error)
            # One that refuses our key is not offline, and would not take a bill either.
            return [
                HomeAnswer(TokenStatus.NOT_HERE) if error.status == HTTPStatus.UNAUTHORIZED else HomeAnswer.silence()
            ]
        for answer in answers:
            await record_if_ignored(self._services, peer, userid, answer.priority, charger_id)
        return answers

    async def ask_authorities(self, names: Sequence[str]) -> tuple[str | None, bool]:
        """Return the highest emergency level that any authority gives to any of the names, and whether all answered."""

        async def ask(peer: Peer, name: str) -> tuple[str | None, bool]:
            try:
                level = await self._protocols.of(peer).priority_level(peer, name)
            except PeerUnavailable as error:
                logs.warning("a priority authority gave no answer", peer=peer.provider_id, cause=error)
                return None, False
            return level if is_emergency(level) else None, True

        authorities = await priority_authorities(self._services.pool)
        answers = await asyncio.gather(*(ask(peer, name) for peer in authorities for name in names))
        return highest(level for level, _ in answers), all(answered for _, answered in answers)
