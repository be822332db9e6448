"""A local list, and the messages that turn one into another. No I/O.

Thousands of chargers hold the same list, so each result is worked out once.
"""

import functools
import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import orjson

from csms.fleet.commands import ListEntry

_ENVELOPE_BYTES, _ENTRY_BYTES = 150, 250  # generous for a SendLocalList and each entry, beside its ids


class LocalList:
    """The entries that matter most come first."""

    __slots__ = ("digest", "entries")

    def __init__(self, entries: Iterable[ListEntry] = ()) -> None:
        self.entries = tuple(entries)
        self.digest = hashlib.sha256(orjson.dumps(self.as_json())).hexdigest()[:32]

    def as_json(self) -> list[list[object]]:
        return [[*entry.token, entry.parent, entry.valid_until] for entry in self.entries]

    def __len__(self) -> int:
        return len(self.entries)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocalList) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


EMPTY = LocalList()


class ListLimits(NamedTuple):
    entries: int
    at_a_time: int
    message_bytes: float
    max_id_length: int


class ListUpdate(NamedTuple):
    full: bool  # it replaces the list
    entries: tuple[ListEntry, ...]


@functools.lru_cache(maxsize=32)
def fit_list(wanted: LocalList, max_entries: int, max_id_length: int) -> tuple[LocalList, int]:
    """With how many more it would need room for. An id that is too long for a charger cannot be shown there."""
    usable = [entry for entry in wanted.entries if len(entry.token.uid) <= max_id_length]
    return LocalList(usable[:max_entries]), max(0, len(usable) - most_entries)


@functools.lru_cache(maxsize=32)
def plan_updates(held: LocalList | None, wanted: LocalList, room: ListLimits) -> tuple[ListUpdate, ...]:
    """Removals go first, so that the list never overflows, and apart, so that no message names a card twice."""
    if held is not None:
        kept, known = {entry.token for entry in wanted.entries}, {*held.entries}
        removed = [ListEntry(entry.token, listed=False) for entry in held.entries if entry.token not in kept]
        added = [entry for entry in wanted.entries if entry not in known]
        if len(removed) + len(added) <= len(wanted):
            return tuple(ListUpdate(False, part) for changes in (removed, added) for part in _parts(changes, room))
    first, *others = [*_parts(wanted.entries, room)] or [()]
    return ListUpdate(True, first), *(ListUpdate(False, part) for part in others)


def _parts(entries: Iterable[ListEntry], room: ListLimits) -> Iterator[tuple[ListEntry, ...]]:
    part, size = list[ListEntry](), _ENVELOPE_BYTES
    for entry in entries:
        entry_bytes = _ENTRY_BYTES + len(entry.token.uid) + len(entry.parent or "")
        if part and (len(part) == room.at_a_time or size + entry_bytes > room.message_bytes):
            yield tuple(part)
            part, size = [], _ENVELOPE_BYTES
        part.append(entry)
        size += entry_bytes
    if part:
        yield tuple(part)
