"""The kinds of value in a message, with their limits, and JSON as it crosses the wire."""

import json
import re
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BeforeValidator,
    Field,
    PlainSerializer,
    StringConstraints,
    ValidationError,
    WithJsonSchema,
)
from pydantic_core import from_json

MAX_BYTES = 1024 * 1024

_DECIMAL = r"-?[0-9]+(\.[0-9]+)?"


def _decimal_string(value: object) -> object:
    """A JSON number would have passed through binary floating point."""
    if isinstance(value, Decimal) or (isinstance(value, str) and re.fullmatch(_DECIMAL, value)):
        return value
    raise ValueError('must be a decimal string, such as "1.80"')


def _in_utc(at: datetime) -> datetime:
    if not 1900 <= at.year <= 9000:
        raise ValueError("the year is out of range")
    return at.astimezone(UTC)


def _json_number(value: Decimal) -> int | float:
    return int(value) if value == value.to_integral_value() else float(value)


Id = Annotated[str, StringConstraints(min_length=1, max_length=255, pattern=r"^[^\u0000-\u001f\u007f-\u009f]*$")]
Text = Annotated[str, StringConstraints(max_length=1000)]
Key = Annotated[str, StringConstraints(pattern=r"^[!-~]{16,255}$")]
Currency = Annotated[str, StringConstraints(pattern=r"^[A-Z]{3}$")]
Level = Annotated[str, StringConstraints(max_length=8), BeforeValidator(lambda v: str(v) if type(v) is int else v)]
Instant = Annotated[AwareDatetime, AfterValidator(_in_utc)]
Amount = Annotated[
    Decimal,
    Field(max_digits=20, decimal_places=8),
    BeforeValidator(_decimal_string),
    PlainSerializer(lambda amount: f"{amount:f}", when_used="json"),
    WithJsonSchema({"type": "string", "pattern": f"^{_DECIMAL}$"}),
]
Quantity = Annotated[
    Decimal,
    Field(gt=-(10**15), lt=10**15),
    PlainSerializer(_json_number, when_used="json"),
    WithJsonSchema({"type": "number"}),
]


def load_object(body: bytes) -> dict[str, Any]:
    """Raises ValueError for whatever is not a JSON object that a database could store."""
    value = from_json(body, allow_inf_nan=False)
    if not isinstance(value, dict):
        raise ValueError("it is not a JSON object")
    if "\\u0000" in json.dumps(value, allow_nan=False).replace("\\\\", ""):
        raise ValueError("it holds a NUL character")
    return value


def first_fault(error: ValueError) -> str:
    if not isinstance(error, ValidationError):
        return str(error)
    first = error.errors()[0]
    place, cause = ".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")
    return f"{place}: {cause}" if place else cause
