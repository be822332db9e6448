"""Repairing a payload that does not fit its schema, wherever its meaning is plain. Valid ones never come here.

Afterwards every field has its type, but a string may be too long and an enum may have a vendor's own value.
"""

import math
from typing import Any

from csms.common.messages import Message
from csms.gateway.rpc.messages import ErrorCode, NoteRepair, OcppError, Payload

MAX_STRING_LENGTH = 65_536

_ALIASES = {"celcius": "celsius", "%": "percent", "suspendev": "suspendedev", "suspendevse": "suspendedevse"}
_PLACEHOLDERS: dict[str, object] = {
    "timestamp": "",
    "meterStart": -1,
    "meterStop": -1,
    "seqNo": -1,
    "triggerReason": "Trigger",
    "errorCode": "NoError",
    "reason": "Unknown",
    "chargePointVendor": "",
    "chargePointModel": "",
    "vendorName": "",
    "model": "",
    "readonly": False,
    "signingMethod": "",
    "encodingMethod": "",
    "publicKey": "",
    "StartTransaction.idTag": "",
    "StopTransaction.transactionId": -1,
    "TransactionEvent.type": "Local",
    "Authorize.type": "Local",
}
"""Values for missing fields, so that no transaction or boot is lost. No meter shows -1, so that means no reading."""


class PayloadRepairer:
    """Walks a payload beside its schema, converts what it can, and notes each repair. `action` is None for a reply."""

    def __init__(self, schema: Payload, action: str | None, note_repair: NoteRepair) -> None:
        self._root, self._action, self._note_repair = schema, action, note_repair

    def repair(self, payload: Payload) -> Payload:
        """Return the repaired payload. Raise `OcppError` if a required field is beyond repair."""
        return self._object(payload, self._root)

    def _value(self, value: Any, schema: Payload, name: str) -> Any:
        if "$ref" in schema:
            schema = self._root["definitions"][schema["$ref"].rpartition("/")[2]]
        match schema.get("type"):
            case "object" if isinstance(value, dict):
                return self._object(value, schema)
            case "array":
                return self._array(value, schema, name)
            case "string" if not isinstance(value, dict | list):
                return self._string(value, schema, name)
            case "integer" | "number" if isinstance(value, str | int | float) and not isinstance(value, bool):
                return self._number(value, schema, name)
            case "boolean" if (word := str(value).strip().lower()) in ("true", "false", "1", "0"):
                if not isinstance(value, bool):
                    self._note_repair("wrong-type", Message("repair-wrong-type", name=name, type="boolean"))
                return word in ("true", "1")
            case None:
                return value
        raise OcppError(ErrorCode.TYPE, f"{name} is not of the type {schema['type']}")

    def _object(self, given: Payload, schema: Payload) -> Payload:
        fields = schema.get("properties", {})
        spellings = {name.lower(): name for name in fields}
        repaired: Payload = {}
        for key, value in given.items():
            name = key if key in fields else spellings.get(key.strip().lower())
            if name is None or (name != key and name in given):
                if schema.get("additionalProperties", True):
                    repaired[key] = value
                else:
                    self._note_repair("unknown-field", key)
                continue
            if name != key:
                self._note_repair("miscased-field", Message("repair-miscased-field", given=key, name=name))
            if value is None:
                self._note_repair("null-field", name)
                continue
            try:
                repaired[name] = self._value(value, fields[name], name)
            except OcppError as error:
                if name in schema.get("required", ()) and self._placeholder(name) is None:
                    raise
                self._note_repair("unreadable-field", str(error))
        for name in schema.get("required", ()):
            if name not in repaired:
                if (placeholder := self._placeholder(name)) is None:
                    raise OcppError(ErrorCode.OCCURRENCE, f"{name} is missing")
                self._note_repair("missing-field", name)
                repaired[name] = placeholder
        return repaired

    def _placeholder(self, name: str) -> object:
        return _PLACEHOLDERS.get(f"{self._action}.{name}", _PLACEHOLDERS.get(name))

    def _array(self, items: Any, schema: Payload, name: str) -> list[Any]:
        """Repair a list. A bad item is dropped, so that the rest of the message is kept."""
        if not isinstance(items, list):
            self._note_repair("wrong-type", Message("repair-wrong-type", name=name, type="array"))
            items = [items]
        elif len(items) < schema.get("minItems", 0):
            self._note_repair("empty-list", name)
        repaired = []
        for item in items:
            try:
                repaired.append(self._value(item, schema["items"], name))
            except OcppError as error:
                self._note_repair("unreadable-field", str(error))
        return repaired

    def _string(self, value: Any, schema: Payload, name: str) -> str:
        if not isinstance(value, str):
            self._note_repair("wrong-type", Message("repair-wrong-type", name=name, type="string"))
            value = "" if value is None else str(value).lower()
        if len(value) > schema.get("maxLength", MAX_STRING_LENGTH):
            self._note_repair("long-string", Message("repair-long-string", name=name, length=len(value)))
        text: str = value[:MAX_STRING_LENGTH]
        if "enum" not in schema or text in schema["enum"]:
            return text
        word = text.strip().lower()
        for meant in schema["enum"]:
            if meant.lower() in (word, _ALIASES.get(word)):
                self._note_repair("misspelt-value", Message("repair-misspelt", name=name, given=text[:50], meant=meant))
                return str(meant)
        if self._action is None and name == "status":  # we cannot tell what the charger did
            raise OcppError(ErrorCode.PROPERTY, f"the status {text[:50]} is unknown")
        self._note_repair("unknown-value", Message("repair-unknown-value", name=name, value=text[:50]))
        return text

    def _number(self, value: str | float, schema: Payload, name: str) -> float:
        try:
            number = int(value) if isinstance(value, int) or str(value).strip().lstrip("-").isdigit() else float(value)
        except ValueError:
            number = math.nan
        if not -(2**63) <= number < 2**64:
            raise OcppError(ErrorCode.TYPE, f"{name} is not a number")
        if isinstance(value, str) or (isinstance(value, float) and schema["type"] == "integer"):
            self._note_repair("wrong-type", Message("repair-wrong-type", name=name, type=schema["type"]))
        return int(number) if schema["type"] == "integer" and number == int(number) else number
