"""Sending requests to a peer."""

import errno
from typing import Literal, TypeVar

import aiohttp

from ispcp.messages import (
    AuthorizeReply,
    AuthorizeRequest,
    BillReply,
    BillRequest,
    LinkReply,
    LinkRequest,
    Message,
    PaymentNotice,
    PaymentRequest,
    Request,
    Sender,
    Verdict,
)
from ispcp.token import secure_url
from ispcp.values import MAX_BYTES, first_fault, load_object

Reply = TypeVar("Reply", bound=Message)

# A driver is waiting for the first. Home fetches bills before it answers an invoice, so that takes the longest.
_AUTHORIZE_SECONDS, _FETCH_SECONDS, _SETTLE_SECONDS = 3, 10, 60
_RELAY_SECONDS = 35  # the peer waits in turn, for a charger or for us

Fault = Literal["http-status", "timeout", "not-http", "not-listening", "unreachable", "invalid-reply"]
_FAULTS: dict[Fault, str] = {
    "http-status": "{url} answered HTTP {detail}",
    "timeout": "{url} did not answer in {detail} s",
    "not-http": "{url} does not speak HTTP",
    "not-listening": "{url} cannot be reached: nothing listens there",
    "unreachable": "{url} cannot be reached: {detail}",
    "invalid-reply": "{url} gave an invalid reply: {detail}",
}


class PeerError(Exception):
    """The peer gave no valid reply. The request may still have had its effect: repeat it with the same `reqid`."""

    def __init__(self, cause: str, status: int | None = None) -> None:
        super().__init__(cause)
        self.status = status  # of HTTP, if it answered with an error


class CallFailed(PeerError):
    """The `PeerError` that the client raises. It has the parts of its text, for a program with words of its own."""

    def __init__(self, fault: Fault, url: str, detail: object = "", status: int | None = None) -> None:
        super().__init__(_FAULTS[fault].format(url=url, detail=detail), status)
        self.fault, self.url, self.detail = fault, url, str(detail)


class Client:
    def __init__(self, http: aiohttp.ClientSession, *, url: str, key: str, sender: Sender) -> None:
        self._http, self._url, self._key, self._sender = http, secure_url(url), key, sender

    async def authorize(self, request: AuthorizeRequest) -> AuthorizeReply:
        return await self._send(request, AuthorizeReply, _RELAY_SECONDS if request.cpid else _AUTHORIZE_SECONDS)

    async def bills(self, request: BillRequest) -> BillReply:
        return await self._send(request, BillReply, _FETCH_SECONDS)

    async def request_payment(self, request: PaymentRequest) -> Verdict:
        return await self._send(request, Verdict, _SETTLE_SECONDS)

    async def report_payment(self, request: PaymentNotice) -> Verdict:
        return await self._send(request, Verdict, _SETTLE_SECONDS)

    async def link(self, request: LinkRequest) -> LinkReply:
        return await self._send(request, LinkReply, _RELAY_SECONDS if request.call_back else _FETCH_SECONDS)

    async def _send(self, request: Request, reply_type: type[Reply], seconds: float) -> Reply:
        url, reqid = self._url + request.name, str(request.reqid)
        try:
            async with self._http.post(
                url,
                json=request.wire() | {"reqid": reqid, "sp": self._sender.wire()},
                headers={"Authorization": f"Bearer {self._key}"},
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(total=seconds),
            ) as response:
                if response.status != 200:
                    raise CallFailed("http-status", url, response.status, status=response.status)
                body = load_object(await _read(response))
            if str(body.get("reqid")).lower() != reqid:
                raise ValueError("it does not repeat the reqid")
            return reply_type.model_validate(body)
        except TimeoutError:
            raise CallFailed("timeout", url, seconds) from None
        except aiohttp.ClientResponseError:  # its text would show our key
            raise CallFailed("not-http", url) from None
        except aiohttp.ClientError as error:
            is_refused = isinstance(error, OSError) and error.errno == errno.ECONNREFUSED
            raise CallFailed("not-listening" if is_refused else "unreachable", url, _cause(error)) from None
        except ValueError as error:
            raise CallFailed("invalid-reply", url, first_fault(error)) from None


def _cause(error: aiohttp.ClientError) -> str:
    """Without the host and the port, which aiohttp's own text has twice."""
    if not isinstance(error, aiohttp.ClientConnectorError):
        return str(error)
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return str(error.certificate_error)
    return error.strerror or str(error)


async def _read(response: aiohttp.ClientResponse) -> bytes:
    body = bytearray()
    async for chunk in response.content.iter_any():
        body += chunk
        if len(body) > MAX_BYTES:
            raise ValueError("it is over 1 MiB")
    return bytes(body)
