"""PINs: tokens that are typed, and never shown.

A PIN's token has a generated id, which stands for it everywhere. The table `pins` remembers whatever is or was a PIN,
also a guest's and a mistyped one, so that it is hidden wherever a record holds it as an id.
"""

import difflib
import re
from collections.abc import Sequence
from datetime import datetime

from csms.authorization.tokens.local import lookup_token, token_named_sql
from csms.authorization.tokens.spelling import split_short_form
from csms.common.errors import Conflict
from csms.db.isolation.connections import across_owners
from csms.db.pool import Db

KEY_CODE = "KeyCode"  # the type under which a 2.x charger presents one

_DIGITS = re.compile("[0-9]{3,12}")
_TYPO_SIMILARITY = 0.7  # one wrong digit in four


async def make_pins(db: Db, token_ids: Sequence[int], now: datetime) -> None:
    """Turn the ids of these tokens into their PINs, and give each token a generated id."""
    await db.execute("select make_pins($1, $2)", token_ids, now)


async def record_key_code(db: Db, typed: str, provider_id: str, now: datetime) -> bool:
    """Hide an id that a charger has presented as a PIN. Return whether a token of ours has just become a PIN.

    A card that a reader has read stays a card, even if somebody types its number.
    """
    home, rest = split_short_form(typed) or (provider_id, typed)
    query = f"""select id, kind, shown_type from tokens
                where id = coalesce({token_named_sql("$1")}, {token_named_sql("$2")})"""
    token = await db.fetchrow(query, typed, rest if home.lower() == provider_id.lower() else typed)
    if token is None:
        await _hide(db, [typed, rest], now)
    elif token["kind"] in ("card", "app") and token["shown_type"] not in ("ISO14443", "ISO15693"):
        await make_pins(db, [token["id"]], now)
        return True
    return False


async def hide_if_mistyped(db: Db, unknown: str, now: datetime) -> None:
    """Hide an unknown id that is nearly a PIN of ours, and would give it away. OCPP 1.6 does not say what was typed."""
    if _DIGITS.fullmatch(unknown):
        pins = await db.fetchval("select array(select pin from tokens where pin is not null)")
        if difflib.get_close_matches(unknown, pins, 1, _TYPO_SIMILARITY):
            await _hide(db, [unknown], now)


async def change_pin(db: Db, token_id: int, pin: str, now: datetime) -> None:
    """Give a PIN's token a new PIN. The former one stops working, and stays hidden."""
    query = """with token as (update tokens set pin = $2, shown_id = null, shown_type = $4
                              where id = $1 and kind = 'pin' returning id)
               insert into pins (key, token_id, added_at) select token_key($2), id, $3 from token
               on conflict (key) do update set token_id = $1 returning true"""
    async with across_owners(db) as whole:  # a charger does not know whose PIN is typed
        if await lookup_token(whole, pin) not in (None, token_id):
            raise Conflict("pin-change-taken", field="pin")
        if not await whole.fetchval(query, token_id, pin, now, KEY_CODE):
            raise Conflict("token-is-no-pin", field="pin")


async def _hide(db: Db, typed: list[str], now: datetime) -> None:
    query = """insert into pins (key, added_at)
               select distinct token_key(uid), $2::timestamptz from unnest($1::text[]) uid where length(uid) <= 255
               and not exists (select from tokens t where token_key(t.uid) = token_key(uid.uid))
               on conflict (key) do update set added_at = $2"""
    await db.execute(query, typed, now)
