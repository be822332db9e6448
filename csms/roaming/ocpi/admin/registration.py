"""`csms peer register` and `unregister`: beginning and ending an OCPI link from our side."""

import contextlib
from dataclasses import replace
from typing import Annotated, cast

from pydantic import AfterValidator, Field, SecretStr

from csms.accounts.peers import Peer, find_peer, peer_with_id, peers_named
from csms.billing.roaming_sessions import STILL_CHARGING_SQL
from csms.common.errors import BadValue, Conflict, Unavailable
from csms.common.messages import Message
from csms.db.pool import transaction, unless_in_use
from csms.operations.declare import Context, Role, operation
from csms.roaming.admin.check import LinkCheck, check_link
from csms.roaming.admin.peer_fields import (
    AllowedHosts,
    OnePeer,
    PeerUrl,
    PeerView,
    hosts_of,
    insert_peer,
    peer_views,
    require_protocol,
)
from csms.roaming.ocpi.adapter import OcpiAdapter
from csms.roaming.ocpi.links.registration import Registration
from csms.roaming.ocpi.links.storage import require_own_party
from csms.roaming.ocpi.transport.client import CallFailed
from csms.roaming.ocpi.transport.links import link_of
from csms.roaming.registry import Protocols


def _fits_a_header(token: SecretStr) -> SecretStr:
    if not (text := token.get_secret_value().strip()) or not all("!" <= each <= "~" for each in text):
        raise BadValue("ocpi-bad-token")
    return SecretStr(text)


class ReceivedToken(AllowedHosts, OnePeer):
    """What an OCPI peer gives to those who may register with it."""

    versions_url: PeerUrl = Field(description="The address of its list of OCPI versions.")
    token: Annotated[SecretStr, Field(max_length=255), AfterValidator(_fits_a_header)] = Field(
        description="The token that it gave you, which OCPI calls token A."
    )


class Unregistering(OnePeer):
    """A peer whose link is to end."""

    anyway: bool = Field(False, description="End the link even if the peer does not answer, or has bills to come.")


@operation(
    "peer register",
    "POST /peer-registrations",
    Role.ADMIN,
    arguments=["id"],
    example='BETA --versions-url https://beta.example/ocpi/versions --token "$TOKEN_A"',
    calls_external=True,
)
async def register(ctx: Context, given: ReceivedToken) -> LinkCheck:
    """Register with an OCPI network or hub, and check the new link. A new token also replaces lost keys."""
    pool, url = ctx.services.pool, given.versions_url
    await require_own_party(pool)
    if known := await peers_named(pool, given.id):
        require_protocol(peer := known[0], "ocpi")
    else:
        async with transaction(pool) as db:
            peer = await peer_with_id(db, await insert_peer(replace(ctx, db=db), given.id, url, "invited", "ocpi"))
    invited = replace(peer, url=url, send_key=ctx.services.vault.encrypt(given.token.get_secret_value()))
    hosts = await hosts_of(ctx, peer.id, url, given.allowed_host)
    try:
        await _registration(ctx, peer).register(replace(await link_of(pool, invited), hosts=frozenset(hosts)))
    except Exception as error:
        if not known:
            with contextlib.suppress(Conflict), unless_in_use(Message("peer-has-history", peer=given.id)):
                await pool.execute("delete from peers where id = $1", peer.id)
        if isinstance(error, CallFailed) and error.is_about_token:
            raise Unavailable("ocpi-token-a-refused", peer=given.id, field="token") from None
        raise
    return await check_link(ctx, await peer_with_id(pool, peer.id))


@operation("peer unregister", "POST /peers/{id}/unregister", Role.ADMIN, example="BETA", calls_external=True)
async def unregister(ctx: Context, given: Unregistering) -> PeerView:
    """End the OCPI link with a peer. Its bills and what is owed stay, and you can register again."""
    require_protocol(peer := await find_peer(ctx.db, given.id), "ocpi")
    if not (link := await link_of(ctx.db, peer)).registered:
        raise Conflict("peer-not-registered", peer=peer.provider_id)
    unfinished = f"""select exists (select from sessions where peer_id = $1 and ended_at is null)
                         or exists (select from away_charges where peer_id = $1 and {STILL_CHARGING_SQL})
                         or exists (select from bills_to_invoice where peer_id = $1)
                         or exists (select from outbox where body->>'peer_id' = $1::text)"""
    if not given.anyway and await ctx.db.fetchval(unfinished, peer.id, ctx.now):
        raise Conflict("ocpi-bills-to-come", peer=peer.provider_id)
    try:
        await _registration(ctx, peer).unregister(link, anyway=given.anyway)
    except CallFailed as error:
        raise Unavailable("ocpi-not-unregistered", reason=error) from None
    return (await peer_views(ctx.db, peer.id))[0]


def _registration(ctx: Context, peer: Peer) -> Registration:
    return cast(OcpiAdapter, ctx.part(Protocols).of(peer)).registration
