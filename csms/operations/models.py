"""What every operation's input and output are built on."""

from pydantic import BaseModel


class Input(BaseModel, extra="forbid", str_strip_whitespace=True, allow_inf_nan=False, defer_build=True):
    """What an operation takes. Each field's description is its help."""


class Output(BaseModel, json_schema_serialization_defaults_required=True, defer_build=True):
    """What an operation returns."""
