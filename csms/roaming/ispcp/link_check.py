"""Trying a link with `link-req`, and saying what is wrong with it."""

import contextlib
from collections.abc import Iterator
from datetime import datetime, timedelta
from http import HTTPStatus

from csms.accounts.peers import Peer
from csms.common.messages import Message
from csms.common.values import normalised_url
from csms.roaming.ispcp.client import IspcpClient
from csms.roaming.ispcp.credentials import our_details, store_details
from csms.roaming.protocol import LinkFindings, PeerUnavailable
from ispcp import LinkReply, Sender

_MAX_CLOCK_DIFFERENCE = timedelta(minutes=2)


async def try_link(client: IspcpClient, peer: Peer) -> LinkFindings:
    """Call a peer, and have it call us back."""
    services = client.services
    try:
        reply = await client.link(peer, call_back=True, **await our_details(services.pool, services))
        if reply is None:
            await client.bills(peer, billids=[])
            return LinkFindings([], [Message("link-not-tried-back", peer=peer.provider_id)])
    except PeerUnavailable as error:
        return LinkFindings([_why_unreachable(peer, error)], [])
    await store_details(services.pool, peer, reply)
    return LinkFindings([*_problems_in(reply, peer, client.us, services.clock.now())], [])


def _why_unreachable(peer: Peer, error: PeerUnavailable) -> Message:
    if error.status == HTTPStatus.UNAUTHORIZED:
        return Message("link-our-key-unknown", peer=peer.provider_id)
    if error.status and error.status < HTTPStatus.INTERNAL_SERVER_ERROR:
        return Message("link-no-ispcp-service", reason=error)
    return Message("link-unreachable", peer=peer.provider_id, reason=error)


def _problems_in(reply: LinkReply, peer: Peer, us: Sender, now: datetime) -> Iterator[Message]:
    name = peer.provider_id
    if fault := reply.call_back_fault:
        if reply.call_back_status == HTTPStatus.UNAUTHORIZED:
            yield Message("link-its-key-unknown", peer=name)
        else:
            yield Message("link-no-call-back", peer=name, fault=fault)
    if _normalised(reply.you.srv) != us.srv:
        yield Message("link-our-url-differs", peer=name, known=reply.you.srv, actual=us.srv)
    if _normalised(reply.me.srv) != peer.url:
        yield Message("link-its-url-differs", peer=name, known=peer.url, actual=reply.me.srv)
    for known, actual in ((reply.you.name, us.name), (name, reply.me.name)):
        if known.lower() != actual.lower():
            yield Message("link-provider-id-differs", known=known, actual=actual)
    if (apart := abs(reply.time - now)) > _MAX_CLOCK_DIFFERENCE:
        yield Message("link-clocks-differ", minutes=round(apart.total_seconds() / 60))
    if reply.suspended:
        yield Message("link-suspended-by-peer", peer=name)


def _normalised(url: str) -> str:
    with contextlib.suppress(ValueError):
        return normalised_url(url)
    return url
