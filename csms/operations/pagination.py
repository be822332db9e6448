"""Lists: searched, and given a page at a time."""

import base64
from collections.abc import Iterable, Iterator
from typing import Annotated, Generic, TypeVar

import orjson
from pydantic import BaseModel, Field, StringConstraints

from csms.common.errors import Invalid
from csms.common.text import MAX_ROWS, USUAL_ROWS
from csms.operations.fields import Text, Unaudited
from csms.operations.models import Input

T = TypeVar("T")
Position = TypeVar("Position", int, str)


class Paging(Input):
    search: Annotated[Text | None, Unaudited] = Field(None, description="Only those that hold this text.")
    limit: int | None = Field(None, ge=1, le=MAX_ROWS, description="At most this many.")
    cursor: Annotated[str, StringConstraints(max_length=1000, pattern="^[A-Za-z0-9_-]*$")] | None = Field(
        None, description="Where the page before ended, from its Link header."
    )

    def position(self, kind: type[Position]) -> Position | None:
        if not self.cursor:
            return None
        try:
            position = orjson.loads(base64.urlsafe_b64decode(self.cursor + "=="))
        except ValueError:
            position = None
        fits = 0 <= position < 2**63 if isinstance(position, int) else "\0" not in str(position)
        if type(position) is not kind or not fits:
            raise Invalid("is not a cursor of this list", field="cursor")
        return position


class ListQuery(Paging):
    """For a list that may be long, so that the database chooses each page."""

    @property
    def page_size(self) -> int:
        return self.limit or MAX_ROWS


class HistoryQuery(ListQuery):
    """For a list that only grows."""

    all: bool = Field(False, description=f"Not only the latest {USUAL_ROWS}. The API still gives a page at a time.")

    @property
    def page_size(self) -> int:
        return self.limit or (MAX_ROWS if self.all else USUAL_ROWS)


class Page(list[T], Generic[T]):
    def __init__(self, items: Iterable[T], ends_at: int | str | None) -> None:
        """`ends_at` is None on the last page."""
        super().__init__(items)
        self.next = None if ends_at is None else base64.urlsafe_b64encode(orjson.dumps(ends_at)).decode().rstrip("=")


def page_in_memory(items: list[BaseModel], query: Paging) -> Page[BaseModel]:
    """For a short list or a report. Without a limit it stays whole."""
    if wanted := (query.search or "").casefold():
        items = [item for item in items if any(wanted in text.casefold() for text in _texts(item.model_dump()))]
    start = query.position(int) or 0
    end = start + (query.limit or len(items))
    return Page(items[start:end], end if end < len(items) else None)


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _texts(inner)
