"""Calling a peer, and reading its paged lists. Only the hosts that are registered for it are called."""

import errno
import re
import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

import aiohttp
import orjson

from csms.common.messages import Message
from csms.common.text import printable
from csms.db.secrets.vault import KeyLost
from csms.roaming.hosts import host_of
from csms.roaming.ocpi.objects.types import OcpiObject, Party
from csms.roaming.ocpi.transport import envelope
from csms.roaming.ocpi.transport.links import Link
from csms.roaming.ocpi.transport.message_log import Exchange, LinkLog, masked
from csms.roaming.protocol import PeerUnavailable
from csms.services import Services

_T = TypeVar("_T", bound=OcpiObject)

_MAX_ANSWER_BYTES = 16 * 2**20
# JSON's escapes of a backslash and of a surrogate pair, and in the group those of NUL and of half a pair.
_ESCAPE = re.compile(r"\\(?:\\|ud[89ab]..\\ud[c-f]..|(u0000|ud[89a-f]..))", re.IGNORECASE)


class CallFailed(PeerUnavailable):
    """A call had no success. `status` is HTTP's, and `ocpi_status` the envelope's, where there was one."""

    def __init__(self, reason: Message, status: int | None = None, ocpi_status: int | None = None) -> None:
        super().__init__(reason, status=status)
        self.ocpi_status = ocpi_status

    @property
    def is_about_token(self) -> bool:
        """Whether the peer has refused our credentials token."""
        return self.status in (401, 403)

    @property
    def is_unreadable(self) -> bool:
        """Whether the peer has answered with HTTP's success, but not in OCPI's form."""
        return self.message.code == "peer-invalid-reply"

    @property
    def is_about_content(self) -> bool:
        """Whether the peer has refused this very request, so that another one may well succeed."""
        if self.is_about_token or self.status in (408, 429):
            return False
        return 2000 <= self.ocpi_status < 3000 if self.ocpi_status else 400 <= (self.status or 0) < 500


class Answer(NamedTuple):
    """A peer's answer of success."""

    url: str
    data: Any
    http: int
    headers: Mapping[str, str]
    next_url: str | None
    plain_token: bool = False  # the form of token that it took

    @property
    def single(self) -> Any:
        """Its data as one object. Some peers send every object in a list."""
        return self.data[0] if isinstance(self.data, list) and len(self.data) == 1 else self.data

    def read(self, model: type[_T]) -> _T:
        """Return its data as one of OCPI's objects. Raises `CallFailed`."""
        try:
            return model.model_validate(self.single)
        except ValueError as error:
            raise _invalid(self.url, envelope.fault_in(error)) from None


def below(endpoint: str, *segments: str) -> str:
    """Return the URL of an object under an endpoint."""
    return "/".join([endpoint.rstrip("/"), *(quote(segment, safe="*") for segment in segments)])


class OcpiClient:
    """Sends requests with a link's token and the headers that OCPI asks for."""

    def __init__(self, services: Services, http: aiohttp.ClientSession) -> None:
        self._services, self._http, self._log = services, http, LinkLog(services)

    async def call(
        self,
        link: Link,
        method: str,
        url: str,
        body: OcpiObject | Mapping[str, Any] | None = None,
        *,
        to: Party | None = None,
        routed: bool = True,
        seconds: float = 10,
        correlation_id: str | None = None,
    ) -> Answer:
        """Send a request, and return the answer if it is a success. Raises `CallFailed`.

        Versions, credentials and a hub's list of clients are not `routed`.
        """
        if not link.peer.send_key:
            raise CallFailed(Message("peer-not-registered", peer=link.peer.provider_id))
        try:
            token = self._services.vault.decrypt(link.peer.send_key)
        except KeyLost as loss:
            raise CallFailed(Message("peer-key-unreadable", peer=link.peer.provider_id, reason=loss)) from None
        headers = {
            envelope.CORRELATION_ID: correlation_id or str(uuid.uuid4()),
            **(envelope.routing_headers(link.us, to) if routed else {}),
        }
        exchange = Exchange("sent", method, url, token, headers[envelope.CORRELATION_ID])
        if body is not None:
            exchange.request = orjson.dumps(body.as_json() if isinstance(body, OcpiObject) else body, default=dict)
            headers["Content-Type"] = "application/json"
        try:
            return await self._send_in_either_form(link, exchange, headers, seconds)
        except CallFailed as error:
            exchange.problem = error.message
            error.args = (masked(exchange, link.endpoints).problem,)  # a peer may quote a token or a card
            raise
        finally:
            if exchange.problem or exchange.answer:  # not if it was cancelled
                await self._log.record(link, exchange)

    async def _send_in_either_form(
        self, link: Link, exchange: Exchange, headers: dict[str, str], seconds: float
    ) -> Answer:
        """Send a request. OCPI leaves it to trial and error whether a peer wants its token in Base64."""
        if not link.allows(exchange.url):
            raise CallFailed(why_not_called(link, exchange.url))
        try:
            return await self._send(link, exchange, headers, seconds)
        except CallFailed as refusal:
            if not (refusal.status == 401 or (refusal.is_about_token and not refusal.ocpi_status)):
                raise
            try:
                answer = await self._send(replace(link, plain_token=not link.plain_token), exchange, headers, seconds)
            except CallFailed as second:  # some peers fail on the form that they do not expect
                raise (second if second.ocpi_status and second.is_about_content else refusal) from None
        remember = "update ocpi_links set plain_token = $2 where peer_id = $1"
        await self._services.pool.execute(remember, link.peer.id, answer.plain_token)
        return answer

    async def _send(self, link: Link, exchange: Exchange, headers: dict[str, str], seconds: float) -> Answer:
        method, url, data = exchange.method, exchange.url, exchange.request or None
        authorization = envelope.authorization_header(exchange.token, plain=link.plain_token)
        headers = headers | {"Authorization": authorization, envelope.REQUEST_ID: str(uuid.uuid4())}
        shown, timeout = _without_ids(link, url), aiohttp.ClientTimeout(total=seconds)
        try:
            async with self._http.request(
                method, url, data=data, headers=headers, allow_redirects=False, timeout=timeout
            ) as response:
                exchange.http_status, exchange.answer = response.status, await _read(shown, response)
                return _answer(shown, response, exchange.answer)._replace(plain_token=link.plain_token)
        except TimeoutError:
            raise CallFailed(Message("peer-timeout", url=shown, detail=seconds)) from None
        except aiohttp.ClientError as error:
            raise CallFailed(_unreachable(shown, error)) from None


