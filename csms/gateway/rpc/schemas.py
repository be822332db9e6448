"""Validation against the official JSON schemas, which come from the `ocpp` package."""

import functools
import importlib.resources
import json
from typing import Any, Literal, NamedTuple

import jsonschema_rs

from csms.gateway.rpc.messages import ErrorCode, NoteRepair, OcppError, Payload
from csms.gateway.rpc.repair import PayloadRepairer

MAX_TOKEN_LENGTH = 1000

Side = Literal["Request", "Response"]


class _CompiledSchema(NamedTuple):
    validator: jsonschema_rs.Validator
    schema: Payload


class Schemas:
    """The schemas of one OCPP version. Each is compiled when it is first needed."""

    def __init__(self, version: str) -> None:
        self._folder = importlib.resources.files("ocpp") / f"v{version.replace('.', '')}" / "schemas"
        self._request_suffix = "" if version == "1.6" else "Request"
        self._compiled: dict[tuple[str, Side, bool], _CompiledSchema] = {}

    @functools.cached_property
    def actions(self) -> frozenset[str]:
        """The names of all actions in this version."""
        names = (file.name for file in self._folder.iterdir())
        return frozenset(name.removesuffix("Response.json") for name in names if name.endswith("Response.json"))

    def is_valid_request(self, action: str, request: Payload) -> bool:
        """Say whether a charger's request fits its schema as it is."""
        return self._schema(action, "Request", ours=False).validator.is_valid(request)

    def validate_or_repair(self, action: str, side: Side, payload: Payload, note_repair: NoteRepair) -> Payload:
        """Return a charger's payload itself if it is valid, or else a repaired copy. Raise `OcppError` if neither."""
        validator, schema = self._schema(action, side, ours=False)
        if validator.is_valid(payload):
            return payload
        return PayloadRepairer(schema, action if side == "Request" else None, note_repair).repair(payload)

    def validate_outgoing(self, action: str, payload: Payload) -> None:
        """Raise `OcppError` unless a request of ours fits its schema exactly."""
        for error in self._schema(action, "Request", ours=True).validator.iter_errors(payload):
            rule = str(error.schema_path[-1])
            # Other messages quote the value, which may be a secret.
            problem = error.message if rule in ("required", "additionalProperties") else f"breaks the schema's {rule}"
            raise OcppError(ErrorCode.PROPERTY, f"{'.'.join(map(str, error.instance_path))} {problem}".strip()[:255])

    def _schema(self, action: str, side: Side, *, ours: bool) -> _CompiledSchema:
        if known := self._compiled.get((action, side, ours)):
            return known
        if action not in self.actions:
            raise OcppError(ErrorCode.UNKNOWN_ACTION, "this version has no such action")
        suffix = self._request_suffix if side == "Request" else side
        schema = json.loads((self._folder / f"{action}{suffix}.json").read_text("utf-8-sig"))
        if not ours:
            _allow_service_tokens(schema)
        # Incoming times are checked as they are parsed, which is both quicker and more forgiving.
        validator = jsonschema_rs.validator_for(schema, validate_formats=ours)
        return self._compiled.setdefault((action, side, ours), _CompiledSchema(validator, schema))


def _allow_service_tokens(schema: dict[str, Any]) -> None:
    """Loosen a schema for ISPCP's Service tokens, which are long and have a type of their own."""
    definitions = schema.get("definitions", {})
    if id_tag := schema.get("properties", {}).get("idTag"):
        id_tag["maxLength"] = MAX_TOKEN_LENGTH
    if id_token := definitions.get("IdTokenType"):
        id_token["properties"]["idToken"]["maxLength"] = MAX_TOKEN_LENGTH
    if types := definitions.get("IdTokenEnumType"):
        types["enum"].append("Service")
