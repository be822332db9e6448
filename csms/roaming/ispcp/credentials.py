"""`link-req`, from both ends: pairing, new keys, and a test of the link."""

from http import HTTPStatus

from csms.accounts.peer_keys import accept_key, new_key
from csms.accounts.peers import Peer
from csms.common import logs
from csms.common.errors import Conflict
from csms.common.text import printable
from csms.db.pool import Db
from csms.roaming.ispcp.client import IspcpClient
from csms.services import Services
from ispcp import BillRequest, LinkReply, LinkRequest, Party, PeerError, Problem, Sender

_NOT_SERVED = (HTTPStatus.NOT_FOUND, HTTPStatus.METHOD_NOT_ALLOWED, HTTPStatus.NOT_IMPLEMENTED)


async def answer_link(db: Db, services: Services, peer: Peer, request: LinkRequest, fault: str | None) -> LinkReply:
    if request.my_key and request.your_key:
        try:
            await accept_key(db, services.hasher, peer.id, request.my_key)
        except Conflict:
            raise Problem(400, "my_key cannot be used; make another") from None
        await _send_with(db, peer.id, services.vault.encrypt(request.your_key))
        logs.info("a peer has given new keys", peer=peer.provider_id)
    await _learn(db, peer, request)
    return LinkReply(
        me=Sender(srv=services.addresses.ispcp_url, name=services.provider_id),
        you=Sender(srv=peer.url, name=peer.provider_id),
        time=services.clock.now(),
        suspended=peer.state == "suspended",
        party=await _our_party(db),
        driver_page=_our_driver_page(services),
        call_back_fault=fault,
    )


async def call_back(peers: IspcpClient, peer: Peer) -> str | None:
    """Why we cannot reach it, if we cannot."""
    try:
        await peers.client(peer).bills(BillRequest(billids=[]))
    except PeerError as error:
        return str(error)[:1000]
    return None


async def try_link(services: Services, peers: IspcpClient, peer: Peer) -> LinkReply | None:
    """None from a peer that works but lacks `link-req`. Raises PeerError."""
    try:
        party, page = await _our_party(services.pool), _our_driver_page(services)
        request = LinkRequest(call_back=True, party=party, driver_page=page)
        reply = await peers.client(peer).link(request)
    except PeerError as error:
        if error.status not in _NOT_SERVED:
            raise
        await peers.client(peer).bills(BillRequest(billids=[]))
        return None
    await _learn(services.pool, peer, reply)
    return reply


async def exchange_keys(services: Services, peers: IspcpClient, peer: Peer) -> None:
    """Raises PeerError. Each side takes the new key beside the old, so the link also survives a lost reply."""
    ours, theirs = new_key(), new_key()
    await accept_key(services.pool, services.hasher, peer.id, theirs)
    try:
        await peers.client(peer).link(LinkRequest(my_key=ours, your_key=theirs))
    except PeerError as error:
        if error.status in _NOT_SERVED:
            raise PeerError(f"{peer.url} takes no link-req; exchange keys by hand, with csms peer set") from None
        raise
    await _send_with(services.pool, peer.id, services.vault.encrypt(ours))


async def _send_with(db: Db, peer_id: int, encrypted_key: str) -> None:
    await db.execute(
        "update peers set send_key = $2, state = replace(state, 'invited', 'active') where id = $1",
        peer_id,
        encrypted_key,
    )


async def _our_party(db: Db) -> Party:
    (row,) = await db.fetch("select legal_name, address, vat_id from installation")
    return Party(**row)


def _our_driver_page(services: Services) -> str:
    return f"{services.addresses.public_url}me/charge"


async def _learn(db: Db, peer: Peer, said: LinkRequest | LinkReply) -> None:
    """Only what we lack. A peer cannot change whom our invoices name, or send its drivers beyond its own host."""
    origin = "/".join(peer.url.split("/")[:3]) + "/"
    page = said.driver_page if said.driver_page and said.driver_page.startswith(origin) else None
    for column, text in [*(said.party or ()), ("driver_page", page)]:
        if text:
            await db.execute(
                f"update peers set {column} = $2 where id = $1 and {column} is null", peer.id, printable(text)[:200]
            )
