"""Answering peers: aiohttp routes that check the key, the message and its `reqid`, and leave the rest to you."""

import asyncio
import hashlib
import json
import weakref
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any, Generic, NamedTuple, Protocol, TypeVar
from uuid import UUID

from aiohttp import web

from ispcp.messages import (
    AuthorizeReply,
    AuthorizeRequest,
    BillReply,
    BillRequest,
    LinkRequest,
    Message,
    PaymentNotice,
    PaymentRequest,
    Request,
    Sender,
    Verdict,
)
from ispcp.values import MAX_BYTES, first_fault, load_object

Peer = TypeVar("Peer")
Asked = TypeVar("Asked", bound=Request, covariant=True)


class Problem(Exception):
    """Raise it to answer with an HTTP error, such as 429 or 503. Such an answer is not final."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status

    def response(self) -> web.Response:
        return web.json_response(
            {"title": HTTPStatus(self.status).phrase, "status": self.status, "detail": str(self)},
            status=self.status,
            content_type="application/problem+json",
            headers={"WWW-Authenticate": "Bearer"} if self.status == 401 else None,
        )


class Answered(NamedTuple):
    digest: bytes
    reply: dict[str, Any]


@dataclass(frozen=True)
class Call(Generic[Peer, Asked]):
    peer: Peer
    request: Asked
    digest: bytes

    def answered(self, reply: Message) -> Answered:
        """What `Provider.recall` must return from now on. Store it in the transaction of the request's effect."""
        return Answered(self.digest, reply.wire())


class Provider(Protocol[Peer]):
    """Your side of the protocol. `Peer` is whatever you know a peer by.

    It may also have `async def link(self, call: Call[Peer, LinkRequest]) -> LinkReply`.
    """

    async def identify(self, key: str) -> Peer | None: ...
    async def recall(self, peer: Peer, reqid: UUID) -> Answered | None: ...
    async def authorize(self, call: Call[Peer, AuthorizeRequest]) -> AuthorizeReply: ...
    async def bills(self, call: Call[Peer, BillRequest]) -> BillReply: ...
    async def payment_requested(self, call: Call[Peer, PaymentRequest]) -> Verdict: ...
    async def payment_reported(self, call: Call[Peer, PaymentNotice]) -> Verdict: ...


def routes(provider: Provider[Any], prefix: str = "/ispcp/") -> list[web.RouteDef]:
    endpoints = [
        _Endpoint(provider, AuthorizeRequest, provider.authorize),
        _Endpoint(provider, BillRequest, provider.bills),
        _Endpoint(provider, PaymentRequest, provider.payment_requested),
        _Endpoint(provider, PaymentNotice, provider.payment_reported),
    ]
    if link := getattr(provider, "link", None):
        endpoints.append(_Endpoint(provider, LinkRequest, link))
    return [web.post(prefix + endpoint.request_type.name, endpoint.handle) for endpoint in endpoints]


class _Endpoint:
    def __init__(
        self, provider: Provider[Any], request_type: type[Request], answer: Callable[[Any], Awaitable[Message]]
    ) -> None:
        self._provider, self.request_type, self._answer = provider, request_type, answer
        self._locks: weakref.WeakValueDictionary[tuple[str, UUID], asyncio.Lock] = weakref.WeakValueDictionary()

    async def handle(self, http: web.Request) -> web.Response:
        try:
            scheme, _, key = http.headers.get("Authorization", "").partition(" ")
            peer = await self._provider.identify(key) if scheme.lower() == "bearer" and key.isascii() else None
            if peer is None:
                raise Problem(401, "the key is missing or unknown")
            call = await self._read(http, peer)
            reqid = call.request.reqid
            # A repeat that overtakes the first reply waits for it.
            async with self._locks.setdefault((key, reqid), asyncio.Lock()):
                answered = await self._provider.recall(peer, reqid) or call.answered(await self._answer(call))
            if answered.digest != call.digest:
                raise Problem(409, "this reqid was used for a different request")
        except Problem as problem:
            return problem.response()
        return web.json_response({"reqid": str(reqid), **answered.reply})

    async def _read(self, http: web.Request, peer: object) -> Call[Any, Request]:
        try:
            body = load_object(await http.clone(client_max_size=MAX_BYTES).read())
            for name in ("reqid", "sp"):
                if name not in body:
                    raise ValueError(f"{name}: Field required")
            Sender.model_validate(body["sp"])
            request = self.request_type.model_validate(body)
        except web.HTTPRequestEntityTooLarge:
            raise Problem(413, "the request is over 1 MiB") from None
        except ValueError as error:
            raise Problem(400, f"invalid {self.request_type.name}: {first_fault(error)}") from None
        # `sp` is left out: a sender's name or address may change while a message waits to be repeated.
        content = json.dumps([self.request_type.name, body | {"sp": None}], sort_keys=True)
        return Call(peer, request, hashlib.sha256(content.encode()).digest())
