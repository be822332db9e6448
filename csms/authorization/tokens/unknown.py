"""Unknown tokens. They are remembered so that they can be adopted, and an expected vehicle is linked to its driver."""

from datetime import datetime

from csms.authorization.tokens.spelling import is_vehicle
from csms.db.pool import Db

_MAX_REMEMBERED = 1000


async def record_or_link(db: Db, uid: str, charger_id: int, now: datetime) -> bool:
    """Remember an unknown id. Or make it a token and return True, if a driver expects the next vehicle here."""
    if not (uid.isprintable() and len(uid) <= 100) or uid.startswith("{"):
        return False
    link = """with request as (delete from vehicle_requests where charger_id = $2 and expires_at > $3
                               returning driver_id),
                   added as (insert into tokens (uid, kind) select $1, 'vehicle' from request
                             on conflict do nothing returning id)
              insert into token_holders (token_id, held_from, driver_id)
              select id, '-infinity', driver_id from added, request returning token_id"""
    if is_vehicle(uid) and await db.fetch(link, uid, charger_id, now):
        return True
    remember = """with oldest as (delete from unknown_tokens where uid <> upper($1) and uid in (
                                      select uid from unknown_tokens order by last_at desc offset $4))
                  insert into unknown_tokens as known (uid, charger_id, times, last_at) values (upper($1), $2, 1, $3)
                  on conflict (uid) do update set charger_id = $2, times = known.times + 1, last_at = $3"""
    await db.execute(remember, uid, charger_id, now, _MAX_REMEMBERED - 1)
    return False
