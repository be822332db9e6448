"""`csms peer`."""

from typing import Annotated

from pydantic import AfterValidator, Field, SecretStr

from csms.accounts.ledger import PeerBalance, peer_balances
from csms.accounts.peers import Peer, all_peers, find_peer, peer_with_id
from csms.errors import Conflict, Invalid
from csms.hashing import STRONG_LENGTH
from csms.operations.context import Context
from csms.operations.declare import Input, Nothing, Output, Removed, operation
from csms.operations.fields import Name, Text
from csms.operations.keys import Role
from csms.store.database import unless_in_use, unless_taken
from ispcp import secure_url, valid_provider_id


def _fits_a_header(key: SecretStr) -> SecretStr:
    text = key.get_secret_value()
    if not STRONG_LENGTH <= len(text) <= 255 or not all("!" <= character <= "~" for character in text):
        raise ValueError(f"use {STRONG_LENGTH} to 255 ASCII characters without spaces, as from: openssl rand -hex 24")
    return key


PeerKey = Annotated[SecretStr, AfterValidator(_fits_a_header)]
PeerUrl = Annotated[Text, AfterValidator(secure_url)]


class OnePeer(Input):
    id: Annotated[str, AfterValidator(valid_provider_id)] = Field(description="The peer's provider id.")


class PeerOptions(OnePeer):
    trust_priority: bool | None = Field(None, description="Honour the emergency levels that it gives its drivers.")
    card_prefix: list[Name] | None = Field(
        None, max_length=100, description="Ask it about unknown plain card numbers that begin so. May be repeated."
    )


class NewPeer(PeerOptions):
    url: PeerUrl = Field(description="Its ISPCP address.")
    send_key: PeerKey = Field(description="The key that we send to it.")
    accept_key: PeerKey = Field(description="The key that it sends to us.")


class PeerChanges(PeerOptions):
    url: PeerUrl | None = Field(None, description="Its new ISPCP address. Cards with the old one keep working.")
    send_key: PeerKey | None = Field(None, description="The key that we send to it.")
    accept_key: PeerKey | None = Field(None, description="The key that it sends to us.")
    no_card_prefix: bool = Field(False, description="Stop asking it about plain card numbers.")


class PeerView(Output):
    id: str
    url: str
    trust_priority: bool
    card_prefixes: list[str]


@operation(
    "peer add",
    "POST /peers",
    Role.ADMIN,
    arguments=["id"],
    example='BETA --url https://beta.example/ispcp/ --send-key "$TO_BETA" --accept-key "$FROM_BETA"',
)
async def add_peer(ctx: Context, new: NewPeer) -> PeerView:
    """Add a provider to roam with. It adds us likewise, with the two keys swapped."""
    if new.id.lower() == ctx.services.provider_id.lower():
        raise Conflict(f"{new.id} is our own provider id")
    with unless_taken(f"there is already a peer {new.id}"):
        peer_id = await ctx.db.fetchval(
            """insert into peers (provider_id, send_key, trust_priority, card_prefixes) values ($1, '', false, '{}')
               returning id""",
            new.id,
        )
    return await _apply(ctx, peer_id, PeerChanges(**dict(new)))


@operation("peer list", "GET /peers", Role.VIEWER)
async def list_peers(ctx: Context, _: Nothing) -> list[PeerView]:
    """List the peers."""
    return [_view(peer) for peer in await all_peers(ctx.db)]


@operation("peer show", "GET /peers/{id}", Role.VIEWER, example="BETA")
async def show_peer(ctx: Context, one: OnePeer) -> PeerView:
    """Show a peer."""
    return _view(await find_peer(ctx.db, one.id))


@operation("peer set", "PATCH /peers/{id}", Role.ADMIN, example="BETA --trust-priority")
async def set_peer(ctx: Context, changes: PeerChanges) -> PeerView:
    """Change a peer."""
    return await _apply(ctx, (await find_peer(ctx.db, changes.id)).id, changes)


@operation("peer remove", "DELETE /peers/{id}", Role.ADMIN, example="BETA")
async def remove_peer(ctx: Context, one: OnePeer) -> Removed:
    """Remove a peer that we have never roamed with."""
    with unless_in_use(f"we have roamed with {one.id}, so it stays on record"):
        await ctx.db.execute("delete from peers where id = $1", (await find_peer(ctx.db, one.id)).id)
    return Removed(removed=one.id)


@operation("peer balance", "GET /peers/{id}/balance", Role.VIEWER, example="BETA")
async def show_balance(ctx: Context, one: OnePeer) -> list[PeerBalance]:
    """Show what a peer owes us and what we owe it, for each currency."""
    return await peer_balances(ctx.db, (await find_peer(ctx.db, one.id)).id)


async def _apply(ctx: Context, peer_id: int, changes: PeerChanges) -> PeerView:
    await ctx.db.execute(
        """update peers set send_key = coalesce($2, send_key), trust_priority = coalesce($3, trust_priority),
                            card_prefixes = coalesce($4, card_prefixes)
           where id = $1""",
        peer_id,
        changes.send_key.get_secret_value() if changes.send_key else None,
        changes.trust_priority,
        [] if changes.no_card_prefix else changes.card_prefix,
    )
    if changes.url:
        await _move_to(ctx, peer_id, changes.url)
    if changes.accept_key:
        if changes.accept_key == changes.send_key:
            raise Invalid("must differ from the key that we send", field="accept_key")
        fingerprint = ctx.services.hasher.fingerprint(changes.accept_key.get_secret_value().encode())
        await ctx.db.execute("delete from peer_keys where peer_id = $1", peer_id)
        with unless_taken("another peer sends that key, and the key alone tells peers apart"):
            await ctx.db.execute("insert into peer_keys (fingerprint, peer_id) values ($1, $2)", fingerprint, peer_id)
    return _view(await peer_with_id(ctx.db, peer_id))


async def _move_to(ctx: Context, peer_id: int, url: str) -> None:
    if url == ctx.services.addresses.ispcp_url:
        raise Conflict(f"{url} is our own address")
    await ctx.db.execute("delete from peer_urls where peer_id = $1 and url = $2", peer_id, url)
    await ctx.db.execute("update peer_urls set current = false where peer_id = $1", peer_id)
    with unless_taken(f"{url} belongs to another peer"):
        await ctx.db.execute("insert into peer_urls (url, peer_id, current) values ($1, $2, true)", url, peer_id)


def _view(peer: Peer) -> PeerView:
    return PeerView(
        id=peer.provider_id, url=peer.url, trust_priority=peer.trust_priority, card_prefixes=peer.card_prefixes
    )
