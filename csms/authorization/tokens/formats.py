"""How each charger writes a token. In its local list and its reservations, it finds only that spelling and type.

Letter case and separators depend on the charger's reader, so one card shows how it writes all others.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from csms.authorization.decision import LISTS_CHANGED
from csms.authorization.tokens.local import token_named_sql
from csms.authorization.tokens.pins import KEY_CODE, record_key_code
from csms.authorization.tokens.spelling import VEHICLE_PREFIX, is_vehicle, without_separators
from csms.db.pool import Db
from csms.fleet.commands import IdToken
from csms.services import Services

IdFormat = Mapping[str, str]
"""Such as {"card case": "lower", "card separator": ":", "card type 7": "Local"}, where 7 is a length in bytes."""
ID_FORMAT_SQL = "coalesce(alike.id_style, '{}') || coalesce(u.id_style, '{}')"
"""The format of the charger `c` with the setup `u`. One of the same model fills its gaps, from the join below."""
ID_FORMAT_JOIN_SQL = """
    left join (select distinct on (vendor, model) vendor, model, id_style from setups join chargers on id = charger_id
               where id_style <> '{}' order by vendor, model, id) alike
    on (alike.vendor, alike.model) = (c.vendor, c.model)"""

_READER_TYPES = ("ISO14443", "ISO15693", "Local")
_HEX_BYTES = re.compile("(?:[0-9A-F]{2}){4,10}")
_ISO15693_BYTES, _VIN_LENGTH = 8, 17


class StoredToken(NamedTuple):
    """A token, and how chargers have shown it so far."""

    uid: str  # for a PIN, the PIN
    kind: str = "card"
    shown_id: str | None = None
    shown_type: str | None = None


def format_token(token: StoredToken, id_format: IdFormat) -> IdToken:
    """Return a token as a charger with this format writes it."""
    family, pairs = _family(token.uid), _hex_pairs(token.uid)
    if token.shown_type and not _is_from_reader(token.uid, token.shown_type):
        return IdToken(token.shown_id or token.uid, token.shown_type)
    # Some firmware calls every card Local. That says nothing about the card.
    is_all_local = family == "card" and "Local" in id_format.values()
    own_type = "Local" if is_all_local else None if token.shown_type == "Local" else token.shown_type
    id_type = id_format.get(f"{family} type {len(pairs)}") if token.kind != "app" or own_type else None
    id_type = id_type or own_type or _usual_type(token)
    if not pairs:
        return IdToken(token.shown_id or token.uid, id_type)
    number = id_format.get(f"{family} separator", "").join(pairs)
    number = number.lower() if id_format.get(f"{family} case") == "lower" else number
    return IdToken(VEHICLE_PREFIX + number if family == "vehicle" else number, id_type)


async def format_for_charger(db: Db, token_id: int, charger_id: int) -> IdToken:
    """Return a token as this charger writes it."""
    query = f"""select coalesce(t.pin, t.uid), t.kind, t.shown_id, t.shown_type, {ID_FORMAT_SQL}
                from tokens t, chargers c left join setups u on u.charger_id = c.id {ID_FORMAT_JOIN_SQL}
                where t.id = $1 and c.id = $2"""
    ((*token, id_format),) = await db.fetch(query, token_id, charger_id)
    return format_token(StoredToken(*token), id_format)


async def format_of_charger(db: Db, charger_id: int) -> IdFormat:
    """Return how a charger writes tokens."""
    query = f"""select {ID_FORMAT_SQL} from chargers c left join setups u on u.charger_id = c.id {ID_FORMAT_JOIN_SQL}
                where c.id = $1"""
    id_format: IdFormat = await db.fetchval(query, charger_id)
    return id_format


async def learn(services: Services, charger_id: int, shown: IdToken) -> None:
    """Store what a presented token shows of the charger's format, and of the token's own spelling and type.

    A card stays a card, even if somebody types its number on a keypad.
    """
    db, (uid, id_type) = services.pool, shown
    if not (uid and uid.isprintable() and (id_type or "").isprintable()) or uid.startswith("{"):
        return
    is_new_pin = id_type == KEY_CODE and await record_key_code(db, uid, services.provider_id, services.clock.now())
    own_spelling = None if _hex_pairs(uid) and _is_from_reader(uid, id_type) else uid
    query = f"""
        with format as (insert into setups as u (charger_id, id_style) select $1, $2 where $2::jsonb <> '{{}}'
                            and not exists (select from setups where charger_id = $1 and id_style @> $2)
                        on conflict (charger_id) do update set id_style = u.id_style || $2 returning true),
             new as (select id, coalesce($4, shown_id, pin, uid) as spelling,
                            case when shown_type = any($6) then shown_type else coalesce($5, shown_type) end as type
                     from tokens where id = {token_named_sql("$3")} and token_key(coalesce(pin, uid)) = token_key($3)),
             token as (update tokens t set shown_id = nullif(spelling, coalesce(pin, uid)), shown_type = type
                       from new where t.id = new.id
                         and (coalesce(shown_id, pin, uid), shown_type) is distinct from (spelling, type)
                       returning shown_id is not null or shown_type <> $7 as is_unusual)
        select exists (select from format), exists (select from token where is_unusual)"""
    values = charger_id, _format_of(shown), uid, own_spelling, id_type, _READER_TYPES, _usual_type(StoredToken(uid))
    ((format_changed, token_changed),) = await db.fetch(query, *values)
    token_changed |= is_new_pin
    if format_changed or token_changed:
        services.bus.publish(LISTS_CHANGED, None if token_changed else charger_id)


def _format_of(shown: IdToken) -> IdFormat:
    """Return what one id shows of a format. Digits alone say nothing of letters, and may be a PIN."""
    if not _is_from_reader(*shown):
        return {}
    family, pairs, id_format = _family(shown.uid), _hex_pairs(shown.uid), {}
    number = shown.uid[len(VEHICLE_PREFIX) :] if family == "vehicle" else shown.uid
    if shown.type:
        id_format[f"{family} type {len(pairs)}"] = shown.type
    if pairs and not number.isdecimal():
        id_format[f"{family} separator"] = number[2] if number[2] in ": -" else ""
    if pairs and number.lower() != number.upper():
        id_format[f"{family} case"] = "lower" if number.islower() else "upper"
    return id_format


def _usual_type(token: StoredToken) -> str:
    pairs = _hex_pairs(token.uid)
    if is_vehicle(token.uid):
        return "MacAddress" if pairs else "VIN" if len(token.uid) == len(VEHICLE_PREFIX) + _VIN_LENGTH else "EVCCID"
    return "Central" if token.kind == "app" else "ISO15693" if len(pairs) == _ISO15693_BYTES else "ISO14443"


def _is_from_reader(uid: str, id_type: str | None) -> bool:
    """Return whether an id came from a card or a car, as far as we can tell. Some chargers give no type."""
    return id_type is None or id_type in _READER_TYPES or is_vehicle(uid)


def _family(uid: str) -> str:
    return "vehicle" if is_vehicle(uid) else "card"


def _hex_pairs(uid: str) -> list[str]:
    """Return the bytes of an id that is a hexadecimal number, and otherwise none."""
    number = without_separators(uid).upper().removeprefix(VEHICLE_PREFIX)
    return re.findall("..", number) if _HEX_BYTES.fullmatch(number) else []
