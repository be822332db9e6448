"""`csms peer invite` and `rotate`: getting keys to a peer without typing them."""

import contextlib
import ipaddress
from datetime import datetime, timedelta
from urllib.parse import urlsplit

from pydantic import Field

from csms.accounts.peers import Peer, find_peer, peer_with_id, peers_named
from csms.common.errors import Conflict, Unavailable
from csms.common.messages import Message
from csms.common.values import is_loopback
from csms.operations.declare import Context, Output, Role, operation
from csms.roaming.admin.check import LinkCheck, check_link
from csms.roaming.admin.peer_fields import OnePeer, PeerUrl, insert_peer, set_peer_url
from csms.roaming.protocol import PeerUnavailable
from csms.roaming.registry import Protocols

_INVITATION_VALIDITY = timedelta(days=7)


class Invitee(OnePeer):
    """A provider to invite."""

    url: PeerUrl = Field(description="The provider's address for roaming, which usually ends in /ispcp/.")


class Invitation(Output):
    """An invitation to pass on to the provider."""

    peer: str
    invitation: str = Field(description="A secret, which is shown only now.")
    expires_at: datetime


@operation(
    "peer invite",
    "POST /peer-invitations",
    Role.ADMIN,
    arguments=["id"],
    example="BETA --url https://beta.example/ispcp/",
)
async def invite(ctx: Context, new: Invitee) -> Invitation:
    """Invite another provider to roam with us.

    It gives the invitation to `csms peer join`, once and within 7 days. A new invitation also replaces lost keys.
    """
    if known := await peers_named(ctx.db, new.id):
        await set_peer_url(ctx, peer_id := known[0].id, new.url)
    else:
        peer_id = await insert_peer(ctx, new.id, new.url, "invited")
    peer, expires_at = await peer_with_id(ctx.db, peer_id), ctx.now + _INVITATION_VALIDITY
    invitation = await ctx.part(Protocols).of(peer).invite(ctx.db, peer, expires_at)
    return Invitation(peer=new.id, invitation=invitation, expires_at=expires_at)


@operation("peer rotate", "POST /peers/{id}/rotate", Role.ADMIN, example="BETA", calls_external=True)
async def rotate(ctx: Context, one: OnePeer) -> LinkCheck:
    """Replace both keys of the link to a peer. Roaming goes on meanwhile."""
    peer = await find_peer(ctx.db, one.id)
    if peer.state == "invited":
        raise Conflict("peer-not-joined", peer=one.id)
    try:
        return await renew_keys(ctx, peer)
    except PeerUnavailable as error:
        raise Unavailable("keys-not-rotated", reason=error) from None


def why_out_of_reach(own_url: str) -> Message | None:
    """Return why other providers cannot reach us at our address, if the address itself shows it."""
    address = urlsplit(own_url)
    if is_loopback(address.hostname):
        return Message("own-url-loopback")
    if address.scheme != "https":
        return Message("own-url-not-https")
    with contextlib.suppress(ValueError):  # it is a name
        if not ipaddress.ip_address(address.hostname or "").is_global:
            return Message("own-url-private")
    return None


async def renew_keys(ctx: Context, peer: Peer) -> LinkCheck:
    """Exchange new keys with a peer, and check the link. The check uses both new keys, which ends the old ones."""
    await ctx.part(Protocols).of(peer).exchange_keys(peer)
    return await check_link(ctx, await peer_with_id(ctx.db, peer.id))
