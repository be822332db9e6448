"""`csms peer join`: taking up an ISPCP invitation."""

import contextlib
from dataclasses import replace
from http import HTTPStatus
from typing import Annotated

from pydantic import Field, SecretStr

from csms.accounts.peers import peer_with_id, peers_named
from csms.common.errors import Conflict, Unavailable
from csms.common.messages import Message
from csms.db.pool import transaction, unless_in_use
from csms.operations.declare import Context, Input, Role, operation
from csms.roaming.admin.check import LinkCheck
from csms.roaming.admin.pairing import renew_keys
from csms.roaming.admin.peer_fields import insert_peer, require_protocol
from csms.roaming.ispcp.credentials import read_invitation
from csms.roaming.protocol import PeerUnavailable


class ReceivedInvitation(Input):
    """An invitation from another provider."""

    invitation: Annotated[SecretStr, Field(max_length=2000)] = Field(description="The text that the provider sent.")


@operation(
    "peer join",
    "POST /peer-joinings",
    Role.ADMIN,
    arguments=["invitation"],
    example='"$INVITATION"',
    calls_external=True,
)
async def join(ctx: Context, given: ReceivedInvitation) -> LinkCheck:
    """Accept another provider's invitation to roam, and check the new link."""
    content, pool = read_invitation(given.invitation.get_secret_value()), ctx.services.pool
    if content.to.lower() != ctx.services.provider_id.lower():
        raise Conflict("invitation-for-another", invited=content.to, us=ctx.services.provider_id)
    known = await peers_named(pool, content.sp)
    if known:
        require_protocol(known[0], "ispcp")
    if known and known[0].url != content.srv:
        raise Conflict("invitation-from-other-url", peer=content.sp, known=known[0].url, url=content.srv)
    async with transaction(pool) as db:
        peer_id = known[0].id if known else await insert_peer(replace(ctx, db=db), content.sp, content.srv, "invited")
    peer = replace(await peer_with_id(pool, peer_id), send_key=ctx.services.vault.encrypt(content.key))
    try:
        return await renew_keys(ctx, peer)
    except PeerUnavailable as error:
        if not known:
            with contextlib.suppress(Conflict), unless_in_use(Message("peer-has-history", peer=content.sp)):
                await pool.execute("delete from peers where id = $1", peer_id)
        if error.status == HTTPStatus.UNAUTHORIZED:
            raise Unavailable("invitation-used-up") from None
        raise
