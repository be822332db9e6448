"""A Local Authorization List, and the SendLocalList messages that turn one into another. No I/O.

Thousands of chargers hold the same list, so each result is worked out once.
"""

import functools
import hashlib
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any, NamedTuple

import orjson

from csms.fleet.commands import IdToken, ListEntry

_ENVELOPE_BYTES, _ENTRY_BYTES = 150, 250  # generous for a SendLocalList and each entry, beside its ids


class LocalList:
    """The entries of a local list, with the most important first. Lists with the same `digest` are equal."""

    __slots__ = ("digest", "entries")

    def __init__(self, entries: Iterable[ListEntry] = ()) -> None:
        self.entries = tuple(entries)
        self.digest = hashlib.sha256(orjson.dumps(self.as_json())).hexdigest()[:32]

    @classmethod
    def from_json(cls, stored: list[list[Any]]) -> "LocalList":
        """Read the form that `as_json` gives."""
        return cls(
            ListEntry(IdToken(uid, id_type), True, parent, until and datetime.fromisoformat(until))
            for uid, id_type, parent, until in stored
        )

    def as_json(self) -> list[list[object]]:
        """Return the stored form: each entry's id, type, parent id and end of validity."""
        return [[*entry.token, entry.parent, entry.valid_until] for entry in self.entries]

    def __len__(self) -> int:
        return len(self.entries)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocalList) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


EMPTY = LocalList()


class ListLimits(NamedTuple):
    """How much a charger takes in its list, and in one SendLocalList."""

    max_entries: int
    max_per_message: int
    max_bytes: float  # of a message
    max_id_length: int


class ListUpdate(NamedTuple):
    """The content of one SendLocalList."""

    full: bool  # it replaces the list, and is not a differential update
    entries: tuple[ListEntry, ...]


@functools.lru_cache(maxsize=32)
def fit_list(wanted: LocalList, max_entries: int, max_id_length: int) -> tuple[LocalList, int]:
    """Return the part of a list that fits a charger, and how many more entries it would need room for.

    An id that is too long for the charger is not counted, since it cannot be presented there.
    """
    usable = [entry for entry in wanted.entries if len(entry.token.uid) <= max_id_length]
    return LocalList(usable[:max_entries]), max(0, len(usable) - max_entries)


@functools.lru_cache(maxsize=32)
def plan_updates(held: LocalList | None, wanted: LocalList, limits: ListLimits) -> tuple[ListUpdate, ...]:
    """Return the messages that turn the list that is held, or an unknown one, into the wanted one.

    Removals go first, so that the list never overflows, and apart, so that no message names a card twice.
    """
    if held is not None:
        kept, known = {entry.token for entry in wanted.entries}, {*held.entries}
        removed = [ListEntry(entry.token, listed=False) for entry in held.entries if entry.token not in kept]
        added = [entry for entry in wanted.entries if entry not in known]
        if len(removed) + len(added) <= len(wanted):
            return tuple(ListUpdate(False, batch) for batch in (*_batches(removed, limits), *_batches(added, limits)))
    first, *others = [*_batches(wanted.entries, limits)] or [()]
    return ListUpdate(True, first), *(ListUpdate(False, batch) for batch in others)


def _batches(entries: Iterable[ListEntry], limits: ListLimits) -> Iterator[tuple[ListEntry, ...]]:
    batch, size = list[ListEntry](), _ENVELOPE_BYTES
    for entry in entries:
        entry_bytes = _ENTRY_BYTES + len(entry.token.uid) + len(entry.parent or "")
        if batch and (len(batch) == limits.max_per_message or size + entry_bytes > limits.max_bytes):
            yield tuple(batch)
            batch, size = [], _ENVELOPE_BYTES
        batch.append(entry)
        size += entry_bytes
    if batch:
        yield tuple(batch)
