"""`csms peer invite` and `rotate`: getting keys to a peer without typing them."""

from datetime import datetime, timedelta

from pydantic import Field

from csms.accounts.peers import Peer, find_peer, peer_with_id, peers_named
from csms.common.errors import Conflict, Unavailable
from csms.operations.declare import Context, Output, Role, operation
from csms.roaming.admin.check import LinkCheck, check_link
from csms.roaming.admin.peer_fields import (
    AllowedHosts,
    OnePeer,
    PeerUrl,
    ProtocolName,
    hosts_of,
    insert_peer,
    require_protocol,
    set_address,
)
from csms.roaming.protocol import PeerUnavailable
from csms.roaming.registry import Protocols

_INVITATION_VALIDITY = timedelta(days=7)


class Invitee(AllowedHosts, OnePeer):
    """A provider to invite."""

    url: PeerUrl = Field(description="The provider's address for roaming. For ISPCP, it usually ends in /ispcp/.")
    protocol: ProtocolName | None = Field(
        None, description="Use ocpi for a network or a hub. By default, a new peer uses ispcp, as fairamp does."
    )


class Invitation(Output):
    """An invitation to pass on to the provider."""

    peer: str
    invitation: str = Field(description="A secret, which is shown only now.")
    expires_at: datetime
    versions_url: str | None = Field(None, description="For OCPI: our address.", exclude_if=lambda url: not url)
    token: str | None = Field(None, description="For OCPI: the secret, as token A.", exclude_if=lambda token: not token)


@operation(
    "peer invite",
    "POST /peer-invitations",
    Role.ADMIN,
    arguments=["id"],
    example="BETA --url https://beta.example/ispcp/",
)
async def invite(ctx: Context, new: Invitee) -> Invitation:
    """Invite another provider to roam with us.

    It joins or registers with the invitation, once and within 7 days. A new invitation also replaces lost keys.
    """
    if known := await peers_named(ctx.db, new.id):
        peer = known[0]
    else:
        peer = await peer_with_id(ctx.db, await insert_peer(ctx, new.id, new.url, "invited", new.protocol or "ispcp"))
    if new.protocol:
        require_protocol(peer, new.protocol, "protocol")
    if new.allowed_host:
        require_protocol(peer, "ocpi", "allowed_host")
    # Until it registers again, a link that works needs the address that it has.
    if peer.protocol == "ocpi" and peer.state in ("active", "suspended"):
        hosts = await hosts_of(ctx, peer.id, new.url, new.allowed_host)
        await set_address(ctx, peer.id, peer.protocol, peer.url, hosts)
    else:
        await set_address(ctx, peer.id, peer.protocol, new.url, new.allowed_host)
    peer, expires_at = await peer_with_id(ctx.db, peer.id), ctx.now + _INVITATION_VALIDITY
    secret = await ctx.part(Protocols).of(peer).invite(ctx.db, peer, expires_at)
    invitation = Invitation(peer=new.id, invitation=secret, expires_at=expires_at)
    if peer.protocol == "ocpi":
        invitation.versions_url, invitation.token = ctx.services.addresses.versions_url, secret
    return invitation


@operation("peer rotate", "POST /peers/{id}/rotate", Role.ADMIN, example="BETA", calls_external=True)
async def rotate(ctx: Context, one: OnePeer) -> LinkCheck:
    """Replace both keys of the link to a peer. Roaming goes on meanwhile."""
    peer = await find_peer(ctx.db, one.id)
    if peer.state in ("invited", "unregistered"):
        raise Conflict("peer-not-joined" if peer.state == "invited" else "peer-not-registered", peer=one.id)
    try:
        return await renew_keys(ctx, peer)
    except PeerUnavailable as error:
        # An OCPI peer may end our old token as it answers, so a lost answer can leave us without one.
        code = "keys-perhaps-rotated" if peer.protocol == "ocpi" else "keys-not-rotated"
        raise Unavailable(code, reason=error) from None


async def renew_keys(ctx: Context, peer: Peer) -> LinkCheck:
    """Exchange new keys with a peer, and check the link. The check uses both new keys, which ends the old ones."""
    await ctx.part(Protocols).of(peer).exchange_keys(peer)
    return await check_link(ctx, await peer_with_id(ctx.db, peer.id))
