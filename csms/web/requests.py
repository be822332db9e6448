"""From an HTTP request to an operation's fields."""

import functools
from collections.abc import Sequence

import orjson
from aiohttp import web

from csms.common.errors import Invalid
from csms.common.text import MAX_FILE_BYTES
from csms.gateway.handshake.request import Network, address_behind
from csms.operations.declare import Operation

_MAX_BODY_BYTES = MAX_FILE_BYTES * 3 // 2  # a file in base64
_FOR_NUMBERS = "integer", "number", "string"
_FITTING: dict[type, tuple[str, ...]] = {bool: ("boolean",), int: _FOR_NUMBERS, float: _FOR_NUMBERS}


def bearer_key(request: web.Request) -> str:
    scheme, _, key = request.headers.get("Authorization", "").partition(" ")
    return key if scheme.lower() == "bearer" else ""


async def read_fields(operation: Operation, request: web.Request) -> dict[str, object]:
    fields = await _body(operation, request) if operation.has_body else _query(operation, request)
    if operation.is_live and (resumed := request.headers.get("Last-Event-ID")):
        fields["after"] = resumed
    for name in fields.keys() & request.match_info.keys():
        raise Invalid("is already in the path", field=name)
    return fields | request.match_info


def _query(operation: Operation, request: web.Request) -> dict[str, object]:
    """A field that takes a list may be repeated, and no other."""
    fields: dict[str, object] = {}
    for name in request.query:
        values, types = request.query.getall(name), _json_types(operation).get(name, set())
        if len(values) > 1 and "array" not in types:
            raise Invalid("is given more than once, and takes one value", field=name)
        fields[name] = values if len(values) > 1 or types == {"array"} else values[0]
    return fields


async def _body(operation: Operation, request: web.Request) -> dict[str, object]:
    for name in request.query:  # ignoring ?dry_run=true would do the real thing
        raise Invalid("belongs in the body, not in the query", field=name)
    raw = await request.clone(client_max_size=_MAX_BODY_BYTES).read()
    try:
        body = orjson.loads(raw or b"{}")
    except orjson.JSONDecodeError as error:
        raise Invalid(f"the body is not JSON: {error}") from None
    if not isinstance(body, dict):
        raise Invalid("the body must be a JSON object")
    # Validation is lenient for the sake of text from forms, and would take a limit of `true` for 1 A.
    for name, value in body.items():
        fitting = _FITTING.get(type(value))
        if fitting and (types := _json_types(operation).get(name)) and types.isdisjoint(fitting):
            raise Invalid(f"must be of the type {' or '.join(sorted(types))}", field=name)
    return body


@functools.cache
def _json_types(operation: Operation) -> dict[str, set[str]]:
    """A time is a type of its own, so that a number is not taken for seconds since 1970."""
    types = {}
    for name, field in operation.input.model_json_schema()["properties"].items():
        choices = [each for each in field.get("anyOf", [field]) if "type" in each and each.get("const") != ""]
        types[name] = {each.get("format", each["type"]) for each in choices} - {"null"}
    return types


TRUSTED_PROXIES = web.AppKey[Sequence[Network]]("trusted proxies")


def client_address(request: web.Request) -> str:
    forwarded = request.headers.getall("X-Forwarded-For", [])
    return address_behind(request.remote or "unknown", forwarded, request.config_dict[TRUSTED_PROXIES])
