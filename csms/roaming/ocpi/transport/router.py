"""Taking a peer's request to its handler: who calls, for which party, and the envelope of the answer."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from http import HTTPStatus
from typing import Literal

import orjson
from aiohttp import web
from pydantic_core import to_jsonable_python

from csms.accounts.peer_keys import peer_with_key
from csms.accounts.peers import peers_named
from csms.common import logs
from csms.common.messages import Message
from csms.db.pool import OUTAGE
from csms.roaming.ocpi.objects.types import OcpiObject, Party, timestamp
from csms.roaming.ocpi.transport import envelope
from csms.roaming.ocpi.transport.envelope import CORRELATION_ID, REQUEST_ID, Status
from csms.roaming.ocpi.transport.links import SENDING_ROLES, Link, link_of
from csms.roaming.ocpi.transport.message_log import Exchange, LinkLog
from csms.roaming.ocpi.transport.server import (
    Handler,
    Interface,
    OcpiCall,
    OcpiError,
    Reply,
    interface_path,
    interface_url,
    not_found,
    unauthorized,
)
from csms.services import Services

MAX_BODY_BYTES = 8 * 2**20  # for a CDR with the most periods that we take

_REGISTRATION_POLLS, _POLL_SECONDS = 25, 0.1
_CONFIGURATION_MODULES = ("credentials", "hubclientinfo")  # they concern the link, and are not routed to a party


class OcpiRouter:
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
                full_path = f"/{interface_path(interface.module, interface.role)}{path.replace('/', '{joint://?}', 1)}"
                resources.setdefault(full_path, (interface, {}))[1][method] = handler
        routes = [
            web.route("*", path + "{end:/{0,2}}", functools.partial(self._answer, *resource))
            for path, resource in resources.items()
        ]
        return [*routes, web.route("*", "/ocpi/{rest:.*}", functools.partial(self._answer, None, {}))]

    async def _answer(
        self, interface: Interface | None, handlers: Mapping[str, Handler], request: web.Request
    ) -> web.Response:
        request = request.clone(client_max_size=MAX_BODY_BYTES)
        headers = {name: envelope.trace_id(request.headers, name) for name in (REQUEST_ID, CORRELATION_ID)}
        link, token, content = None, "", b""
        try:
            link, token = await self._identify(request)
            content = await _read(request)
            is_invited = link.invitation == self._services.hasher.fingerprint(token.encode())
            if interface and interface.module != "credentials":
                link = await self._registered(link, is_invited=is_invited)
            url = interface_url(self._services, interface.module, interface.role) if interface else ""
            call = OcpiCall(link, request, url, None, headers[CORRELATION_ID], token, is_invited)
            if interface and interface.module not in _CONFIGURATION_MODULES:
                sender = _named(request, "from")
                headers |= envelope.routing_headers(link.us, sender)
                call = _routed(call, interface, sender)
            reply = await _dispatch(handlers, call)
        except Exception as error:
            reply = _as_refusal(error)
        data = reply.data.as_json() if isinstance(reply.data, OcpiObject) else reply.data
        body = {} if data is None else {"data": data}
        body |= {"status_code": int(reply.status)} | ({"status_message": str(reply.message)} if reply.message else {})
        body["timestamp"] = timestamp(self._services.clock.now())
        headers |= reply.headers or {}
        answer = orjson.dumps(body, default=to_jsonable_python)
        if link and reply.http != HTTPStatus.SERVICE_UNAVAILABLE:  # then the log would only wait for the database
            exchange = Exchange("received", request.method, request.raw_path, token, headers[CORRELATION_ID], content)
            exchange.http_status, exchange.answer, exchange.problem = reply.http, answer, _problem_in(reply)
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


async def _read(request: web.Request) -> bytes:
    try:
        return await request.read()
    except web.HTTPRequestEntityTooLarge as error:
        reason = Message("ocpi-answer-too-large", limit=MAX_BODY_BYTES // 2**20)
        raise OcpiError(Status.CLIENT_ERROR, reason, http=error.status) from None
    except (web.RequestPayloadError, ConnectionError):  # it is cut off, or not packed as its headers say
        request.content.feed_eof()  # or aiohttp would read on, and log the fault
        raise OcpiError(Status.CLIENT_ERROR, "not-a-json-object", http=HTTPStatus.BAD_REQUEST) from None


def _named(request: web.Request, end: Literal["from", "to"]) -> Party | None:
    try:
        return envelope.routed_party(request.headers, end)
    except ValueError as error:
        raise OcpiError(Status.INVALID_PARAMETERS, Message.of(error)) from None


def _routed(call: OcpiCall, interface: Interface, sender: Party | None) -> OcpiCall:
    """Return a call with its sender. Only a party in the right role may give us a module's objects."""
    link = call.link.sending(interface.module) if interface.role == "RECEIVER" else call.link
    if not link.parties:
        role = SENDING_ROLES[interface.module][0]
        raise OcpiError(Status.CLIENT_ERROR, "ocpi-not-your-role", http=HTTPStatus.NOT_FOUND, role=role)
    if (to := _named(call.request, "to")) not in (None, link.us):
        raise OcpiError(Status.INVALID_PARAMETERS, "ocpi-not-our-party", party=str(to), us=str(link.us))
    if sender and not link.speaks_for(sender):
        raise OcpiError(Status.INVALID_PARAMETERS, "ocpi-not-your-party", party=str(sender))
    return replace(call, link=link, sender=None if sender == link.hub else sender)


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
    # These two depart from OCPI's HTTP 200, so that a peer which looks no further sends its CDR again.
    if isinstance(error, OUTAGE):
        return Reply(None, HTTPStatus.SERVICE_UNAVAILABLE, None, Status.SERVER_ERROR, Message("database-unavailable"))
    logs.exception("an OCPI request could not be handled")
    return Reply(None, HTTPStatus.INTERNAL_SERVER_ERROR, None, Status.SERVER_ERROR, Message("internal-error"))
