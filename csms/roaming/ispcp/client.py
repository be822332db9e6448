"""Calling a peer with the `ispcp` library, and converting between its messages and billing's values."""

import contextlib
from collections.abc import Iterator
from http import HTTPStatus
from typing import Any, TypeVar

import aiohttp
from pydantic import BaseModel

import ispcp
from csms.accounts.peers import Peer
from csms.common.messages import Message
from csms.db.secrets.vault import KeyLost
from csms.roaming.protocol import PeerUnavailable
from csms.services import Services
from ispcp.client import CallFailed

_T = TypeVar("_T", bound=BaseModel)
_FAULTS = {
    "http-status": "peer-http-status",
    "timeout": "peer-timeout",
    "not-http": "peer-not-http",
    "not-listening": "peer-not-listening",
    "unreachable": "peer-unreachable",
    "invalid-reply": "peer-invalid-reply",
}


def convert(source: BaseModel, kind: type[_T], **more: object) -> _T:
    """Turn one of billing's values into the ISPCP message with the same fields, or the reverse."""
    return kind.model_validate(source.model_dump(exclude_unset=True) | more)


class IspcpClient:
    """Makes the library's clients, each with a peer's address and our key for it."""

    def __init__(self, services: Services, http: aiohttp.ClientSession) -> None:
        self.services, self._http = services, http
        self.us = ispcp.Sender(srv=services.addresses.ispcp_url, name=services.provider_id)

    @contextlib.contextmanager
    def to(self, peer: Peer) -> Iterator[ispcp.Client]:
        """Give a client for a peer. Within the block, the library's errors become `PeerUnavailable`."""
        try:
            yield ispcp.Client(self._http, url=peer.url, key=self.services.vault.decrypt(peer.send_key), sender=self.us)
        except KeyLost as loss:
            raise PeerUnavailable("peer-key-unreadable", peer=peer.provider_id, reason=loss) from None
        except CallFailed as error:
            reason = Message(_FAULTS[error.fault], url=error.url, detail=error.detail)
            raise PeerUnavailable(reason, status=error.status) from None

    async def bills(self, peer: Peer, **fields: Any) -> ispcp.BillReply:
        """Send a `bill-req`."""
        with self.to(peer) as client:
            return await client.bills(ispcp.BillRequest(**fields))

    async def link(self, peer: Peer, **fields: Any) -> ispcp.LinkReply | None:
        """Send a `link-req`. Return None if the peer does not have this optional message."""
        with self.to(peer) as client:
            try:
                return await client.link(ispcp.LinkRequest(**fields))
            except ispcp.PeerError as error:
                if error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.METHOD_NOT_ALLOWED, HTTPStatus.NOT_IMPLEMENTED):
                    return None
                raise
