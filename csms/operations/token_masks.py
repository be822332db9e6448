"""Hiding the ids of tokens in results: PINs from everybody, and cards from whoever may not list them.

A field is known to hold such an id by its name, so a new operation is covered without any mark.
"""

import functools
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any, get_args

import orjson
from pydantic import BaseModel

from csms.db.pool import Db
from csms.operations import signed_readings
from csms.operations.declare import Operation
from csms.operations.principal import Principal, Role

TOKEN_FIELDS = frozenset({"token", "userid", "gave_way", "vehicle_id"})
HIDDEN_PIN = "(PIN)"  # as the database's `without_pin` writes one that is no token of ours

_STARS, _ID_OF_A_PIN = "***", "PIN-"
_MIN_WITH_A_HINT = 8
# In a frame, even one that is not valid JSON: the value of a field for a token, or any other long word.
_IN_TEXT = re.compile(
    r'(?i)"\s*(?:idTag|parentIdTag|idToken|additionalIdToken)\s*"\s*:\s*(?:"(?P<text>(?:[^"\\]|\\.)+)|(?P<number>\d+))'
    r'|\\(?:u....|.)|":\s*-?[\d.e+-]+(?=[,}])'  # an escape and a number are passed over
    r"|(?P<word>[0-9a-f]{2}(?:[: -][0-9a-f]{2}){3,9}(?!\w)|\w[\w-]{5,99})"
)

# A dictionary and a key in it. A model's fields are in a dictionary too.
_Place = tuple[dict[str, Any], str]


def may_see_cards(principal: Principal) -> bool:
    """Whether they may run `token list`. A driver is only ever given their own cards."""
    return principal.role is Role.DRIVER or principal.may(Role.OPERATOR, None)


def token_inputs(operation: Operation) -> list[str]:
    """The fields of its input that name a token."""
    names = ("id", "parent") if operation.command.startswith("token ") else ("token",)
    return [name for name in names if name in operation.input.model_fields]


def is_hidden(uid: str) -> bool:
    """Whether it is only what is shown in the place of an id."""
    return uid.startswith((_STARS, "(PIN"))


def masked_card(uid: str) -> str:
    """At most its last two characters, which help to tell cards apart. Digits alone may be a PIN, and show none."""
    if uid in ("", "-", "erased") or is_hidden(uid):
        return uid
    if uid.endswith(HIDDEN_PIN) or uid.startswith(_ID_OF_A_PIN):
        return HIDDEN_PIN
    plain = re.sub(r"\W", "", uid.rpartition("*")[2])
    return _STARS + (plain[-2:] if len(plain) >= _MIN_WITH_A_HINT and not plain.isdecimal() else "")


async def without_pins(db: Db, ids: Iterable[str]) -> dict[str, str]:
    """For each of these ids that is a PIN, what is shown in its place."""
    asked = [uid for uid in {*ids} if uid.isprintable()]
    if not asked:
        return {}
    rows = await db.fetch(
        """select uid, shown from unnest($1::text[]) uid, without_pin(uid) shown
           where exists (select from pins) and shown <> uid""",
        asked,
    )
    return {row["uid"]: row["shown"] for row in rows}


async def as_shown(db: Db, ids: Collection[str], *, sees_cards: bool) -> dict[str, str]:
    """How each of these ids is shown to somebody."""
    pins = await without_pins(db, ids)
    shown = {uid: pins.get(uid, uid) for uid in ids}
    return shown if sees_cards else {uid: masked_card(text) for uid, text in shown.items()}


async def hide_tokens(db: Db, principal: Principal, result: object) -> None:
    """Hide the ids in some models, lists and dictionaries, in place.

    `Performer` does this to every result. An operation calls it only for what it writes into a file.
    """
    places = [*_places(result)]
    shown = await as_shown(db, {fields[name] for fields, name in places}, sees_cards=may_see_cards(principal))
    for fields, name in places:
        if fields.get("signed_values") or (fields.get("readings") and "signed_values" in fields):
            if not may_see_cards(principal):
                signed_readings.withhold(fields, lambda _: True)
            elif shown[fields[name]] != fields[name] or fields[name].startswith(_ID_OF_A_PIN):
                pins = await _pins_of(db, fields[name])
                signed_readings.withhold(fields, functools.partial(signed_readings.quotes_any, pins))
        fields[name] = shown.get(fields[name], fields[name])


async def hide_tokens_in_texts(db: Db, texts: list[str], *, sees_cards: bool) -> list[str]:
    """For JSON from a charger, where a token may also be quoted in a field of the maker's own."""
    found = [match for text in texts for match in _IN_TEXT.finditer(text)]
    ids = {match["text"] or match["number"] for match in found if match["text"] or match["number"]}
    if words := {match["word"] for match in found if match["word"]}:
        known = await db.fetch(
            """select word from unnest($1::text[]) word
               where exists (select from tokens where token_key(uid) = token_key(word))
                  or exists (select from pins where key = token_key(word))""",
            [*words],
        )
        ids |= {word for (word,) in known}
    shown = await as_shown(db, ids, sees_cards=sees_cards)

    def hidden(match: re.Match[str]) -> str:
        uid = match["text"] or match["number"] or match["word"]
        if shown.get(uid, uid) == uid:
            return match[0]
        return match[0].removesuffix(uid) + (f'"{shown[uid]}"' if match["number"] else shown[uid])

    return [_IN_TEXT.sub(hidden, text) for text in texts]


async def hide_tokens_in_notices(db: Db, notices: list[dict[str, Any]], *, sees_cards: bool) -> None:
    """The same in place, for the details of events that hold a charger's message."""
    texts = [orjson.dumps(notice["details"]).decode() for notice in notices]
    for notice, text in zip(notices, await hide_tokens_in_texts(db, texts, sees_cards=sees_cards), strict=True):
        try:
            notice["details"] = orjson.loads(text)
        except ValueError:  # a token stood where JSON takes no text
            notice["details"] = {"as_text": text}


async def _pins_of(db: Db, uid: str) -> list[str]:
    rows = await db.fetch(
        """select key from pins
           where key = token_key($1) or token_id = (select id from tokens where lower(uid) = lower($1))""",
        uid,
    )
    return [key for (key,) in rows]


def _places(value: object) -> Iterator[_Place]:
    if isinstance(value, BaseModel):
        yield from _places_among(value.__dict__, _fields_to_search(type(value)))
        yield from _places(value.model_extra)
    elif isinstance(value, dict):
        yield from _places_among(value, value)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _places(item)


def _places_among(fields: dict[str, Any], names: Iterable[str]) -> Iterator[_Place]:
    for name in names:
        if not isinstance(value := fields[name], str):
            yield from _places(value)
        elif name in TOKEN_FIELDS:
            yield fields, name


@functools.cache
def _fields_to_search(model: type[BaseModel]) -> list[str]:
    """Leaving out numbers, times and plain texts keeps a long list quick."""
    return [name for name, field in model.model_fields.items() if name in TOKEN_FIELDS or _has_fields(field.annotation)]


def _has_fields(kind: object) -> bool:
    is_record = kind is Any or (isinstance(kind, type) and issubclass(kind, BaseModel | dict))
    return is_record or any(map(_has_fields, get_args(kind)))
