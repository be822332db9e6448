"""The stored keys of each connector's meter: the one in use, those before it, and one that waits for a person."""

from datetime import datetime
from typing import Literal, NamedTuple

from csms.db.pool import Db, Row
from csms.sessions.signed.verification import MeterIdentity

KeySource = Literal["typed", "accepted", "learnt"]

_AT = "(charger_id, evse_number) = ($1, $2)"
_IN_USE = "source is not null and replaced_at is null"


class MeterPlace(NamedTuple):
    """A connector of a charger."""

    charger_id: int
    evse_number: int


async def keys_since(db: Db, place: MeterPlace, since: datetime) -> list[Row]:
    """Return the keys that have been in use since a time, and the one that waits, which has no source."""
    query = f"select * from meter_keys where {_AT} and (replaced_at is null or replaced_at > $3) order by id desc"
    return await db.fetch(query, *place, since)


async def note_key(db: Db, place: MeterPlace, meter: MeterIdentity, now: datetime) -> None:
    """Store a key that a charger has shown. The first comes into use, and any other waits for a person."""
    insert = f"""insert into meter_keys (charger_id, evse_number, public_key, serial, added_at, source)
                 values ($1, $2, $3, $4, $5, 'learnt')
                 on conflict (charger_id, evse_number) where {_IN_USE}
                 do update set serial = case when (meter_keys.public_key, meter_keys.serial) = ($3, '') then $4
                                             else meter_keys.serial end
                 returning public_key = $3 and $4 in (serial, '')"""
    if not await db.fetchval(insert, *place, *meter, now):
        insert = """insert into meter_keys (charger_id, evse_number, public_key, serial, added_at)
                    values ($1, $2, $3, $4, $5) on conflict (charger_id, evse_number) where source is null
                    do update set public_key = $3, serial = $4, added_at = $5"""
        await db.execute(insert, *place, *meter, now)


async def waiting_key(db: Db, place: MeterPlace) -> MeterIdentity | None:
    """Return the key that waits for a person, if there is one."""
    row = await db.fetchrow(f"select public_key, serial from meter_keys where {_AT} and source is null", *place)
    return MeterIdentity(*row) if row else None


async def use_key(db: Db, place: MeterPlace, meter: MeterIdentity, source: KeySource, now: datetime) -> None:
    """Put a key into use on a person's word."""
    await _end_use(db, place, now)
    insert = """insert into meter_keys (charger_id, evse_number, public_key, serial, added_at, source)
                values ($1, $2, $3, $4, $5, $6)"""
    await db.execute(insert, *place, *meter, now, source)
    await db.execute("update evses set signs_unchecked = false where (charger_id, number) = ($1, $2)", *place)


async def remove_key(db: Db, place: MeterPlace, now: datetime) -> None:
    """Use no key any more, and expect no signed readings."""
    await _end_use(db, place, now)
    await db.execute("update evses set signs_since = null where (charger_id, number) = ($1, $2)", *place)


async def _end_use(db: Db, place: MeterPlace, now: datetime) -> None:
    await db.execute(f"delete from meter_keys where {_AT} and source is null", *place)
    await db.execute(f"update meter_keys set replaced_at = $3 where {_AT} and {_IN_USE}", *place, now)
