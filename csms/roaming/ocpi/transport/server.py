"""Answering peers: a handler gets a `OcpiCall` from a known link, and its result goes back in OCPI's envelope."""

import contextlib
import functools
import uuid
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlencode

import orjson
from aiohttp import web
from pydantic import Field
from pydantic_core import to_jsonable_python

from csms.accounts.peer_keys import peer_with_key
from csms.accounts.peers import peers_named
from csms.common import logs
from csms.common.errors import CodedError
from csms.common.messages import Message
from csms.common.values import load_object
from csms.db.pool import OUTAGE
from csms.roaming.ocpi.objects.types import DateTime, InterfaceRole, OcpiObject, Party, timestamp
from csms.roaming.ocpi.transport import envelope
from csms.roaming.ocpi.transport.envelope import CORRELATION_ID, REQUEST_ID, VERSION, Status
from csms.roaming.ocpi.transport.links import Link, link_of
from csms.roaming.ocpi.transport.message_log import Exchange, LinkLog
from csms.services import Services

_T = TypeVar("_T", bound=OcpiObject)

MAX_PAGE = 1000  # objects in one answer
_REGISTRATION_POLLS, _POLL_SECONDS = 25, 0.1
_CONFIGURATION_MODULES = ("credentials", "hubclientinfo")  # they concern the link, and are not routed to a party


class OcpiError(CodedError):
    """A request is refused. OCPI wants HTTP 200 for that, unless the JSON, the token or the path is at fault."""

    def __init__(self, status: Status, code: str | Message, /, *, http: int = HTTPStatus.OK, **values: Any) -> None:
        super().__init__(code, **values)
        self.status, self.http = status, http


def not_found(status: Status = Status.CLIENT_ERROR) -> OcpiError:
    """Return the refusal for an object that does not exist, or is not the caller's."""
    return OcpiError(status, "ocpi-no-such-object", http=HTTPStatus.NOT_FOUND)


def unauthorized() -> OcpiError:
    """Return the refusal for a credentials token that is unknown, or does not open this module."""
    return OcpiError(Status.CLIENT_ERROR, "ocpi-unknown-token", http=HTTPStatus.UNAUTHORIZED)


class Reply(NamedTuple):
    """A handler's answer, where the data alone is not enough."""

    data: Any = None  # JSON, or an `OcpiObject`
    http: int = HTTPStatus.OK
    headers: Mapping[str, str] | None = None
    status: Status = Status.SUCCESS
    message: Message | None = None


class ListRange(OcpiObject):
    """The part of a list that a peer asks for. `date_from` is inclusive, and `date_to` is not."""

    date_from: DateTime | None = None
    date_to: DateTime | None = None
    offset: int = Field(0, ge=0, lt=2**31)
    limit: int = Field(MAX_PAGE, ge=0)


@dataclass(frozen=True)
class OcpiCall:
    """A request from a peer whose token we know."""

    link: Link
    request: web.Request
    url: str  # of its interface
    sender: Party | None  # by the routing headers. None: the link as a whole, as when a hub speaks for itself
    token: str = field(default="", repr=False)  # the credentials token that it came with
    is_invited: bool = False  # that is a token A

    async def json(self) -> dict[str, Any]:
        """Return the body, which must be a JSON object."""
        try:
            return load_object(await self.request.read())
        except ValueError as error:
            raise OcpiError(Status.CLIENT_ERROR, Message.of(error), http=HTTPStatus.BAD_REQUEST) from None

    async def body(self, model: type[_T]) -> _T:
        """Return the body as one of OCPI's objects."""
        return parse(model, await self.json())

    def param(self, name: str) -> str:
        """Return a part of the path."""
        if not (value := self.request.match_info[name]).isprintable() or len(value) > 255:
            raise not_found()
        return value

    def is_from(self, party: Party) -> bool:
        """Say whether the caller may read and write a party's objects."""
        return self.link.is_from(self.sender, party)

    def party(self) -> Party:
        """Return the party in the path, which must be the caller's own."""
        if not self.is_from(party := Party(self.param("country_code").upper(), self.param("party_id").upper())):
            raise OcpiError(Status.CLIENT_ERROR, "ocpi-not-your-party", http=HTTPStatus.NOT_FOUND, party=str(party))
        return party

    def page(self) -> ListRange:
        """Return the paging parameters, with the limit brought down to ours."""
        page = parse(ListRange, {name: value for name, value in self.request.query.items() if value})
        return page.changed(limit=min(page.limit, MAX_PAGE))

    def paged(self, objects: Sequence[Any], total: int, **onward: str) -> Reply:
        """Return one page of a list. `onward` has further parameters for the link to the next page."""
        page = self.page()
        headers = {"X-Total-Count": str(total), "X-Limit": str(page.limit)}
        if objects and (offset := page.offset + len(objects)) < total:
            query = urlencode(page.changed(offset=offset).as_json() | onward)
            headers["Link"] = f'<{self.url}?{query}>; rel="next"'
        return Reply(objects, headers=headers)