def why_not_called(link: Link, url: str) -> Message:
    """Return why a URL that a peer has supplied is not called, and what would allow it."""
    if host := host_of(url):
        return Message("ocpi-host-not-registered", host=host.removesuffix(":443"), peer=link.peer.provider_id)
    return Message("ocpi-url-not-https", url=printable(_without_ids(link, url)))


def _without_ids(link: Link, url: str) -> str:
    """Return as much of a URL as an error may show. What follows an endpoint may be a card's number."""
    known = [each for each in link.endpoints.values() if url.startswith(each.rstrip("/"))]
    return max(known, key=len, default=url.partition("?")[0][:255])


def _invalid(url: str, detail: object) -> CallFailed:
    return CallFailed(Message("peer-invalid-reply", url=url, detail=detail))


def _unreachable(url: str, error: aiohttp.ClientError) -> Message:
    if isinstance(error, aiohttp.ClientResponseError):  # its text would show our token
        return Message("peer-not-http", url=url)
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return Message("peer-tls-failed", url=url, detail=getattr(error.certificate_error, "verify_message", None))
    if isinstance(error, aiohttp.ClientSSLError):
        return Message("peer-tls-failed", url=url, detail=error.strerror)
    if isinstance(error, OSError) and error.errno == errno.ECONNREFUSED:
        return Message("peer-not-listening", url=url)
    return Message("peer-unreachable", url=url, detail=getattr(error, "strerror", None) or type(error).__name__)


async def _read(url: str, response: aiohttp.ClientResponse) -> bytes:
    body = bytearray()
    async for chunk in response.content.iter_any():
        body += chunk
        if len(body) > _MAX_ANSWER_BYTES:
            raise _invalid(url, Message("ocpi-answer-too-large", limit=_MAX_ANSWER_BYTES // 2**20))
    return bytes(body)


def _load(raw: bytes) -> dict[str, Any]:
    """Read an answer. A character that cannot be stored is replaced, so that one object does not spoil its page."""
    text = _ESCAPE.sub(
        lambda found: "\N{REPLACEMENT CHARACTER}" if found[1] else found[0], raw.decode(errors="replace")
    )
    try:
        return body if isinstance(body := orjson.loads(text), dict) else {}
    except ValueError:
        return {}


def _answer(url: str, response: aiohttp.ClientResponse, raw: bytes) -> Answer:
    if 300 <= response.status < 400:
        raise CallFailed(Message("ocpi-redirected", url=url), response.status)
    is_ok = 200 <= response.status < 300
    body = _load(raw)
    if not isinstance(status := body.get("status_code"), int):
        if is_ok:
            raise _invalid(url, Message("ocpi-no-envelope"))
        raise CallFailed(Message("peer-http-status", url=url, detail=response.status), response.status)
    if not (is_ok and 1000 <= status < 2000):
        said = str(body.get("status_message") or response.reason)[:300]
        reason = Message("ocpi-refused", url=url, http=response.status, status=status, said=said)
        raise CallFailed(reason, response.status, status)
    return Answer(url, body.get("data"), response.status, response.headers, _next_url(response))


def _next_url(response: aiohttp.ClientResponse) -> str | None:
    try:
        return str(response.links["next"]["url"])
    except (KeyError, ValueError):
        return None
