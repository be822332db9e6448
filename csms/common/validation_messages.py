"""What is wrong with a value, in plain words instead of pydantic's. Each follows the name of a field."""

from pydantic_core import ErrorDetails

# By the type of the fault, or else by the first word of that.
_CAUSES = {
    "missing": "is required",
    "extra_forbidden": "is not a known field",
    "int": "must be a whole number",
    **dict.fromkeys(("float", "decimal", "finite_number"), "must be a number"),
    "decimal_max_places": "must have at most {decimal_places} decimals",
    "decimal_max_digits": "must have at most {max_digits} digits",
    "decimal_whole_digits": "must have at most {whole_digits} digits before the point",
    "greater_than": "must be above {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be below {lt}",
    "less_than_equal": "must be at most {le}",
    "bool": "must be yes or no",
    "string": "must be text",
    "string_too_short": "must have at least {min_length} characters",
    "string_too_long": "must have at most {max_length} characters",
    "string_pattern_mismatch": "must have the form {pattern}",
    "too_short": "must have at least {min_length} values",
    "too_long": "must have at most {max_length} values",
    **dict.fromkeys(("literal_error", "enum"), "must be {expected}"),
    **dict.fromkeys(("list", "tuple", "set"), "must be a list"),
    **dict.fromkeys(("dict", "model"), "must be a JSON object"),
    "date": "must be a day, such as 2027-01-31",
    "time": "must be a time of day, such as 07:00",
    "datetime": "must be a day and a time, such as 2027-01-31T18:00:00Z",
    "timezone_aware": "must have a time zone, as in 2027-01-31T18:00:00Z",
    "ip": "must be an address or a network, such as 10.0.0.0/24",
}


def validation_message(fault: ErrorDetails) -> str:
    kind, limits = fault["type"], fault.get("ctx", {})
    if limits.get("min_length") == 1:
        return "must not be empty"
    if cause := _CAUSES.get(kind) or _CAUSES.get(kind.partition("_")[0]):
        return cause.format_map({name: str(limit).removesuffix(".0") for name, limit in limits.items()})
    return fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