Handler = Callable[[OcpiCall], Awaitable[Any]]  # it returns a `Reply`, or only its data


class Route(NamedTuple):
    """A method and a path below an interface's URL, such as `/{country_code}/{party_id}/{id}`."""

    method: str
    path: str
    handler: Handler


class Interface(NamedTuple):
    """Our side of a module, as the version details list it."""

    module: str
    role: InterfaceRole
    routes: Sequence[Route]


def parse(model: type[_T], data: object) -> _T:
    """Return a peer's JSON as an object, or refuse the request."""
    try:
        return model.model_validate(data)
    except ValueError as error:
        raise OcpiError(Status.INVALID_PARAMETERS, envelope.fault_in(error)) from None


def interface_url(services: Services, module: str, role: InterfaceRole) -> str:
    """Return the URL at which peers reach one of our interfaces. It has no final slash."""
    return services.addresses.public_url + _path(module, role)


def _path(module: str, role: InterfaceRole) -> str:
    return f"ocpi/{VERSION}/{module}" if module == "credentials" else f"ocpi/{VERSION}/{role.lower()}/{module}"


class OcpiServer:
    """Turns handlers into HTTP routes."""

    def __init__(self, services: Services) -> None:
        self._services, self._log = services, LinkLog(services)

    def routes(self, interfaces: Sequence[Interface], versions: Mapping[str, Handler]) -> list[web.RouteDef]:
        """Return all routes under /ocpi. `versions` has the handlers of the versions module, by path."""
        resources: dict[str, tuple[Interface | None, dict[str, Handler]]] = {
            path: (None, {"GET": handler}) for path, handler in versions.items()
        }
        # Peers join URLs in different ways, so the slash after an endpoint may be doubled, and one may end the path.
        for interface in interfaces:
            for method, path, handler in interface.routes:
                full_path = f"/{_path(interface.module, interface.role)}{path.replace('/', '{joint://?}', 1)}"
                resources.setdefault(full_path, (interface, {}))[1][method] = handler
        routes = [
            web.route("*", path + "{end:/{0,2}}", functools.partial(self._answer, *resource))
            for path, resource in resources.items()
        ]
        return [*routes, web.route("*", "/ocpi/{rest:.*}", functools.partial(self._answer, None, {}))]

    async def _answer(
        self, interface: Interface | None, handlers: Mapping[str, Handler], request: web.Request
    ) -> web.Response:
        headers = {name: _trace_id(request, name) for name in (REQUEST_ID, CORRELATION_ID)}
        link, token = None, ""
        try:
            link, token = await self._identify(request)
            is_invited = link.invitation == self._services.hasher.fingerprint(token.encode())
            if interface and interface.module != "credentials":
                link = await self._registered(link, is_invited=is_invited)
            is_routed = interface is not None and interface.module not in _CONFIGURATION_MODULES
            if is_routed:
                headers |= envelope.routing_headers(link.us, envelope.routed_party(request.headers, "from"))
            url = interface_url(self._services, interface.module, interface.role) if interface else ""
            sender = _sender(link, request) if is_routed else None
            reply = await _dispatch(handlers, OcpiCall(link, request, url, sender, token, is_invited))
        except Exception as error:
            reply = _as_refusal(error)
        data = reply.data.as_json() if isinstance(reply.data, OcpiObject) else reply.data
        body = {} if data is None else {"data": data}
        body |= {"status_code": int(reply.status)} | ({"status_message": str(reply.message)} if reply.message else {})
        body["timestamp"] = timestamp(self._services.clock.now())
        headers |= reply.headers or {}
        answer = orjson.dumps(body, default=to_jsonable_python)
        if link and reply.http != HTTPStatus.SERVICE_UNAVAILABLE:  # then the log would only wait for the database
            exchange = Exchange("received", request.method, request.raw_path, token, headers[CORRELATION_ID])
            exchange.http_status, exchange.answer, exchange.problem = reply.http, answer, _problem_in(reply)
            if reply.http != HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
                with contextlib.suppress(web.HTTPRequestEntityTooLarge, web.RequestPayloadError, ConnectionError):
                    exchange.request = await request.read()
            await self._log.record(link, exchange)
        return web.Response(body=answer, status=reply.http, headers=headers, content_type="application/json")

    async def _identify(self, request: web.Request) -> tuple[Link, str]:
        services = self._services
        for token in envelope.tokens_in(request.headers.get("Authorization", "")):
            peer = await peer_with_key(services.pool, services.hasher, token, services.clock.now())
            if peer and peer.protocol == "ocpi":
                return await link_of(services.pool, peer), token
        raise unauthorized()

    async def _registered(self, link: Link, *, is_invited: bool) -> Link:
        """Return a link once it is registered. A peer's first request may overtake its answer to our registration."""
        for _ in range(0 if is_invited else _REGISTRATION_POLLS):
            if link.registered:
                return link
            await self._services.clock.sleep(_POLL_SECONDS)
            for peer in await peers_named(self._services.pool, link.peer.provider_id):
                link = await link_of(self._services.pool, peer)
        raise unauthorized()


