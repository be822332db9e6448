"""Payloads made from the official schemas, whole and spoilt."""

import copy
from datetime import UTC, datetime

from hypothesis import strategies as st
from ocpp.messages import MessageType, get_validator

ODD_VALUES = st.sampled_from(
    [
        None,
        True,
        -1,
        0,
        1.5,
        2**31,
        2**63,
        -(2**63),
        2**70,
        1e308,
        "",
        " ",
        "x" * 3000,
        "\0",
        "\ud800",
        "-1",
        "²",
        "{",
        [],
        [[]],
        {},
        [{}],
    ]
) | st.text(max_size=5)


def schema_of(version, action):
    return get_validator(MessageType.Call, action, version).schema


def example(schema, root=None, depth=0):
    """With every optional field that is not nested deep."""
    root = root or schema
    if "$ref" in schema:
        schema = root["definitions"][schema["$ref"].rpartition("/")[2]]
    if "enum" in schema:
        return schema["enum"][0]
    if schema.get("type") == "object":
        names = [
            n for n in schema["properties"] if n in schema.get("required", ()) or (depth < 5 and n != "customData")
        ]
        return {name: example(schema["properties"][name], root, depth + 1) for name in names}
    if schema.get("type") == "array":
        return [example(schema["items"], root, depth + 1)]
    if schema.get("format") == "date-time":
        return datetime.now(UTC).isoformat()
    return {"integer": 1, "number": 1, "boolean": False}.get(schema.get("type"), "1")


def _places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from _places(value[key])


@st.composite
def spoilt(draw, payload):
    payload = copy.deepcopy(payload)
    for _ in range(draw(st.integers(1, 3)) if payload else 0):
        holder, key = draw(st.sampled_from([*_places(payload)]))
        holder[key] = copy.deepcopy(draw(ODD_VALUES))
    return payload
