"""Storing secrets so that they can be checked but not read back.

A secret that we generated cannot be guessed, so a fast hash does. A charger's password that a person chose gets a slow
one, however long it is. Checking 10,000 of those after a restart would take minutes, so a quick check is stored beside
each. It is keyed by the secret key, which no backup holds; without that key the slow hash still works.
"""

import asyncio
import hashlib
import hmac
import secrets
from collections.abc import Iterable, Sequence

import bcrypt

STRONG_LENGTH = 16  # the least for a peer's key, and for a password that is adopted unseen

# The forms of a stored password begin with these.
GENERATED = b"made:"
FINGERPRINT = b"hmac:"  # of a chosen one, until `strengthened` has been run on it
_SLOW = b"slow:"  # then the quick check, scrypt's log2(N) and r, the salt, and the hash of the fingerprint
_QUICK = b"quick:"  # only the quick check: what an unknown charger has sent, until it logs in
_FORMER_SLOW, _BCRYPT = b"scrypt:", b"$2"  # replaced at the next login

_SALT_BYTES, _KEY_ID_BYTES, _CHECK_BYTES = 16, 4, 36
_MAX_LONG_AT_ONCE = 20


class Generated(str):
    """A password that we made ourselves."""

    __slots__ = ()


class Hasher:
    def __init__(self, key: bytes, secret_keys: Sequence[bytes], cost: tuple[int, int]) -> None:
        """`key` is in the database. The first of the `secret_keys` is the current one. `cost` is for scrypt."""
        self._key, self._cost = key, bytes(cost)
        self._secret_keys = {hashlib.sha256(each).digest()[:_KEY_ID_BYTES]: each for each in secret_keys}
        self._key_id = next(iter(self._secret_keys))

    def fingerprint(self, secret: bytes) -> bytes:
        """The same for the same secret, so a key can be looked up by it. Only for strong secrets."""
        return FINGERPRINT + hmac.digest(self._key, secret, "sha256")

    async def hash_password(self, password: str | bytes) -> bytes:
        fingerprint = self.fingerprint(password.encode() if isinstance(password, str) else password)
        if isinstance(password, Generated):
            return GENERATED + fingerprint.removeprefix(FINGERPRINT)
        return await self.strengthened(fingerprint)

    async def hash_passwords(self, passwords: Iterable[str]) -> dict[str, bytes]:
        """For a file. If it has many long chosen ones, their slow hashes are left to the background."""
        distinct = [*dict.fromkeys(passwords)]
        long = [each for each in distinct if len(each) >= STRONG_LENGTH and not isinstance(each, Generated)]
        hashes = {each: self.fingerprint(each.encode()) for each in long if len(long) > _MAX_LONG_AT_ONCE}
        rest = [each for each in distinct if each not in hashes]
        return hashes | dict(zip(rest, await asyncio.gather(*map(self.hash_password, rest)), strict=True))

    async def strengthened(self, fingerprint: bytes) -> bytes:
        """The slow hash. It is taken of the fingerprint, so it can be made without the password."""
        salt = secrets.token_bytes(_SALT_BYTES)
        check = self._check(self._key_id, salt + fingerprint)
        return _SLOW + check + self._cost + salt + await _scrypt(fingerprint, salt, self._cost)

    def quick_hash(self, fingerprint: bytes) -> bytes:
        """For a stranger's password, on which no time may be spent. It is worthless without the secret key."""
        return _QUICK + self._check(self._key_id, fingerprint)

    async def matches(self, password: bytes, stored: bytes) -> bool:
        fingerprint, (form, _, rest) = self.fingerprint(password), stored.partition(b":")
        if stored.startswith(_BCRYPT):
            return await asyncio.to_thread(bcrypt.checkpw, password[:72], stored)
        if stored.startswith(_FORMER_SLOW):
            return hmac.compare_digest(await _scrypt(password, rest[:_SALT_BYTES], b"\x0e\x08"), rest[_SALT_BYTES:])
        if form + b":" in (GENERATED, FINGERPRINT):
            return hmac.compare_digest(fingerprint, FINGERPRINT + rest)
        check, cost, salted = rest[:_CHECK_BYTES], rest[_CHECK_BYTES:][:2], rest[_CHECK_BYTES:][2:]
        salt, slow = salted[:_SALT_BYTES], salted[_SALT_BYTES:]
        if (key_id := check[:_KEY_ID_BYTES]) in self._secret_keys:
            return hmac.compare_digest(self._check(key_id, salt + fingerprint), check)
        return bool(slow) and hmac.compare_digest(await _scrypt(fingerprint, salt, cost), slow)

    def is_outdated(self, stored: bytes) -> bool:
        """Whether only a login can bring it into the present form."""
        if stored.startswith(_SLOW):
            return stored.removeprefix(_SLOW)[:_KEY_ID_BYTES] not in self._secret_keys
        return not stored.startswith((GENERATED, FINGERPRINT))

    def _check(self, key_id: bytes, salted: bytes) -> bytes:
        return key_id + hmac.digest(self._secret_keys[key_id], salted, "sha256")


async def _scrypt(secret: bytes, salt: bytes, cost: bytes) -> bytes:
    return await asyncio.to_thread(hashlib.scrypt, secret, salt=salt, n=2 ** cost[0], r=cost[1], p=1)
