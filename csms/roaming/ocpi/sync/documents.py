"""Comparing, stamping and editing objects as JSON. There is no I/O here."""

import hashlib
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import orjson
from pydantic import TypeAdapter

from csms.roaming.ocpi.objects.types import DateTime

Document = dict[str, Any]

# The objects within objects, which only a Location has: the list that holds them, and their id.
PARTS = (("evses", "uid"), ("connectors", "id"))
_APPENDED = "charging_periods"  # a PATCH adds to this list
_TICK = timedelta(milliseconds=1)
_TIME: TypeAdapter[datetime] = TypeAdapter(DateTime)


def next_stamp(now: datetime, latest: datetime | None) -> datetime:
    """Return the time of a change: in whole milliseconds, not before now, and after the latest change."""
    stamp = now + timedelta(microseconds=-now.microsecond % 1000)
    return max(stamp, latest + _TICK) if latest else stamp


def _without_times(document: Document, depth: int) -> Document:
    bare = {name: value for name, value in document.items() if name != "last_updated"}
    if depth < len(PARTS) and (parts := bare.get(PARTS[depth][0])):
        bare[PARTS[depth][0]] = [_without_times(part, depth + 1) for part in parts]
    return bare


def digest_of(document: Document, party: str | None) -> bytes:
    """Return what tells a real change of an object, or of whom it is for, from a change of its times."""
    text = orjson.dumps([party, _without_times(document, 0)], option=orjson.OPT_SORT_KEYS)
    return hashlib.blake2b(text, digest_size=16).digest()


def stamped(document: Document, before: Document | None, at: str, depth: int = 0) -> Document:
    """Return a changed object with its new time. Its parts that have not changed keep theirs."""
    if depth and before and _without_times(document, depth) == _without_times(before, depth):
        return before
    result = document | {"last_updated": at}
    if depth < len(PARTS) and document.get(PARTS[depth][0]):
        name, id_field = PARTS[depth]
        old = {part[id_field]: part for part in (before or {}).get(name) or ()}
        result[name] = [stamped(part, old.get(part[id_field]), at, depth + 1) for part in document[name]]
    return result


def part_of(document: Document, path: Sequence[str], depth: int = 0) -> Document | None:
    """Return the object itself, or the part of it that some ids lead to."""
    if not path:
        return document
    name, id_field = PARTS[depth]
    for part in document.get(name) or ():
        if str(part[id_field]).upper() == path[0].upper():
            return part_of(part, path[1:], depth + 1)
    return None


def with_part(document: Document, path: Sequence[str], new: Document, depth: int = 0) -> Document:
    """Return an object with a part added or replaced. What holds the part is at least as new as it is."""
    if not path:
        return new
    name, old = PARTS[depth][0], part_of(document, path[:1], depth)
    part = with_part(old or {}, path[1:], new, depth + 1)
    parts = document.get(name) or []
    parts = [part if each is old else each for each in parts] if old else [*parts, part]
    return document | {name: parts, "last_updated": max(document, new, key=time_of)["last_updated"]}


def patched(document: Document, changes: Document) -> Document:
    """Return an object after a PATCH. A null empties a field, and a repeated PATCH adds nothing twice."""
    result = document | changes
    added, known = changes.get(_APPENDED) or [], document.get(_APPENDED) or []
    if _APPENDED in changes and isinstance(added, list):
        starts = {_start_of(period) for period in added}
        result[_APPENDED] = [*(period for period in known if _start_of(period) not in starts), *added]
    return {name: value for name, value in result.items() if value is not None}


def _start_of(period: object) -> datetime:
    return _TIME.validate_python(period.get("start_date_time") if isinstance(period, dict) else None)


def time_of(document: Document) -> datetime:
    """Return an object's `last_updated`, or raise `ValidationError`."""
    return _TIME.validate_python(document.get("last_updated"))


def latest_time(document: Document, depth: int = 0) -> datetime:
    """Return the latest `last_updated` in a valid object. Many peers do not move a Location's with its EVSEs'."""
    parts = document.get(PARTS[depth][0]) or () if depth < len(PARTS) else ()
    return max([datetime.fromisoformat(document["last_updated"]), *(latest_time(part, depth + 1) for part in parts)])
