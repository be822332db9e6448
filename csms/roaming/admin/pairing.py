"""`csms peer invite`, `join` and `rotate`."""

import base64
import contextlib
from dataclasses import replace
from datetime import datetime, timedelta
from http import HTTPStatus
from typing import Annotated

from pydantic import BaseModel, Field, SecretStr

from csms.accounts.peer_keys import accept_key, new_key
from csms.accounts.peers import Peer, find_peer, peer_with_id, peers_named
from csms.common.errors import Conflict, Invalid, Unavailable
from csms.db.pool import transaction, unless_in_use
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.principal import Role
from csms.roaming.admin.check import LinkCheck, check_link
from csms.roaming.admin.peer_fields import OnePeer, PeerUrl, ProviderId, insert_peer, set_peer_url
from csms.roaming.ispcp.client import IspcpClient
from csms.roaming.ispcp.credentials import exchange_keys
from ispcp import PeerError, secure_url
from ispcp.values import Key

_PREFIX, _VALIDITY = "ispcp-invitation:", timedelta(days=7)


class _Content(BaseModel):
    sp: ProviderId
    srv: PeerUrl
    to: ProviderId
    key: Key


class Invitee(OnePeer):
    url: PeerUrl = Field(description="Its ISPCP address, as its `csms provider show` gives it.")


class Invitation(Output):
    peer: str
    invitation: str = Field(description="A secret, which is shown only now.")
    expires_at: datetime


class Joining(Input):
    invitation: Annotated[SecretStr, Field(max_length=2000)] = Field(description="From the peer's csms peer invite.")


@operation(
    "peer invite",
    "POST /peer-invitations",
    Role.ADMIN,
    arguments=["id"],
    example="BETA --url https://beta.example/ispcp/",
)
async def invite(ctx: Context, new: Invitee) -> Invitation:
    """Make an invitation that a provider takes to `csms peer join`, once and within 7 days. It also mends lost keys."""
    try:
        url = secure_url(ctx.services.addresses.ispcp_url)
    except ValueError:
        raise Conflict("peers must reach us by https; give that address to csms serve as --public-url") from None
    if known := await peers_named(ctx.db, new.id):
        await set_peer_url(ctx, peer_id := known[0].id, new.url)
        await ctx.db.execute("delete from peer_keys where peer_id = $1 and expires_at is not null", peer_id)
    else:
        peer_id = await insert_peer(ctx, new.id, new.url, "invited")
    content = _Content(sp=ctx.services.provider_id, srv=url, to=new.id, key=new_key())
    await accept_key(ctx.db, ctx.services.hasher, peer_id, content.key, ctx.now + _VALIDITY)
    text = base64.urlsafe_b64encode(content.model_dump_json().encode()).decode().rstrip("=")
    return Invitation(peer=new.id, invitation=_PREFIX + text, expires_at=ctx.now + _VALIDITY)


@operation(
    "peer join",
    "POST /peer-joinings",
    Role.ADMIN,
    arguments=["invitation"],
    example='"$INVITATION"',
    calls_external=True,
)
async def join(ctx: Context, given: Joining) -> LinkCheck:
    """Take up a provider's invitation, and check the new link."""
    content, pool = _read(given.invitation.get_secret_value()), ctx.services.pool
    if content.to.lower() != ctx.services.provider_id.lower():
        raise Conflict(f"this invitation is for {content.to}, and we are {ctx.services.provider_id}")
    known = await peers_named(pool, content.sp)
    if known and known[0].url != content.srv:
        raise Conflict(f"we know {content.sp} at {known[0].url}, not {content.srv}; see csms peer set --url")
    async with transaction(pool) as db:
        peer_id = known[0].id if known else await insert_peer(replace(ctx, db=db), content.sp, content.srv, "invited")
    try:
        return await _renew(
            ctx, replace(await peer_with_id(pool, peer_id), send_key=ctx.services.vault.encrypt(content.key))
        )
    except PeerError as error:
        if not known:
            with contextlib.suppress(Conflict), unless_in_use(""):
                await pool.execute("delete from peers where id = $1", peer_id)
        spent = error.status == HTTPStatus.UNAUTHORIZED
        raise Unavailable("the invitation has been used, withdrawn or has expired" if spent else str(error)) from None


@operation("peer rotate", "POST /peers/{id}/rotate", Role.ADMIN, example="BETA", calls_external=True)
async def rotate(ctx: Context, one: OnePeer) -> LinkCheck:
    """Replace both keys of a link, with no message refused meanwhile."""
    peer = await find_peer(ctx.db, one.id)
    if peer.state == "invited":
        raise Conflict(f"{one.id} has not joined yet")
    try:
        return await _renew(ctx, peer)
    except PeerError as error:
        raise Unavailable(f"{error}; the old keys still hold") from None


async def _renew(ctx: Context, peer: Peer) -> LinkCheck:
    """The check uses both new keys, which ends the old ones."""
    await exchange_keys(ctx.services, ctx.part(IspcpClient), peer)
    return await check_link(ctx, await peer_with_id(ctx.db, peer.id))


def _read(invitation: str) -> _Content:
    """An email may have broken it into lines."""
    text = "".join(invitation.split()).removeprefix(_PREFIX)
    try:
        return _Content.model_validate_json(base64.urlsafe_b64decode(text + "=="))
    except ValueError:
        raise Invalid(f"is not whole; copy all of it, from {_PREFIX} on", field="invitation") from None
