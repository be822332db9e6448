"""Storing secrets so that they can be checked but not read back.

A secret that we generated cannot be guessed, so a fast hash does. A charger's password that a person chose gets a slow
one, however long it is. Checking 10,000 of those after a restart would take minutes, so a quick check is stored beside
each. It is keyed by the secret key, which no backup holds; without that key the slow hash still works.
"""

import asyncio
import hashlib
import hmac
from collections.abc import Iterable, Sequence

from csms.db.secrets import slow_hashes

STRONG_LENGTH = 16  # the minimum for a peer's key, and for an unknown charger's password to be kept for adoption

# A stored password begins with one of these. Any other is a bare slow hash, which is replaced at the next login.
GENERATED = b"made:"
FINGERPRINT = b"hmac:"  # of a chosen password, until it gets its slow hash
_SLOW = b"slow:"  # then the quick check, and the slow hash of the fingerprint
_QUICK = b"quick:"  # only the quick check: what an unknown charger has sent, until it logs in

_KEY_ID_BYTES, _CHECK_BYTES = 4, 36
_SCRYPT_SALT = slice(2, 18)  # in the slow hash of an older release
_MAX_LONG_AT_ONCE = 20


class GeneratedPassword(str):
    """A password that fairamp generated, and that therefore cannot be guessed."""

    __slots__ = ()


class Hasher:
    """Hashes and checks keys, links and chargers' passwords."""

    def __init__(self, key: bytes, secret_keys: Sequence[bytes], cost: slow_hashes.Cost) -> None:
        """`key` is in the database. The first of the `secret_keys` is the current one."""
        self._key, self._cost = key, cost
        self._secret_keys = {hashlib.sha256(each).digest()[:_KEY_ID_BYTES]: each for each in secret_keys}
        self._key_id = next(iter(self._secret_keys))

    def fingerprint(self, secret: bytes) -> bytes:
        """Return a fast, unsalted hash, by which a key can be looked up. Store it only for a strong secret."""
        return FINGERPRINT + hmac.digest(self._key, secret, "sha256")

    async def hash_password(self, password: str | bytes) -> bytes:
        """Return what to store for a charger's password."""
        fingerprint = self.fingerprint(password.encode() if isinstance(password, str) else password)
        if isinstance(password, GeneratedPassword):
            return GENERATED + fingerprint.removeprefix(FINGERPRINT)
        return await self.strengthen(fingerprint)

    async def hash_passwords(self, passwords: Iterable[str]) -> dict[str, bytes]:
        """Return what to store for each password of an imported file.

        If it has many long chosen ones, they get only a fingerprint, and a background task adds the slow hash.
        """
        distinct = [*dict.fromkeys(passwords)]
        long = [each for each in distinct if len(each) >= STRONG_LENGTH and not isinstance(each, GeneratedPassword)]
        hashes = {each: self.fingerprint(each.encode()) for each in long if len(long) > _MAX_LONG_AT_ONCE}
        rest = [each for each in distinct if each not in hashes]
        return hashes | dict(zip(rest, await asyncio.gather(*map(self.hash_password, rest)), strict=True))

    async def strengthen(self, fingerprint: bytes) -> bytes:
        """Return the slow hash with its quick check. It is made from the fingerprint, so it needs no password."""
        slow = await asyncio.to_thread(slow_hashes.make, fingerprint, self._cost)
        return _SLOW + self._quick_check(self._key_id, slow + fingerprint) + slow

    def quick_hash(self, fingerprint: bytes) -> bytes:
        """Return only the quick check, for an unknown charger's password, on which no time may be spent.

        It is worthless without the secret key.
        """
        return _QUICK + self._quick_check(self._key_id, fingerprint)

    async def matches(self, password: bytes, stored: bytes) -> bool:
        """Return whether a charger's password fits what is stored."""
        fingerprint, rest = self.fingerprint(password), stored.partition(b":")[2]
        if stored.startswith((GENERATED, FINGERPRINT)):
            return hmac.compare_digest(fingerprint, FINGERPRINT + rest)
        if not stored.startswith((_SLOW, _QUICK)):
            return await asyncio.to_thread(slow_hashes.matches, password, stored)
        check, slow = rest[:_CHECK_BYTES], rest[_CHECK_BYTES:]
        if (key_id := check[:_KEY_ID_BYTES]) in self._secret_keys:
            salt = slow if slow.startswith(slow_hashes.ARGON2) else slow[_SCRYPT_SALT]
            return hmac.compare_digest(self._quick_check(key_id, salt + fingerprint), check)
        return bool(slow) and await asyncio.to_thread(slow_hashes.matches, fingerprint, slow)

    def is_outdated(self, stored: bytes) -> bool:
        """Return whether a hash should be replaced when the charger next logs in, which alone gives the password."""
        if stored.startswith(_SLOW):
            return stored.removeprefix(_SLOW)[:_KEY_ID_BYTES] not in self._secret_keys
        return not stored.startswith((GENERATED, FINGERPRINT))

    def _quick_check(self, key_id: bytes, salted: bytes) -> bytes:
        return key_id + hmac.digest(self._secret_keys[key_id], salted, "sha256")
