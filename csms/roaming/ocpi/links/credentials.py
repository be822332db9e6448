"""The credentials module: a peer registers with us, renews its tokens, or unregisters."""

from dataclasses import replace
from datetime import datetime
from http import HTTPStatus

from csms.accounts.peer_keys import accept_key, new_key
from csms.accounts.peers import Peer
from csms.common import logs
from csms.common.errors import Conflict
from csms.db.pool import Connection, Db, transaction
from csms.roaming.hosts import require_secure_own_url
from csms.roaming.ocpi.links import storage
from csms.roaming.ocpi.links.discovery import Incompatible, discover
from csms.roaming.ocpi.objects.credentials import OcpiCredentials
from csms.roaming.ocpi.transport.client import CallFailed, OcpiClient
from csms.roaming.ocpi.transport.envelope import Status
from csms.roaming.ocpi.transport.server import Interface, OcpiCall, OcpiError, Route, unauthorized
from csms.services import Services


async def invite(db: Db, services: Services, peer: Peer, expires_at: datetime) -> str:
    """Return a new token A, and withdraw any earlier one. A link that the peer has goes on until it is used."""
    await storage.require_own_party(db)
    require_secure_own_url(services.addresses.versions_url)
    earlier = "select invitation from ocpi_links where peer_id = $1"
    await db.execute(f"delete from peer_keys where fingerprint = ({earlier})", peer.id)
    await accept_key(db, services.hasher, peer.id, token := new_key(), expires_at)
    fingerprint = services.hasher.fingerprint(token.encode())
    await db.execute("update ocpi_links set invitation = $2 where peer_id = $1", peer.id, fingerprint)
    return token


class CredentialsModule:
    """Our side of the credentials module."""

    def __init__(self, services: Services, client: OcpiClient) -> None:
        self._services, self._client = services, client

    def interface(self) -> Interface:
        """Return its routes."""
        handlers = {"GET": self._get, "POST": self._register, "PUT": self._renew, "DELETE": self._unregister}
        return Interface("credentials", "SENDER", [Route(method, "", each) for method, each in handlers.items()])

    async def _get(self, call: OcpiCall) -> OcpiCredentials:
        return await self._ours(call.token)

    async def _register(self, call: OcpiCall) -> OcpiCredentials:
        if not call.is_invited:
            raise _not_allowed("ocpi-already-registered")
        return await self._exchange(call)

    async def _renew(self, call: OcpiCall) -> OcpiCredentials:
        _require_registered(call)
        return await self._exchange(call)

    async def _unregister(self, call: OcpiCall) -> None:
        _require_registered(call)
        async with transaction(self._services.pool) as db:
            await storage.end_link(db, call.link.peer.id)
        logs.warning("a peer has unregistered", peer=call.link.peer.provider_id)
        storage.announce_change(self._services)

    async def _exchange(self, call: OcpiCall) -> OcpiCredentials:
        """Call the peer back with its new token, and only then store anything."""
        services, theirs, ours = self._services, await call.body(OcpiCredentials), await self._ours(new_key())
        peer = replace(call.link.peer, url=theirs.url, send_key=services.vault.encrypt(theirs.token))
        try:
            link = await discover(self._client, replace(call.link, peer=peer), call.correlation_id)
            async with transaction(services.pool) as db:
                await self._accept_token(db, call, ours.token)
                await storage.store_link(db, link, services.clock.now())
                await storage.store_parties(db, link, theirs.roles)
        except CallFailed as error:
            status = isinstance(error, Incompatible) and error.ocpi_status
            raise OcpiError(Status(status or Status.UNUSABLE_CLIENT_API), error.message) from None
        except Conflict as error:
            raise OcpiError(Status.INVALID_PARAMETERS, error.message) from None
        logs.info("a peer has given new keys", peer=peer.provider_id)
        storage.announce_change(services)
        return ours

    async def _accept_token(self, db: Connection, call: OcpiCall, token: str) -> None:
        """Accept the peer's next token. In a renewal the old one holds until then, as our answer may be lost."""
        hasher, peer_id = self._services.hasher, call.link.peer.id
        await db.execute("select from ocpi_links where peer_id = $1 for update", peer_id)
        sent = hasher.fingerprint(call.token.encode())
        if not await db.fetchval("select true from peer_keys where fingerprint = $1", sent):  # during our call back
            raise unauthorized()
        never_used = "peer_id = $1 and not used and expires_at is null"  # their answers were lost
        await db.execute(f"delete from peer_keys where {never_used}", peer_id)
        await accept_key(db, hasher, peer_id, token)
        if call.is_invited:
            await storage.keep_only_key(db, peer_id, hasher.fingerprint(token.encode()))

    async def _ours(self, token: str) -> OcpiCredentials:
        try:
            return await storage.our_credentials(self._services, token)
        except Conflict as error:
            raise OcpiError(Status.SERVER_ERROR, error.message) from None


def _require_registered(call: OcpiCall) -> None:
    if call.is_invited or not call.link.registered:
        raise _not_allowed("ocpi-not-yet-registered")


def _not_allowed(code: str) -> OcpiError:
    return OcpiError(Status.CLIENT_ERROR, code, http=HTTPStatus.METHOD_NOT_ALLOWED)
