"""What is wrong with a value, in plain words instead of pydantic's. Each message follows the name of a field."""

import re

from pydantic_core import ErrorDetails, ValidationError

from csms.common.errors import Invalid
from csms.common.messages import Message

# By pydantic's type of error, or else by the first word of that.
_CODES = {
    "missing": "value-required",
    "extra_forbidden": "unknown-input-field",
    "int": "must-be-whole-number",
    **dict.fromkeys(("float", "decimal", "finite_number"), "must-be-number"),
    "decimal_max_places": "value-max-decimals",
    "decimal_max_digits": "value-max-digits",
    "decimal_whole_digits": "value-max-whole-digits",
    "greater_than": "must-be-above",
    "greater_than_equal": "must-be-at-least",
    "less_than": "must-be-below",
    "less_than_equal": "must-be-at-most",
    "bool": "must-be-yes-or-no",
    "string": "must-be-text",
    "string_too_short": "value-min-characters",
    "string_too_long": "value-max-characters",
    "string_pattern_mismatch": "must-match-pattern",
    "too_short": "value-min-items",
    "too_long": "value-max-items",
    **dict.fromkeys(("literal_error", "enum"), "must-be-one-of"),
    **dict.fromkeys(("list", "tuple", "set"), "must-be-list"),
    **dict.fromkeys(("dict", "model"), "must-be-json-object"),
    "date": "must-be-day",
    "time": "must-be-time-of-day",
    "datetime": "must-be-day-and-time",
    "timezone_aware": "must-have-time-zone",
    "ip": "must-be-ip-network",
}
# pydantic puts these in the path to an error, though they are no fields.
_MEMBER_OF_UNION = re.compile(r"[\w-]+\[.*\]|(constrained-)?(str|int|float|decimal|bool|date|datetime)")


def validation_message(error: ErrorDetails) -> Message:
    """Return the message for one of pydantic's errors. A validator's own message is passed on as it is."""
    kind, context = error["type"], error.get("ctx", {})
    if kind == "value_error" and "error" in context:
        return Message.of(context["error"])
    if context.get("min_length") == 1:
        return Message("must-not-be-empty")
    if code := _CODES.get(kind) or _CODES.get(kind.partition("_")[0]):
        return Message(code, **{name: str(limit).removesuffix(".0") for name, limit in context.items()})
    return Message.of(error["msg"].replace("Input should", "must"))


def as_invalid(error: ValidationError) -> Invalid:
    """Return the first error as a failure that names its field. It never repeats the value, which may be a secret."""
    first = error.errors()[0]
    reason = Message("must-not-be-empty") if first["input"] == "" else validation_message(first)
    field, *steps = [str(step) for step in first["loc"]] or [""]
    inner = [step for step in steps if not _MEMBER_OF_UNION.fullmatch(step)]
    if len(inner) == 1 and inner[0].isdecimal():
        reason = Message("error-in-list-item", number=int(inner[0]) + 1, reason=reason)
    elif inner:
        reason = Message("error-in", place=".".join(inner), reason=reason)
    return Invalid(reason, field=field or None)
