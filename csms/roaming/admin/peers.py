"""`csms peer`: adding, changing and removing the providers that we roam with."""

from csms.accounts.ledger import PeerBalance, peer_balances
from csms.accounts.peer_keys import accept_key
from csms.accounts.peers import PeerState, find_peer, peer_with_id
from csms.common.errors import Conflict, Invalid
from csms.common.messages import Message
from csms.db.pool import unless_in_use
from csms.fleet.topics import FLEET_CHANGED
from csms.operations.declare import Context, NoInput, Removed, Role, operation
from csms.roaming.admin import peer_fields
from csms.roaming.admin.peer_fields import NewPeer, OnePeer, PeerChanges, PeerTerms, PeerView, peer_views
from csms.tariffs.seller import PROVIDER, seller_of


@operation(
    "peer add",
    "POST /peers",
    Role.ADMIN,
    arguments=["id"],
    example='BETA --url https://beta.example/ispcp/ --send-key "$TO_BETA" --accept-key "$FROM_BETA"',
)
async def add_peer(ctx: Context, new: NewPeer) -> PeerView:
    """Add an ISPCP provider to roam with, using two keys that you have agreed on.

    It adds us in the same way, with the two keys swapped. `csms peer invite` needs no typed keys.
    """
    return await _apply(ctx, await peer_fields.insert_peer(ctx, new.id, new.url, "active"), PeerChanges(**dict(new)))


@operation(
    "peer list",
    "GET /peers",
    Role.VIEWER,
    columns=["id", "protocol", "state", "url", "parties", "legal_name", "invoicing"],
)
async def list_peers(ctx: Context, _: NoInput) -> list[PeerView]:
    """List the providers that we roam with."""
    return await peer_views(ctx.db, None)


@operation("peer show", "GET /peers/{id}", Role.VIEWER, example="BETA")
async def show_peer(ctx: Context, one: OnePeer) -> PeerView:
    """Show a peer's address and settings."""
    return (await peer_views(ctx.db, (await find_peer(ctx.db, one.id)).id))[0]


@operation("peer set", "PATCH /peers/{id}", Role.ADMIN, example="BETA --invoicing monthly --credit-limit 500")
async def set_peer(ctx: Context, changes: PeerChanges) -> PeerView:
    """Change a peer's settings. An empty value removes a setting. Limits count for each currency separately."""
    return await _apply(ctx, (await find_peer(ctx.db, changes.id)).id, changes)


@operation("peer suspend", "POST /peers/{id}/suspend", Role.ADMIN, example="BETA")
async def suspend_peer(ctx: Context, one: OnePeer) -> PeerView:
    """Stop roaming with a peer: refuse its drivers here, and ours there.

    Cars that are charging finish, and invoices and payments still go through.
    """
    return await _set_state(ctx, one.id, "suspended")


@operation("peer resume", "POST /peers/{id}/resume", Role.ADMIN, example="BETA")
async def resume_peer(ctx: Context, one: OnePeer) -> PeerView:
    """Roam with a suspended peer again."""
    return await _set_state(ctx, one.id, "active")


@operation("peer remove", "DELETE /peers/{id}", Role.ADMIN, example="BETA")
async def remove_peer(ctx: Context, one: OnePeer) -> Removed:
    """Remove a peer that we have never roamed with."""
    with unless_in_use(Message("peer-has-history", peer=one.id)):
        await ctx.db.execute("delete from peers where id = $1", (await find_peer(ctx.db, one.id)).id)
    ctx.publish_after_commit(FLEET_CHANGED, None)
    return Removed(removed=one.id)


@operation("peer balance", "GET /peers/{id}/balance", Role.VIEWER, example="BETA")
async def show_balance(ctx: Context, one: OnePeer) -> list[PeerBalance]:
    """Show what a peer owes us and what we owe it, for each currency."""
    return await peer_balances(ctx.db, (await find_peer(ctx.db, one.id)).id)


async def _set_state(ctx: Context, provider_id: str, state: PeerState) -> PeerView:
    peer = await find_peer(ctx.db, provider_id)
    if peer.state in ("invited", "unregistered"):
        raise Conflict("peer-only-invited" if peer.state == "invited" else "peer-not-registered", peer=provider_id)
    await ctx.db.execute("update peers set state = $2 where id = $1", peer.id, state)
    ctx.publish_after_commit(FLEET_CHANGED, None)  # who may charge has changed
    return (await peer_views(ctx.db, peer.id))[0]


async def _apply(ctx: Context, peer_id: int, changes: PeerChanges) -> PeerView:
    peer = await peer_with_id(ctx.db, peer_id)
    for field, protocol in peer_fields.ONLY_FOR.items():
        if getattr(changes, field):
            peer_fields.require_protocol(peer, protocol, field)
    columns = {name: value for name in PeerTerms.model_fields if (value := getattr(changes, name)) is not None}
    if changes.card_prefix is not None:
        columns["card_prefixes"] = changes.card_prefix
    if changes.send_key:
        columns["send_key"] = ctx.services.vault.encrypt(changes.send_key.get_secret_value())
    for column, value in columns.items():
        await ctx.db.execute(f"update peers set {column} = $2 where id = $1", peer_id, None if value == "" else value)
    if changes.url or changes.allowed_host is not None:
        await peer_fields.set_address(ctx, peer_id, peer.protocol, changes.url or peer.url, changes.allowed_host)
    if changes.no_overlap:
        if not changes.accept_key:
            raise Invalid("no-overlap-needs-key", field="no_overlap")
        await ctx.db.execute("delete from peer_keys where peer_id = $1", peer_id)
    if changes.accept_key:
        if changes.accept_key == changes.send_key:
            raise Invalid("peer-keys-equal", field="accept_key")
        await accept_key(ctx.db, ctx.services.hasher, peer_id, changes.accept_key.get_secret_value())
        if changes.send_key:
            await ctx.db.execute("update peers set state = 'active' where id = $1 and state = 'invited'", peer_id)
    ctx.publish_after_commit(FLEET_CHANGED, None)
    (view,) = await peer_views(ctx.db, peer_id)
    if view.reverse_charge and not (view.vat_id and (await seller_of(ctx.db, PROVIDER)).vat_id):
        raise Conflict("reverse-charge-needs-vat-ids", field="reverse_charge")
    return view
