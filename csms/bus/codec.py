"""Messages as JSON. Each is read as the type that its topic or endpoint declares, so none can bring code with it."""

import functools
import inspect
from typing import Any, Generic, TypeVar, get_args

from pydantic import ConfigDict, GetCoreSchemaHandler, TypeAdapter
from pydantic_core import core_schema

from csms.bus import Endpoint, Topic

T = TypeVar("T")

_CONFIG = ConfigDict(ser_json_inf_nan="constants", hide_input_in_errors=True)  # a limit may be infinite


class Codec(Generic[T]):
    """Turns values of one type into JSON and back."""

    def __init__(self, kind: Any) -> None:
        # In a tuple, since pydantic takes no settings for a dataclass by itself.
        self._adapter: TypeAdapter[tuple[T]] = TypeAdapter(tuple[kind], config=_CONFIG)

    def encode(self, message: T) -> str:
        """Return a message as JSON."""
        return self._adapter.dump_json((message,), warnings=False).decode()

    def decode(self, text: str) -> T:
        """Return the message in some JSON. Raises ValueError."""
        return self._adapter.validate_json(text)[0]


@functools.cache
def codecs_of(channel: Topic[Any] | Endpoint[Any, Any]) -> list[Codec[Any]]:
    """Return the codec for a channel's messages, and then that for its replies if it has any."""
    return [Codec(kind) for kind in get_args(vars(channel)["__orig_class__"])]


class AnySubclass:
    """Marks a field that holds a subclass from the same module as its class. It travels with that subclass's name."""

    @staticmethod
    def __get_pydantic_core_schema__(base: type, _: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        @functools.cache
        def codec(name: str) -> Codec[Any]:
            kind = getattr(inspect.getmodule(base), name, None)
            if not (isinstance(kind, type) and issubclass(kind, base)):
                raise ValueError(f"{name} is no {base.__name__}")
            return Codec(kind)

        return core_schema.no_info_after_validator_function(
            lambda named: codec(named[0]).decode(named[1]),
            core_schema.tuple_schema([core_schema.str_schema(), core_schema.str_schema()]),
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda value: (type(value).__name__, codec(type(value).__name__).encode(value))
            ),
        )
