"""What fairamp tells people, as a code with values. It becomes a sentence only where it is shown.

Reasons, alerts and errors are `Message` objects, so that programs can act on the code and pages can translate it.
The English wording of each code is a line in the `messages.toml` of the package that uses it::

    site-exists = "there is a site {name} already"
    no-such-alert = { text = "there is no alert {id}", see = "csms alert list" }
    cars-wait = { one = "1 car waits", other = "{count} cars wait" }

A wording is a `str.format` template. A value may be another message. A list is joined by commas, or by the text after
the colon, as in `{causes:; }`. `see` names a command that helps, and the pages leave it out. `one` and `other` are
chosen by the value `count`.
"""

import functools
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

VERBATIM = "verbatim"  # the code of a text that is not ours to word: a charger's, a peer's, a library's or a user's


@functools.cache
def catalogue() -> dict[str, dict[str, str]]:
    """Return the English wording of every code."""
    files = Path(__file__).parents[1].rglob("messages.toml")
    return {code: wording for file in files for code, wording in wordings_in(file).items()}


def wordings_in(file: Path) -> dict[str, dict[str, str]]:
    """Return the English wording of each code in one `messages.toml`."""
    import tomllib  # the command line needs it only for an error

    entries = tomllib.loads(file.read_text("utf-8")).items()
    return {code: {"text": wording} if isinstance(wording, str) else wording for code, wording in entries}


class Message:
    """A code from a `messages.toml`, and the values for its wording. `str()` gives it in English."""

    __slots__ = ("code", "values")

    def __init__(self, code: str, /, **values: Any) -> None:
        self.code, self.values = code, values

    @classmethod
    def of(cls, source: object) -> "Message":
        """Return the message in an exception or in stored JSON. Anything else is kept as verbatim text.

        So is a stored message whose code this release does not have.
        """
        if isinstance(source, BaseException) and source.args and isinstance(source.args[0], Message):
            source = source.args[0]
        if isinstance(source, dict):
            if source.get("code") in catalogue():
                return cls(source["code"], **{name: _from_json(value) for name, value in source["values"].items()})
            source = source["text"]
        return source if isinstance(source, Message) else cls(VERBATIM, text=str(source))

    def to_json(self) -> dict[str, Any]:
        """Return the form that is stored and sent. It has the English text too, so that SQL can search it."""
        return {"code": self.code, "values": {name: _to_json(v) for name, v in self.values.items()}, "text": str(self)}

    def render(self, *, hints: bool = True) -> str:
        """Return the English text for a terminal or a program, with or without the commands to see.

        A code with no wording is a fault of ours. It is shown as it is, so that the output around it still works.
        """
        if (wording := catalogue().get(self.code)) is None:
            return self.code
        template = wording.get("text") or wording["one" if self.values["count"] == 1 else "other"]
        template += f"; see {wording['see']}" if hints and "see" in wording else ""
        return template.format_map({name: _for_template(value, hints) for name, value in self.values.items()})

    def replace(self, old: str, new: str) -> "Message":
        """Return a copy in which `new` stands for `old` in every value."""
        return Message(self.code, **{name: _replaced(value, old, new) for name, value in self.values.items()})

    def __str__(self) -> str:
        return self.render()

    def __repr__(self) -> str:
        return f"Message({self.code!r}, {self.values})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Message) and (self.code, self.values) == (other.code, other.values)

    def __hash__(self) -> int:
        return hash(self.code)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> Any:
        from pydantic_core import core_schema  # the command line starts without pydantic

        as_json = core_schema.plain_serializer_function_ser_schema(lambda message: cls.of(message).to_json())
        return core_schema.no_info_plain_validator_function(cls.of, serialization=as_json)


class _Joined(list[Any]):
    """A list in a template, where the format gives the separator."""

    def __format__(self, separator: str) -> str:
        return (separator or ", ").join(map(str, self))


def _for_template(value: object, hints: bool) -> object:
    if isinstance(value, list | tuple):
        return _Joined(_for_template(each, hints) for each in value)
    return Message.of(value).render(hints=hints) if isinstance(value, Message | BaseException) else value


def _replaced(value: object, old: str, new: str) -> object:
    if isinstance(value, list | tuple):
        return [_replaced(each, old, new) for each in value]
    if isinstance(value, Message | BaseException):
        return Message.of(value).replace(old, new)
    return value.replace(old, new) if isinstance(value, str) else value


def _to_json(value: object) -> object:
    if isinstance(value, list | tuple):
        return [*map(_to_json, value)]
    if isinstance(value, Message | BaseException):
        return Message.of(value).to_json()
    if isinstance(value, datetime | Decimal):
        return {"time" if isinstance(value, datetime) else "decimal": str(value)}
    return value if value is None or isinstance(value, int | float) else str(value)


def _from_json(value: object) -> object:
    match value:
        case {"time": text}:
            return datetime.fromisoformat(text)
        case {"decimal": text}:
            return Decimal(text)
        case list():
            return [*map(_from_json, value)]
    return Message.of(value) if isinstance(value, dict) else value
