"""Lists: searched, and given a page at a time."""

import base64
from collections.abc import Iterable, Iterator
from typing import Annotated, Generic, TypeVar

import orjson
from pydantic import BaseModel, Field, StringConstraints

from csms.common.errors import Invalid
from csms.common.text import DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE
from csms.operations.fields import Text, Unaudited
from csms.operations.models import Input

T = TypeVar("T")
Model = TypeVar("Model", bound=BaseModel)
Position = TypeVar("Position", int, str)


class Searched(Input):
    """Keeps a printed document to what a search of its list finds."""

    search: Annotated[Text | None, Unaudited] = Field(
        None, description="Print only what the same search finds in the list."
    )


class EitherOrder(Input):
    """Turns a list around that begins with its oldest entry."""

    newest_first: bool = Field(False, description="Begin with the newest entry.")


class Paging(Input):
    """Chooses a page of a list."""

    search: Annotated[Text | None, Unaudited] = Field(None, description="List only the entries that contain this text.")
    limit: int | None = Field(None, ge=1, le=MAX_PAGE_SIZE, description="List at most this many entries.")
    cursor: Annotated[str, StringConstraints(max_length=1000, pattern="^[A-Za-z0-9_-]*$")] | None = Field(
        None, description="Continue after the page before. Take the value from that page's Link header."
    )

    def position(self, kind: type[Position]) -> Position | None:
        """Return the key or the offset in the cursor, or None for the first page."""
        if not self.cursor:
            return None
        try:
            position = orjson.loads(base64.urlsafe_b64decode(self.cursor + "=="))
        except ValueError:
            position = None
        fits = 0 <= position < 2**63 if isinstance(position, int) else "\0" not in str(position)
        if type(position) is not kind or not fits:
            raise Invalid("bad-list-cursor", field="cursor")
        return position


class ListQuery(Paging):
    """Chooses a page of a list that may be long. The database finds each page."""

    @property
    def page_size(self) -> int:
        """How many items a page has."""
        return self.limit or MAX_PAGE_SIZE


class HistoryQuery(ListQuery):
    """Chooses a page of a list that only grows. By default it gives the latest entries."""

    all: bool = Field(
        False, description=f"List all, not only the latest {DEFAULT_PAGE_SIZE}. The API gives them in pages."
    )

    @property
    def page_size(self) -> int:
        """How many items a page has."""
        return self.limit or (MAX_PAGE_SIZE if self.all else DEFAULT_PAGE_SIZE)


class Page(list[T], Generic[T]):
    """The items of one page. `next` is the cursor of the page after it, if there is one."""

    def __init__(self, items: Iterable[T], ends_at: int | str | None) -> None:
        """`ends_at` is None on the last page."""
        super().__init__(items)
        self.next = None if ends_at is None else base64.urlsafe_b64encode(orjson.dumps(ends_at)).decode().rstrip("=")


def page_in_memory(items: list[BaseModel], query: Paging) -> Page[BaseModel]:
    """Search and page a short list or a report. Without a limit it stays whole."""
    items = found_in_memory(items, query.search)
    if isinstance(query, EitherOrder) and query.newest_first:
        # New entries come at the top, so the cursor counts the rows that are left.
        left = items[-(query.position(int) or len(items)) :]
        shown = left[: query.limit]
        return Page(shown, len(left) - len(shown) or None)
    start = query.position(int) or 0
    end = start + (query.limit or len(items))
    return Page(items[start:end], end if end < len(items) else None)


def found_in_memory(items: list[Model], search: str | None) -> list[Model]:
    """Return the items that have the search text in any of their texts."""
    if not (wanted := (search or "").casefold()):
        return items
    return [item for item in items if any(wanted in text.casefold() for text in _texts(item.model_dump()))]


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _texts(inner)
