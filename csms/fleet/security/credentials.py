"""Generating, checking and rehashing chargers' passwords."""

import secrets
from collections.abc import Sequence

from csms.common.tasks import PeriodicTask
from csms.db.pool import Db
from csms.db.secrets.hashing import FINGERPRINT, GeneratedPassword
from csms.services import Services

_REHASH_SECONDS, _BATCH_SIZE = 60, 100


def generated_password() -> str:
    """Return a new random password."""
    return GeneratedPassword(secrets.token_hex(20))  # 40 hex characters fit every version


async def set_password(db: Db, charger_id: int, password_hash: bytes) -> None:
    """Make this the charger's only password, and raise its security profile to at least 1."""
    query = """update chargers set password_hash = $2, offered_password_hashes = '{}',
                                   security_profile = greatest(security_profile, 1) where id = $1"""
    await db.execute(query, charger_id, password_hash)


async def check_password(
    services: Services, charger_id: int, sent: bytes, current: bytes, hashes: Sequence[bytes]
) -> bool:
    """Say whether a password fits any of the hashes: the current one, and those offered to the charger.

    An offered password that fits becomes the current one, and an outdated hash is renewed.
    """
    # A key is configured as hex, and 1.6 firmware may send either that text or the bytes that it stands for.
    spellings = [sent, *((sent.hex().encode(), sent.hex().upper().encode()) if 8 <= len(sent) <= 20 else ())]
    for stored in hashes:
        for password in spellings:
            if await services.hasher.matches(password, stored):
                if stored != current:  # logging in with an offered password is the answer that we never got
                    await set_password(services.pool, charger_id, stored)
                elif services.hasher.is_outdated(stored):
                    renewed = await services.hasher.hash_password(password)
                    await _replace_hash(services.pool, charger_id, stored, renewed)
                return True
    return False


def password_rehasher(services: Services) -> PeriodicTask:
    """Return the task that gives a slow hash to chosen passwords that lack one: from a large file or an old release."""
    pool, hasher, clock = services.pool, services.hasher, services.clock
    is_fast = f"substring(password_hash for {len(FINGERPRINT)}) = $1"

    async def work() -> float | None:
        for (fast,) in await pool.fetch(f"select distinct password_hash from attempts where {is_fast}", FINGERPRINT):
            query = "update attempts set password_hash = $2 where password_hash = $1"
            await pool.execute(query, fast, hasher.quick_hash(fast))
        query = f"select password_hash, array_agg(id) from chargers where {is_fast} group by 1 limit {_BATCH_SIZE}"
        due = await pool.fetch(query, FINGERPRINT)
        for fast, charger_ids in due:
            began, slow = clock.monotonic(), await hasher.strengthen(fast)
            for charger_id in charger_ids:
                await _replace_hash(pool, charger_id, fast, slow)
            await clock.sleep(clock.monotonic() - began)  # half of one core at most
        return 0 if due else None

    return PeriodicTask("hashing passwords", work, clock, every_seconds=_REHASH_SECONDS)


async def _replace_hash(db: Db, charger_id: int, old: bytes, new: bytes) -> None:
    """Replace a charger's password hash, unless the password has been changed meanwhile."""
    query = "update chargers set password_hash = $3 where id = $1 and password_hash = $2"
    await db.execute(query, charger_id, old, new)
