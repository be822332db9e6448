"""The admin API: a route for each operation."""

import functools

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from csms.errors import Invalid, Unauthenticated
from csms.operations.declare import Download, Operation
from csms.operations.keys import Principal, identify
from csms.operations.listing import Page
from csms.operations.perform import Performer
from csms.power import meters
from csms.text import MOST_FILE_BYTES
from csms.web.files import send_file
from csms.web.openapi import PREFIX, document

_MOST_BODY_BYTES = MOST_FILE_BYTES * 3 // 2  # a file in base64
_PRINCIPAL = web.RequestKey("key holder", Principal)


def add_api(app: web.Application, performer: Performer) -> None:
    services, operations = performer.services, [*performer.operations.values()]
    described = functools.cache(lambda: orjson.dumps(document(operations)))

    async def describe(_: web.Request) -> web.Response:
        return web.Response(body=described(), content_type="application/json")

    # A middleware, so that a stranger learns nothing from which paths exist.
    @web.middleware
    async def require_key(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path.startswith(PREFIX) and request.match_info.handler is not describe:
            principal = await identify(services.pool, services.hasher, _key(request))
            if principal is None:
                raise Unauthenticated("the API key is missing or unknown")
            request[_PRINCIPAL] = principal
        return await handler(request)

    async def handle(operation: Operation, request: web.Request) -> web.StreamResponse:
        fields = await _body(request) if operation.has_body else dict(request.query)
        stream = request.content.iter_any() if operation.takes_stream else None
        result = await performer.perform(request[_PRINCIPAL], operation, fields | request.match_info, stream)
        if isinstance(result, Download):
            return await send_file(request, result)
        response = web.Response(body=operation.output.dump_json(result), content_type="application/json")
        if isinstance(result, Page) and result.next:
            # Only a query, so that it holds behind a proxy with a prefix of its own.
            response.headers["Link"] = (
                f'<?{request.rel_url.update_query(cursor=result.next).raw_query_string}>; rel="next"'
            )
        return response

    async def take_reading(request: web.Request) -> web.Response:
        """Outside the admin API, so that a meter's key opens nothing else."""
        await meters.pushed(services, _key(request), await request.clone(client_max_size=meters.MOST_BODY_BYTES).read())
        return web.Response(status=204)

    app.middlewares.append(require_key)
    app.router.add_post(meters.PUSH_PATH, take_reading)
    app.router.add_get(f"{PREFIX}/openapi.json", describe)
    for operation in operations:
        # The default pattern would refuse a name with braces in it.
        path = PREFIX + operation.path.replace("}", ":[^/]+}")
        app.router.add_route(operation.method, path, functools.partial(handle, operation))


def _key(request: web.Request) -> str:
    scheme, _, key = request.headers.get("Authorization", "").partition(" ")
    return key if scheme.lower() == "bearer" else ""


async def _body(request: web.Request) -> dict[str, object]:
    raw = await request.clone(client_max_size=_MOST_BODY_BYTES).read()
    try:
        body = orjson.loads(raw or b"{}")
    except orjson.JSONDecodeError as error:
        raise Invalid(f"the body is not JSON: {error}") from None
    if not isinstance(body, dict):
        raise Invalid("the body must be a JSON object")
    return body
