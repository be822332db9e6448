"""Storing secrets so that they can be checked but not read back."""

import asyncio
import hashlib
import hmac
import secrets

import bcrypt

# A secret this long cannot be guessed, so a fast hash does. A slow one would cost 12 minutes for 10,000 chargers.
STRONG_LENGTH = 16

_SLOW, _SALT_BYTES = b"scrypt:", 16
_BCRYPT = b"$2"  # only as imported from another server


class Hasher:
    def __init__(self, key: bytes) -> None:
        self._key = key

    def fingerprint(self, secret: bytes) -> bytes:
        """The same for the same secret, so a key can be looked up by it. Only for strong secrets."""
        return b"hmac:" + hmac.digest(self._key, secret, "sha256")

    async def hash_password(self, password: str | bytes) -> bytes:
        encoded = password.encode() if isinstance(password, str) else password
        if len(password) >= STRONG_LENGTH:
            return self.fingerprint(encoded)
        return await _slow_hash(encoded, secrets.token_bytes(_SALT_BYTES))

    async def matches(self, password: bytes, stored: bytes) -> bool:
        if stored.startswith(_BCRYPT):
            return await asyncio.to_thread(bcrypt.checkpw, password[:72], stored)
        if stored.startswith(_SLOW):
            salt = stored.removeprefix(_SLOW)[:_SALT_BYTES]
            return hmac.compare_digest(await _slow_hash(password, salt), stored)
        return hmac.compare_digest(self.fingerprint(password), stored)


def is_slow(stored: bytes) -> bool:
    """Whether the password behind a hash may be short enough to guess."""
    return stored.startswith((_SLOW, _BCRYPT))


def is_imported(stored: bytes) -> bool:
    return stored.startswith(_BCRYPT)


async def _slow_hash(password: bytes, salt: bytes) -> bytes:
    return _SLOW + salt + await asyncio.to_thread(hashlib.scrypt, password, salt=salt, n=2**14, r=8, p=1)
