"""People's passwords. However long, one may be guessable, so each gets the slow hash."""

import asyncio
import hashlib
import hmac
import secrets
import unicodedata
from concurrent.futures import ThreadPoolExecutor

from csms.common.errors import Invalid

MIN_LENGTH, MAX_LENGTH = 12, 200

# scrypt's log2(N), r and p, as OWASP advises for 16 MiB. They are stored with each hash, so they can be raised.
COST = 14, 8, 5

_PREFIX, _SALT_BYTES, _MIN_DISTINCT = b"scrypt", 16, 5
# A thread of their own, so that a flood of guesses takes one core at most and delays no charger's handshake.
_hashing = ThreadPoolExecutor(1, thread_name_prefix="passwords")


def require_fit(password: str, name: str) -> None:
    if not MIN_LENGTH <= len(password) <= MAX_LENGTH:
        raise Invalid(f"a password has {MIN_LENGTH} to {MAX_LENGTH} characters", field="password")
    if len(set(password.casefold().replace(name.casefold(), ""))) < _MIN_DISTINCT:
        raise Invalid("that password is too easy to guess; try a few unrelated words", field="password")


async def hashed(password: str) -> bytes:
    return await _hash(password, _PREFIX + bytes(COST) + secrets.token_bytes(_SALT_BYTES))


async def matches(password: str, stored: bytes | None) -> bool:
    """With nothing stored it takes as long, so that the time does not tell which names exist."""
    if stored is None:
        await hashed(password)
        return False
    return hmac.compare_digest(await _hash(password, stored[: len(_PREFIX) + len(COST) + _SALT_BYTES]), stored)


async def _hash(password: str, head: bytes) -> bytes:
    log_n, r, p = head.removeprefix(_PREFIX)[: len(COST)]
    # Keyboards differ in how they compose an accented letter.
    encoded = unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")
    return head + await asyncio.get_running_loop().run_in_executor(
        _hashing, lambda: hashlib.scrypt(encoded, salt=head, n=2**log_n, r=r, p=p, maxmem=2**28)
    )
