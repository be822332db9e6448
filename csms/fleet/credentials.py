"""Chargers' passwords."""

import secrets
from collections.abc import Sequence

from csms.hashing import is_imported
from csms.operations.context import Services
from csms.store.database import Db


def generated_password() -> str:
    return secrets.token_hex(20)  # 40 hex characters fit every version


async def set_password(db: Db, charger_id: int, password_hash: bytes) -> None:
    """From now on it is the only one."""
    await db.execute(
        """update chargers set password_hash = $2, offered_password_hashes = '{}',
                               security_profile = greatest(security_profile, 1)
           where id = $1""",
        charger_id,
        password_hash,
    )


async def log_in(services: Services, charger_id: int, sent: bytes, current: bytes, offered: Sequence[bytes]) -> bool:
    """A key is configured as hex, and 1.6 firmware may send either that text or the bytes that it stands for."""
    spellings = [sent, *((sent.hex().encode(), sent.hex().upper().encode()) if 8 <= len(sent) <= 20 else ())]
    for stored in (current, *offered):
        for password in spellings:
            if await services.hasher.matches(password, stored):
                # Logging in with an offered password is the answer that we never got.
                if stored != current or is_imported(stored):
                    await set_password(services.pool, charger_id, await services.hasher.hash_password(password))
                return True
    return False
