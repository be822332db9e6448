"""Reading an HTTP request: its route, who sent it, and the fields for its operation."""

import functools
from collections.abc import Sequence

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from csms.common.errors import Invalid
from csms.common.text import MAX_FILE_BYTES
from csms.gateway.handshake.request import Network, address_behind
from csms.operations.declare import Operation

TRUSTED_PROXIES = web.AppKey[Sequence[Network]]("trusted proxies")

_MAX_BODY_BYTES = MAX_FILE_BYTES * 3 // 2  # a file in base64
_NUMBERS = "integer", "number", "string"
_SCHEMA_TYPES: dict[type, tuple[str, ...]] = {bool: ("boolean",), int: _NUMBERS, float: _NUMBERS}


def add_route(app: web.Application, method: str, path: str, handler: Handler) -> None:
    """Add a route whose placeholders match any name. By default they would refuse one with braces in it."""
    app.router.add_route(method, path.replace("}", ":[^/]+}"), handler)


def bearer_key(request: web.Request) -> str:
    """Return the key in the Authorization header, or an empty string."""
    scheme, _, key = request.headers.get("Authorization", "").partition(" ")
    return key if scheme.lower() == "bearer" else ""


async def read_fields(operation: Operation, request: web.Request) -> dict[str, object]:
    """Return an operation's fields from the request's path, and from its body or its query."""
    fields = await _body(operation, request) if operation.has_body else _query(operation, request)
    if operation.is_live and (resumed := request.headers.get("Last-Event-ID")):
        fields["after"] = resumed
    for name in fields.keys() & request.match_info.keys():
        raise Invalid("field-already-in-path", field=name)
    return fields | request.match_info


def _query(operation: Operation, request: web.Request) -> dict[str, object]:
    """Return the query's fields. Only a field that takes a list may be repeated."""
    fields: dict[str, object] = {}
    for name in request.query:
        values, types = request.query.getall(name), _json_types(operation).get(name, set())
        if len(values) > 1 and "array" not in types:
            raise Invalid("field-repeated", field=name)
        fields[name] = values if len(values) > 1 or types == {"array"} else values[0]
    return fields


async def _body(operation: Operation, request: web.Request) -> dict[str, object]:
    for name in request.query:  # ignoring ?dry_run=true would do the real thing
        raise Invalid("field-belongs-in-body", field=name)
    raw = await request.clone(client_max_size=_MAX_BODY_BYTES).read()
    try:
        body = orjson.loads(raw or b"{}")
    except orjson.JSONDecodeError as error:
        raise Invalid("body-not-json", reason=error) from None
    if not isinstance(body, dict):
        raise Invalid("body-not-an-object")
    # Validation is lenient for the sake of text from forms, and would take a limit of `true` for 1 A.
    for name, value in body.items():
        matching = _SCHEMA_TYPES.get(type(value))
        if matching and (types := _json_types(operation).get(name)) and types.isdisjoint(matching):
            raise Invalid("field-of-wrong-type", types=sorted(types), field=name)
    return body


@functools.cache
def _json_types(operation: Operation) -> dict[str, set[str]]:
    """Return the JSON types of each field. A time is its own type, so that no number passes for one."""
    types = {}
    for name, field in operation.input.model_json_schema()["properties"].items():
        choices = [each for each in field.get("anyOf", [field]) if "type" in each and each.get("const") != ""]
        types[name] = {each.get("format", each["type"]) for each in choices} - {"null"}
    return types


def client_address(request: web.Request) -> str:
    """Return the caller's IP address, also from behind a trusted proxy."""
    forwarded = request.headers.getall("X-Forwarded-For", [])
    return address_behind(request.remote or "unknown", forwarded, request.config_dict[TRUSTED_PROXIES])
