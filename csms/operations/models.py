"""What every operation's input and output are built on."""

from pydantic import BaseModel, ConfigDict


class Input(BaseModel):
    model_config = ConfigDict(extra="forbid", str_strip_whitespace=True, allow_inf_nan=False, defer_build=True)


class Output(BaseModel):
    model_config = ConfigDict(json_schema_serialization_defaults_required=True, defer_build=True)
