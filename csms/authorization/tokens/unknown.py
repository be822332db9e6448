"""Tokens that nobody knows. They are remembered so that they can be adopted, and a vehicle may be expected."""

from datetime import datetime

from csms.authorization.tokens.spelling import is_vehicle
from csms.db.pool import Db

_MAX_REMEMBERED = 1000


async def record_or_link(db: Db, uid: str, charger_id: int, now: datetime) -> bool:
    """Say whether it has just become a token, because a driver had asked for the next vehicle here."""
    if not (uid.isprintable() and len(uid) <= 100) or uid.startswith("{"):
        return False
    if is_vehicle(uid) and await _link(db, uid, charger_id, now):
        return True
    await db.execute(
        """with oldest as (delete from unknown_tokens where uid <> upper($1) and uid in (
                               select uid from unknown_tokens order by last_at desc offset $4))
           insert into unknown_tokens as known values (upper($1), $2, 1, $3)
           on conflict (uid) do update set charger_id = $2, times = known.times + 1, last_at = $3""",
        uid,
        charger_id,
        now,
        _MAX_REMEMBERED - 1,
    )
    return False


async def _link(db: Db, uid: str, charger_id: int, now: datetime) -> bool:
    linked = await db.fetch(
        """with request as (delete from vehicle_requests where charger_id = $2 and expires_at > $3 returning driver_id),
                added as (insert into tokens (uid, kind) select $1, 'vehicle' from request
                          on conflict do nothing returning id)
           insert into token_holders select id, '-infinity', driver_id from added, request returning token_id""",
        uid,
        charger_id,
        now,
    )
    return bool(linked)
