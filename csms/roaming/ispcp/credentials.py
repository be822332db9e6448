"""Pairing: invitations, and the keys and details that two providers exchange in `link-req`."""

import base64
from datetime import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel

import ispcp
from csms.accounts.peer_keys import accept_key, new_key
from csms.accounts.peers import Peer
from csms.common import logs
from csms.common.errors import Conflict, Invalid
from csms.common.text import printable
from csms.common.values import secure_url
from csms.db.pool import Db
from csms.roaming.admin.peer_fields import PeerUrl, ProviderId
from csms.roaming.hosts import require_secure_own_url
from csms.roaming.ispcp.client import IspcpClient
from csms.roaming.protocol import PeerUnavailable
from csms.services import Services
from csms.tariffs.seller import PROVIDER, seller_of
from ispcp.values import Key

_PREFIX = "ispcp-invitation:"


class InvitationContent(BaseModel):
    """What an invitation holds: who sent it, whom it is for, and a key that is good for one `link-req`."""

    sp: ProviderId
    srv: Annotated[PeerUrl, AfterValidator(secure_url)]
    to: ProviderId
    key: Key


async def invite(db: Db, services: Services, peer: Peer, expires_at: datetime) -> str:
    """Return a new invitation for a peer, and withdraw any earlier one."""
    require_secure_own_url(url := services.addresses.ispcp_url)
    await db.execute("delete from peer_keys where peer_id = $1 and expires_at is not null", peer.id)
    content = InvitationContent(sp=services.provider_id, srv=url, to=peer.provider_id, key=new_key())
    await accept_key(db, services.hasher, peer.id, content.key, expires_at)
    return _PREFIX + base64.urlsafe_b64encode(content.model_dump_json().encode()).decode().rstrip("=")


def read_invitation(invitation: str) -> InvitationContent:
    """Decode an invitation, which an email may have broken into lines. It may come with the command before it."""
    text = "".join(invitation.split()).rpartition(_PREFIX)[2]
    try:
        return InvitationContent.model_validate_json(base64.urlsafe_b64decode(text + "=="))
    except ValueError:
        raise Invalid("invitation-not-whole", prefix=_PREFIX, field="invitation") from None


async def exchange_keys(client: IspcpClient, peer: Peer) -> None:
    """Give a peer two new keys. Each side takes the new key beside the old, so the link survives a lost reply."""
    services, ours, theirs = client.services, new_key(), new_key()
    await accept_key(services.pool, services.hasher, peer.id, theirs)
    if await client.link(peer, my_key=ours, your_key=theirs) is None:
        raise PeerUnavailable("peer-cannot-exchange-keys", url=peer.url)
    await _store_send_key(services.pool, peer.id, services.vault.encrypt(ours))


async def answer_link(
    db: Db, client: IspcpClient, peer: Peer, request: ispcp.LinkRequest, fault: PeerUnavailable | None
) -> ispcp.LinkReply:
    """Take the keys and details in a peer's `link-req`, and return our reply. `fault` is why we cannot call it back."""
    services = client.services
    if request.my_key and request.your_key:
        try:
            await accept_key(db, services.hasher, peer.id, request.my_key)
        except Conflict:
            raise ispcp.Problem(400, "my_key cannot be used; make another") from None
        await _store_send_key(db, peer.id, services.vault.encrypt(request.your_key))
        logs.info("a peer has given new keys", peer=peer.provider_id)
    await store_details(db, peer, request)
    you, suspended = ispcp.Sender(srv=peer.url, name=peer.provider_id), peer.state == "suspended"
    now, details = services.clock.now(), await our_details(db, services)
    if fault:
        details |= {"call_back_fault": str(fault)[:1000], "call_back_status": fault.status}
    return ispcp.LinkReply(me=client.us, you=you, time=now, suspended=suspended, **details)


async def our_details(db: Db, services: Services) -> dict[str, Any]:
    """Return the fields in which a `link-req` or its reply says who we are."""
    seller = await seller_of(db, PROVIDER)
    party = ispcp.Party(legal_name=seller.legal_name, address=seller.address, vat_id=seller.vat_id)
    return {"party": party, "driver_page": f"{services.addresses.public_url}me/charge"}


async def store_details(db: Db, peer: Peer, said: ispcp.LinkRequest | ispcp.LinkReply) -> None:
    """Store what a peer says of itself, but only what we lack.

    So it cannot change whom our invoices name. Nor can it have its drivers sent beyond its own host.
    """
    origin = "/".join(peer.url.split("/")[:3]) + "/"
    page = said.driver_page if said.driver_page and said.driver_page.startswith(origin) else None
    for column, text in [*(said.party or ()), ("driver_page", page)]:
        if text:
            update = f"update peers set {column} = $2 where id = $1 and {column} is null"
            await db.execute(update, peer.id, printable(text)[:200])


async def _store_send_key(db: Db, peer_id: int, encrypted_key: str) -> None:
    update = "update peers set send_key = $2, state = replace(state, 'invited', 'active') where id = $1"
    await db.execute(update, peer_id, encrypted_key)
