"""Turning a file's bytes into text."""

from typing import NamedTuple

from csms.common.errors import BadFile, Invalid

# Left to choose among all code pages, a detector misreads short files.
_DETECTED = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")


class DecodedText(NamedTuple):
    """A file's text, and the encoding in which it was read."""

    text: str
    encoding: str


def decode(name: str, content: bytes, encoding: str | None = None) -> DecodedText:
    """Return the text of the file `name`. Without an `encoding`, it is detected."""
    import chardet  # here, so that a server that reads no file does not load it

    chosen = encoding or chardet.detect(content, include_encodings=_DETECTED, max_bytes=len(content) + 1)["encoding"]
    if chosen is None:
        raise BadFile("table-not-text", file=name)
    try:
        return DecodedText(content.decode(chosen).removeprefix("\ufeff"), chosen)
    except UnicodeError:
        raise BadFile("table-not-in-encoding", file=name, encoding=chosen) from None
    except (LookupError, ValueError):
        raise Invalid("table-unknown-encoding", encoding=chosen, field="encoding") from None
