"""Hiding the ids of tokens in results: PINs from everybody, and cards from whoever may not list them.

A bank account is hidden in the same way from whoever may not change it.

A field is known to hold such an id by its name, so a new operation is covered without any mark.
"""

import base64
import functools
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, get_args

import orjson
from pydantic import BaseModel

from csms.db.isolation.connections import across_owners, is_isolated
from csms.db.pool import Db
from csms.operations.declare import Operation
from csms.operations.principal import Principal, Role

TOKEN_FIELDS = frozenset({"token", "userid", "gave_way", "vehicle_id"})
_MASKED_FIELDS = TOKEN_FIELDS | {"iban"}
HIDDEN_PIN = "(PIN)"  # as the database's `without_pin` writes one that is no token of ours

_STARS, _PIN_ID_PREFIX = "***", "PIN-"
_MIN_LENGTH_FOR_HINT = 8
# In a frame, even one that is not valid JSON: the value of a field for a token, or any other long word.
_IN_TEXT = re.compile(
    r'(?i)"\s*(?:idTag|parentIdTag|idToken|additionalIdToken)\s*"\s*:\s*(?:"(?P<text>(?:[^"\\]|\\.)+)|(?P<number>\d+))'
    r'|\\(?:u....|.)|":\s*-?[\d.e+-]+(?=[,}])'  # an escape and a number are passed over
    r"|(?P<word>[0-9a-f]{2}(?:[: -][0-9a-f]{2}){3,9}(?!\w)|\w[\w-]{5,99})"
)
# An OCMF record in a frame, as text, hex or base64. It names a token, and goes whole.
_SIGNED_IN_TEXT = re.compile(r'OCMF\|(?:[^"\\]|\\.)*+|(?:(?i:4F434D467C)|T0NNRn)(?:[\w+/=]|\\+[/nr])*+')

# A dictionary and a key in it. A model's fields are in a dictionary too.
_TokenField = tuple[dict[str, Any], str]


def may_see_cards(principal: Principal) -> bool:
    """Return whether the caller may see cards' ids, as in `token list`. A driver is only ever given their own."""
    return principal.role is Role.DRIVER or principal.may(Role.OPERATOR, None)


def token_inputs(operation: Operation) -> list[str]:
    """Return the fields of an operation's input that name a token."""
    names = ("id", "parent") if operation.command.startswith("token ") else ("token",)
    return [name for name in names if name in operation.input.model_fields]


def is_mask(uid: str) -> bool:
    """Return whether a text is a mask, and not a real id."""
    return uid.startswith((_STARS, "(PIN"))


def mask_card(uid: str) -> str:
    """Return stars, and at most the last two characters of an id, which help to tell cards apart.

    Digits alone may be a PIN, and show none.
    """
    if uid in ("", "-", "erased") or is_mask(uid):
        return uid
    if uid.endswith(HIDDEN_PIN) or uid.startswith(_PIN_ID_PREFIX):
        return HIDDEN_PIN
    plain = re.sub(r"\W", "", uid.rpartition("*")[2])
    return _STARS + (plain[-2:] if len(plain) >= _MIN_LENGTH_FOR_HINT and not plain.isdecimal() else "")


def mask_iban(iban: str) -> str:
    """Return a bank account's country and last four characters, by which its holder knows it."""
    return iban and f"{iban[:2]}{_STARS}{iban[-4:]}"


async def without_pins(db: Db, ids: Iterable[str]) -> dict[str, str]:
    """Return what is shown in the place of each of these ids that is a PIN."""
    asked = [uid for uid in {*ids} if uid.isprintable()]
    if not asked:
        return {}
    query = """select uid, shown from unnest($1::text[]) uid, without_pin(uid) shown
               where exists (select from pins) and shown <> uid"""
    async with across_owners(db) as whole:
        return {row["uid"]: row["shown"] for row in await whole.fetch(query, asked)}


async def displayed_ids(db: Db, ids: Collection[str], *, sees_cards: bool) -> dict[str, str]:
    """Return how each of these ids is shown to a caller."""
    pins, of_others = await without_pins(db, ids), await _of_other_owners(db, ids)
    shown = {uid: pins.get(uid, uid) for uid in ids}
    return {uid: text if sees_cards and uid not in of_others else mask_card(text) for uid, text in shown.items()}


async def _of_other_owners(db: Db, ids: Collection[str]) -> set[str]:
    """Return the ids of other owners' tokens, which may have been shown at this owner's chargers."""
    if not (is_isolated(db) and (asked := [uid for uid in ids if uid.isprintable()])):
        return set()
    query = """select given from unnest($1::text[]) given
               where exists (select from tokens where token_key(uid) = token_key(given))"""
    own = await db.fetch(query, asked)
    async with across_owners(db) as whole:
        return {uid for (uid,) in await whole.fetch(query, asked)} - {uid for (uid,) in own}


