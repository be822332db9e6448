"""The official JSON schemas, from the `ocpp` package, each compiled when it is first needed."""

import functools
import importlib.resources
import json
from typing import Any, Literal

import jsonschema_rs

from csms.gateway.frames import Code, Fault, Payload

LONGEST_TOKEN = 1000

Side = Literal["Request", "Response"]

_CODES = {
    "required": Code.OCCURRENCE,
    "minItems": Code.OCCURRENCE,
    "maxItems": Code.OCCURRENCE,
    "type": Code.TYPE,
    "additionalProperties": Code.FORMAT,
}


class Schemas:
    def __init__(self, version: str) -> None:
        self._folder = importlib.resources.files("ocpp") / f"v{version.replace('.', '')}" / "schemas"
        self._request_suffix = "" if version == "1.6" else "Request"
        self._compiled: dict[tuple[str, Side, bool], jsonschema_rs.Validator] = {}

    @functools.cached_property
    def actions(self) -> frozenset[str]:
        names = (file.name for file in self._folder.iterdir())
        return frozenset(name.removesuffix("Response.json") for name in names if name.endswith("Response.json"))

    def check(self, action: str, side: Side, payload: Payload, *, ours: bool) -> None:
        """Raises `Fault`. What we send is held to the schema exactly; what chargers send may carry a Service token."""
        validator = self._compiled.get((action, side, ours)) or self._compile(action, side, ours=ours)
        if validator.is_valid(payload):
            return
        error = next(validator.iter_errors(payload))
        rule = str(error.schema_path[-1])
        # Other messages quote the value, which may be a secret.
        cause = error.message if rule in ("required", "additionalProperties") else f"breaks the schema's {rule}"
        place = ".".join(map(str, error.instance_path))
        raise Fault(_CODES.get(rule, Code.PROPERTY), f"{place} {cause}".strip()[:255])

    def _compile(self, action: str, side: Side, *, ours: bool) -> jsonschema_rs.Validator:
        if action not in self.actions:
            raise Fault(Code.UNKNOWN_ACTION, "this version has no such action")
        suffix = self._request_suffix if side == "Request" else side
        schema = json.loads((self._folder / f"{action}{suffix}.json").read_text("utf-8-sig"))
        if not ours:
            _allow_service_tokens(schema)
        # Incoming times are checked as they are parsed, which is both quicker and more forgiving.
        self._compiled[action, side, ours] = validator = jsonschema_rs.validator_for(schema, validate_formats=ours)
        return validator


def _allow_service_tokens(schema: dict[str, Any]) -> None:
    definitions = schema.get("definitions", {})
    if id_tag := schema.get("properties", {}).get("idTag"):
        id_tag["maxLength"] = LONGEST_TOKEN
    if id_token := definitions.get("IdTokenType"):
        id_token["properties"]["idToken"]["maxLength"] = LONGEST_TOKEN
    if types := definitions.get("IdTokenEnumType"):
        types["enum"].append("Service")