def _problem_in(reply: Reply) -> Message | None:
    return None if reply.status == Status.SUCCESS else reply.message or Message.of(int(reply.status))


def _trace_id(request: web.Request, name: str) -> str:
    given = request.headers.get(name, "")
    return given if 0 < len(given) <= 255 and given.isascii() and given.isprintable() else str(uuid.uuid4())


def _sender(link: Link, request: web.Request) -> Party | None:
    sender, to = envelope.routed_party(request.headers, "from"), envelope.routed_party(request.headers, "to")
    if to not in (None, link.us):
        raise OcpiError(Status.INVALID_PARAMETERS, "ocpi-not-our-party", party=str(to), us=str(link.us))
    if sender and not link.speaks_for(sender):
        raise OcpiError(Status.INVALID_PARAMETERS, "ocpi-not-your-party", party=str(sender))
    return None if sender == link.hub else sender


async def _dispatch(handlers: Mapping[str, Handler], call: OcpiCall) -> Reply:
    if not handlers:
        raise not_found()
    if call.request.method not in handlers:
        allowed, reason = (
            {"Allow": ", ".join(handlers)},
            Message("method-not-allowed", reason=HTTPStatus.METHOD_NOT_ALLOWED.phrase),
        )
        return Reply(None, HTTPStatus.METHOD_NOT_ALLOWED, allowed, Status.CLIENT_ERROR, reason)
    result = await handlers[call.request.method](call)
    return result if isinstance(result, Reply) else Reply(result)


def _as_refusal(error: Exception) -> Reply:
    if isinstance(error, OcpiError):
        challenge = {"WWW-Authenticate": "Token"} if error.http == HTTPStatus.UNAUTHORIZED else None
        return Reply(None, error.http, challenge, error.status, error.message)
    if isinstance(error, web.HTTPRequestEntityTooLarge):
        return Reply(None, error.status, None, Status.CLIENT_ERROR, Message("body-too-large", reason=error.text))
    # These two depart from OCPI's HTTP 200, so that a peer which looks no further sends its CDR again.
    if isinstance(error, OUTAGE):
        return Reply(None, HTTPStatus.SERVICE_UNAVAILABLE, None, Status.SERVER_ERROR, Message("database-unavailable"))
    logs.exception("an OCPI request could not be handled")
    return Reply(None, HTTPStatus.INTERNAL_SERVER_ERROR, None, Status.SERVER_ERROR, Message("internal-error"))
