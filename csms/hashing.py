"""Storing secrets so that they can be checked but not read back."""

import asyncio
import hashlib
import hmac
import secrets

# A secret this long cannot be guessed, so a fast hash does. A slow one would cost 12 minutes for 10,000 chargers.
STRONG_LENGTH = 16

_SLOW, _SALT_BYTES = b"scrypt:", 16


class Hasher:
    def __init__(self, key: bytes) -> None:
        self._key = key

    def fingerprint(self, secret: bytes) -> bytes:
        """The same for the same secret, so a key can be looked up by it. Only for strong secrets."""
        return b"hmac:" + hmac.digest(self._key, secret, "sha256")

    async def hash_password(self, password: str) -> bytes:
        if len(password) >= STRONG_LENGTH:
            return self.fingerprint(password.encode())
        return await _slow_hash(password.encode(), secrets.token_bytes(_SALT_BYTES))

    async def matches(self, password: bytes, stored: bytes) -> bool:
        if stored.startswith(_SLOW):
            salt = stored.removeprefix(_SLOW)[:_SALT_BYTES]
            return hmac.compare_digest(await _slow_hash(password, salt), stored)
        return hmac.compare_digest(self.fingerprint(password), stored)


async def _slow_hash(password: bytes, salt: bytes) -> bytes:
    return _SLOW + salt + await asyncio.to_thread(hashlib.scrypt, password, salt=salt, n=2**14, r=8, p=1)
