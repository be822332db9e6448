"""Calling a peer's credentials module: to register, to renew the tokens, and to unregister.

The peer calls us back while it answers. So the token that we send is committed first, and no connection is held.
"""

import contextlib
from dataclasses import replace
from http import HTTPStatus

from csms.accounts.peer_keys import accept_key, new_key, peer_with_key
from csms.common.errors import Conflict
from csms.db.pool import transaction
from csms.roaming.hosts import require_secure_own_url
from csms.roaming.ocpi.links import storage
from csms.roaming.ocpi.links.discovery import CREDENTIALS, discover
from csms.roaming.ocpi.objects.credentials import OcpiCredentials, PlatformAccess
from csms.roaming.ocpi.transport.client import Answer, CallFailed, OcpiClient
from csms.roaming.ocpi.transport.links import Link
from csms.services import Services

_EXCHANGE_SECONDS = 45  # the peer makes two calls of its own meanwhile


class Registration:
    """Our requests to peers' credentials modules. Each raises `CallFailed`."""

    def __init__(self, services: Services, client: OcpiClient) -> None:
        self._services, self._pool, self._client = services, services.pool, client

    async def register(self, invited: Link) -> None:
        """Register with the address and the token A in `invited`. If that fails, what was stored stays as it was."""
        link, token = await discover(self._client, invited), new_key()
        fingerprint = await self._expect(link, token)
        answer = None
        try:
            link, answer = await self._exchange(link, "POST", token)
            roles = answer.read(OcpiCredentials).roles
            async with transaction(self._pool) as db:
                await storage.store_link(db, link, self._services.clock.now())
                await storage.keep_only_key(db, link.peer.id, fingerprint)
                await storage.store_parties(db, link, roles)
        except Exception:
            await self._withdraw(fingerprint)
            if answer:  # the peer takes us for registered
                with contextlib.suppress(CallFailed):
                    await self._call(link, "DELETE")
            raise
        storage.announce_change(self._services)

    async def renew(self, link: Link) -> None:
        """Replace both tokens. If no answer comes, the peer may have taken our new one, so we then accept both."""
        services, link, token = self._services, await discover(self._client, link), new_key()
        fingerprint = await self._expect(link, token)
        try:
            link, answer = await self._exchange(link, "PUT", token)
            async with transaction(self._pool) as db:
                await storage.store_link(db, link, services.clock.now())
        except CallFailed as error:
            if error.ocpi_status or error.is_about_content or error.is_about_token:  # it has plainly refused
                await self._withdraw(fingerprint)
            raise
        finally:
            await self._pool.execute("update peer_keys set used = false where fingerprint = $1", fingerprint)
        await peer_with_key(self._pool, services.hasher, token, services.clock.now())  # a first use ends the old one
        try:
            async with transaction(self._pool) as db:  # by itself, since the tokens hold even if a party is refused
                await storage.store_parties(db, link, answer.read(OcpiCredentials).roles)
        except (CallFailed, Conflict) as error:
            raise Conflict("ocpi-parties-not-renewed", reason=error) from None
        finally:
            storage.announce_change(services)

    async def unregister(self, link: Link, *, anyway: bool) -> None:
        """Tell the peer, and end the link. With `anyway`, it ends even if the peer cannot be told."""
        try:
            await self._call(link, "DELETE")
        except CallFailed as error:
            has_forgotten_us = error.is_about_token or error.status == HTTPStatus.METHOD_NOT_ALLOWED
            if not (anyway or has_forgotten_us):
                raise
        async with transaction(self._pool) as db:
            await storage.end_link(db, link.peer.id)
        storage.announce_change(self._services)

    async def _expect(self, link: Link, token: str) -> bytes:
        """Accept a token, and return its fingerprint. It counts as used, or the call back would end the old one."""
        require_secure_own_url(self._services.addresses.versions_url)
        fingerprint = self._services.hasher.fingerprint(token.encode())
        async with transaction(self._pool) as db:
            await accept_key(db, self._services.hasher, link.peer.id, token)
            await db.execute("update peer_keys set used = true where fingerprint = $1", fingerprint)
        return fingerprint

    async def _withdraw(self, fingerprint: bytes) -> None:
        await self._pool.execute("delete from peer_keys where fingerprint = $1", fingerprint)

    async def _exchange(self, link: Link, method: str, token: str) -> tuple[Link, Answer]:
        answer = await self._call(link, method, await storage.our_credentials(self._services, token))
        theirs = answer.read(PlatformAccess)
        url = theirs.url if link.allows(theirs.url) else link.peer.url
        peer = replace(link.peer, url=url, send_key=self._services.vault.encrypt(theirs.token))
        return replace(link, peer=peer, plain_token=answer.plain_token), answer

    async def _call(self, link: Link, method: str, body: OcpiCredentials | None = None) -> Answer:
        url = link.endpoints[CREDENTIALS]
        return await self._client.call(link, method, url, body, routed=False, seconds=_EXCHANGE_SECONDS)
