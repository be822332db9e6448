"""The OpenAPI document, from the operations' models."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from csms.operations.declare import Operation

PREFIX = "/api/v1"

Schema = dict[str, Any]

_REFERENCE = "#/components/schemas/{model}"
_BYTES: Schema = {"application/octet-stream": {}}
_PROBLEM = {
    "type": "object",
    "required": ["title", "status", "detail"],
    "properties": {
        "title": {"type": "string"},
        "status": {"type": "integer"},
        "detail": {"type": "string"},
        "field": {"type": "string", "description": "The input field that is at fault."},
    },
}


def document(operations: Sequence[Operation]) -> Schema:
    schemas: dict[str, Schema] = {"Problem": _PROBLEM}
    paths: dict[str, Schema] = {}
    for operation in operations:
        paths.setdefault(PREFIX + operation.path, {})[operation.method.lower()] = _describe(operation, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "fairamp admin API", "version": version("fairamp")},
        "security": [{"key": []}],
        "paths": paths,
        "components": {"schemas": schemas, "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}}},
    }


def _describe(operation: Operation, schemas: dict[str, Schema]) -> Schema:
    given = operation.input.model_json_schema(ref_template=_REFERENCE)
    result = (
        {} if operation.gives_stream else operation.output.json_schema(ref_template=_REFERENCE, mode="serialization")
    )
    schemas |= given.pop("$defs", {}) | result.pop("$defs", {})
    fields, required = given["properties"], given.get("required", [])
    in_path = operation.path_fields
    described: Schema = {
        "operationId": operation.command.replace(" ", "_"),
        "tags": operation.command.split()[:1],
        "description": f"{operation.description} Needs the role {operation.role}.",
        "parameters": [
            {"name": name, "in": "path" if name in in_path else "query", "required": name in required, "schema": schema}
            for name, schema in fields.items()
            if name in in_path or not operation.has_body
        ],
        "responses": {
            "200": {"description": "Done.", "content": {"application/json": {"schema": result}} if result else _BYTES},
            "default": {
                "description": "Not done.",
                "content": {"application/problem+json": {"schema": {"$ref": _REFERENCE.format(model="Problem")}}},
            },
        },
    }
    if operation.takes_stream:
        described["requestBody"] = {"required": True, "content": _BYTES}
    if operation.has_body:
        body = given | {
            "properties": {name: schema for name, schema in fields.items() if name not in in_path},
            "required": [name for name in required if name not in in_path],
        }
        described["requestBody"] = {
            "required": bool(body["required"]),
            "content": {"application/json": {"schema": body}},
        }
    return described