async def hide_tokens(db: Db, principal: Principal, result: object) -> None:
    """Hide the ids in some models, lists and dictionaries, in place.

    The executor does this to every result. An operation calls it only for what it writes into a file.
    """
    places = []
    for fields, name in _token_fields(result):
        if name in TOKEN_FIELDS:
            places.append((fields, name))
        elif principal.role is not Role.DRIVER and not principal.has_role(Role.FINANCE):
            fields[name] = mask_iban(fields[name])
    shown = await displayed_ids(db, {fields[name] for fields, name in places}, sees_cards=may_see_cards(principal))
    for fields, name in places:
        if fields.get("signed_values") or (fields.get("readings") and "signed_values" in fields):
            if not may_see_cards(principal) or shown[fields[name]].startswith(_STARS):
                _withhold_signed(fields, lambda _: True)
            elif shown[fields[name]] != fields[name] or fields[name].startswith(_PIN_ID_PREFIX):
                pins = await _pins_of(db, fields[name])
                _withhold_signed(fields, functools.partial(quotes_any, pins))
        fields[name] = shown.get(fields[name], fields[name])


async def hide_tokens_in_texts(db: Db, texts: list[str], *, sees_cards: bool) -> list[str]:
    """Return JSON texts from a charger with their tokens hidden, also in fields of the maker's own."""
    texts = [_SIGNED_IN_TEXT.sub(_STARS, text) for text in texts]
    found = [match for text in texts for match in _IN_TEXT.finditer(text)]
    ids = {match["text"] or match["number"] for match in found if match["text"] or match["number"]}
    if words := {match["word"] for match in found if match["word"]}:
        query = """select word from unnest($1::text[]) word
                   where exists (select from tokens where token_key(uid) = token_key(word))
                      or exists (select from pins where key = token_key(word))"""
        async with across_owners(db) as whole:
            ids |= {word for (word,) in await whole.fetch(query, [*words])}
    shown = await displayed_ids(db, ids, sees_cards=sees_cards)

    def mask(match: re.Match[str]) -> str:
        uid = match["text"] or match["number"] or match["word"]
        if shown.get(uid, uid) == uid:
            return match[0]
        return match[0].removesuffix(uid) + (f'"{shown[uid]}"' if match["number"] else shown[uid])

    return [_IN_TEXT.sub(mask, text) for text in texts]


async def hide_tokens_in_notices(db: Db, notices: list[dict[str, Any]], *, sees_cards: bool) -> None:
    """Hide the tokens, in place, in the details of events that hold a charger's message."""
    texts = [orjson.dumps(notice["details"]).decode() for notice in notices]
    for notice, text in zip(notices, await hide_tokens_in_texts(db, texts, sees_cards=sees_cards), strict=True):
        try:
            notice["details"] = orjson.loads(text)
        except ValueError:  # a token stood where JSON takes no text
            notice["details"] = {"as_text": text}


def _withhold_signed(session: dict[str, Any], is_secret: Callable[[str], bool]) -> None:
    """Hide a session's signed meter values, in place. Each goes whole, since masking a part breaks its signature."""
    session["signed_values"] = [_STARS if is_secret(each) else each for each in session["signed_values"]]
    for reading in session.get("readings", ()):
        for sample in getattr(reading, "other_samples", None) or ():
            name = "value" if sample.get("format") == "SignedData" else "signedMeterValue"
            if name in sample and is_secret(str(sample[name])):
                sample[name] = _STARS


def quotes_any(pins: Iterable[str], text: str) -> bool:
    """Return whether a signed meter value holds one of the PINs: as it is, in hex, or in base64."""
    return any(form.lower() in text.lower() for pin in pins for form in _encodings(pin.encode()))


def _encodings(pin: bytes) -> list[str]:
    """Return a PIN's forms. Its base64 depends on its offset, and the characters at its ends on its neighbours."""
    shifted = [base64.b64encode(bytes(shift) + pin).decode().rstrip("=") for shift in range(3)]
    return [pin.decode(), pin.hex(), shifted[0][:-1], shifted[1][2:-1], shifted[2][3:-1]]


async def _pins_of(db: Db, uid: str) -> list[str]:
    query = """select key from pins
               where key = token_key($1) or token_id = (select id from tokens where lower(uid) = lower($1))"""
    async with across_owners(db) as whole:
        return [key for (key,) in await whole.fetch(query, uid)]


def _token_fields(value: object) -> Iterator[_TokenField]:
    if isinstance(value, BaseModel):
        yield from _token_fields_in(value.__dict__, _fields_to_search(type(value)))
        yield from _token_fields(value.model_extra)
    elif isinstance(value, dict):
        yield from _token_fields_in(value, value)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _token_fields(item)


def _token_fields_in(fields: dict[str, Any], names: Iterable[str]) -> Iterator[_TokenField]:
    for name in names:
        if not isinstance(value := fields[name], str):
            yield from _token_fields(value)
        elif name in _MASKED_FIELDS:
            yield fields, name


@functools.cache
def _fields_to_search(model: type[BaseModel]) -> list[str]:
    """Return the fields that may hold a token. Leaving out numbers, times and plain texts keeps a long list quick."""
    return [
        name for name, field in model.model_fields.items() if name in _MASKED_FIELDS or _has_fields(field.annotation)
    ]


def _has_fields(kind: object) -> bool:
    is_record = kind is Any or (isinstance(kind, type) and issubclass(kind, BaseModel | dict))
    return is_record or any(map(_has_fields, get_args(kind)))
