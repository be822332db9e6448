"""Turning a file's bytes into text."""

from typing import NamedTuple

from csms.common.errors import BadFile, Invalid

# Left to choose among all code pages, a detector misreads short files.
_DETECTED = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")


class Decoded(NamedTuple):
    text: str
    encoding: str


def decode(name: str, content: bytes, encoding: str | None = None) -> Decoded:
    """Without an `encoding`, it is detected. `name` is the file's, for messages."""
    import chardet  # here, so that a server that reads no file does not load it

    chosen = encoding or chardet.detect(content, include_encodings=_DETECTED, max_bytes=len(content) + 1)["encoding"]
    if chosen is None:
        raise BadFile(f"{name} is not text, or holds control characters; save it as UTF-8")
    try:
        return Decoded(content.decode(chosen).removeprefix("\ufeff"), chosen)
    except UnicodeError:
        raise BadFile(f"{name} is not text in {chosen}; save it as UTF-8") from None
    except (LookupError, ValueError):
        raise Invalid(f"{chosen} is not an encoding; give one such as cp1250", field="encoding") from None
