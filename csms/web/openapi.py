"""The OpenAPI document, from the operations' models."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from pydantic import TypeAdapter

from csms.events.views import EventView
from csms.operations.declare import Operation, Role
from csms.operations.pagination import Paging
from csms.operations.scope import SHARED, SiteScoped
from csms.web import openapi_parts as parts
from csms.web.openapi_parts import Schema, problems

PREFIX = "/api/v1"

_REF, _WEBHOOK = "#/components/schemas/{model}", "webhook event"
_BYTES: Schema = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


def build_document(operations: Sequence[Operation]) -> Schema:
    """Return the OpenAPI document of these operations and of the server's other routes."""
    # All at once, so that two models of one name are told apart.
    adapters = [(o.command, o.output) for o in operations if not (o.gives_stream or o.is_live)]
    adapters.append((_WEBHOOK, TypeAdapter(EventView)))
    found, definitions = TypeAdapter.json_schemas([(k, "serialization", a) for k, a in adapters], ref_template=_REF)
    results = {command: schema for (command, _), schema in found.items()}
    schemas: dict[str, Schema] = {"Problem": parts.PROBLEM, **definitions["$defs"]}
    paths: dict[str, Schema] = {}
    for operation in operations:
        entry = _request(operation) | {"responses": _responses(operation, results)}
        paths.setdefault(PREFIX + operation.path, {})[operation.method.lower()] = entry
    return {
        "openapi": "3.1.0",
        "info": {"title": "fairamp admin API", "version": version("fairamp"), "description": parts.INTRODUCTION},
        "security": [{"key": []}],
        "paths": paths | parts.other_paths(f"{PREFIX}/openapi.json"),
        "webhooks": {"event": parts.webhook(results[_WEBHOOK])},
        "components": {"schemas": schemas, "responses": parts.FAILURES, "securitySchemes": parts.KEYS},
    }


def _request(operation: Operation) -> Schema:
    """Describe an operation and its input."""
    model = operation.input.model_json_schema()
    model = _inline_refs(model, model.pop("$defs", {}))
    fields, required, in_path = model["properties"], model.get("required", []), operation.path_fields
    entry: Schema = {
        "operationId": operation.command.replace(" ", "_").replace("-", "_"),
        "tags": operation.command.split()[:1],
        "summary": f"csms {operation.command}",
        "description": f"{operation.description}\n\n{_who_may(operation)}",
        "parameters": [
            _parameter(name, schema, "path" if name in in_path else "query", name in required)
            for name, schema in fields.items()
            if name in in_path or not operation.has_body
        ],
    }
    if operation.is_live:
        entry["parameters"].append(_parameter("Last-Event-ID", fields["after"], "header", False))
    if operation.takes_stream:
        entry["requestBody"] = {"required": True, "content": _BYTES}
    if operation.has_body:
        properties = {name: schema for name, schema in fields.items() if name not in in_path}
        needed = [name for name in required if name not in in_path]
        body = {"type": "object", "properties": properties, "required": needed, "additionalProperties": False}
        entry["requestBody"] = {"required": bool(needed), "content": parts.as_json(body)}
    return entry


def _inline_refs(schema: Any, definitions: Schema) -> Any:
    if isinstance(schema, list):
        return [_inline_refs(each, definitions) for each in schema]
    if not isinstance(schema, dict):
        return schema
    whole = definitions[schema["$ref"].rpartition("/")[2]] | schema if "$ref" in schema else schema
    return {key: _inline_refs(value, definitions) for key, value in whole.items() if key != "$ref"}


def _parameter(name: str, field: Schema, place: str, required: bool) -> Schema:
    """Describe a parameter. A URL cannot hold null, so that choice is left out."""
    schema = {key: value for key, value in field.items() if key not in ("description", "title") and value is not None}
    if choices := [choice for choice in schema.pop("anyOf", []) if choice != {"type": "null"}]:
        schema |= choices[0] if len(choices) == 1 else {"anyOf": choices}
    return {"name": name, "in": place, "required": required, "description": field["description"], "schema": schema}


def _who_may(operation: Operation) -> str:
    roles = {Role.VIEWER: "Any role may.", Role.ADMIN: "Needs the role admin."}
    role = roles.get(operation.role, f"Needs the role {operation.role} or admin.")
    role += f" Some fields are for the role {operation.or_role}." if operation.or_role else ""
    if operation.scope is None:
        return f"{role} It is closed to a key that is limited to some sites."
    if operation.scope is SHARED:
        return role
    limit = "must name what is at one of them" if isinstance(operation.scope, SiteScoped) else "sees only theirs"
    return f"{role} A key that is limited to some sites {limit}."


def _responses(operation: Operation, results: dict[str, Schema]) -> Schema:
    failures = problems(400, 401, 403, 404, 409, 500, 503)
    if operation.has_body or operation.takes_stream:
        failures |= problems(413, 422)
    if operation.is_live:
        return {"200": {"description": parts.EVENTS, "content": {"text/event-stream": {}}}} | failures | problems(429)
    if operation.gives_stream:
        part = {"description": "The part that a Range header asks for.", "content": _BYTES}
        return {"200": {"description": "The file.", "content": _BYTES}, "206": part} | failures | problems(416)
    done = {"description": "Done.", "content": parts.as_json(results[operation.command])}
    return {"200": done | ({"headers": parts.NEXT_PAGE} if issubclass(operation.input, Paging) else {})} | failures
