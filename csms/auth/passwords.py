"""Users' passwords. However long, one may be guessable, so each gets a slow hash."""

import asyncio
import unicodedata
from concurrent.futures import ThreadPoolExecutor

from csms.common.errors import Invalid
from csms.db.secrets import slow_hashes

MIN_LENGTH, MAX_LENGTH, _MIN_DISTINCT = 12, 200, 5

COST = 2, 19 * 1024  # of a charger's password, as OWASP advises. It is stored with each hash, so it can be raised.
_USER_FACTOR = 6  # users sign in seldom, so their hashes can take more passes

# A thread of their own, so that a flood of guesses takes one core at most and delays no charger's handshake.
_thread = ThreadPoolExecutor(1, thread_name_prefix="passwords")


def require_strong(password: str, name: str) -> None:
    """Refuse a password that is too short, too long, or little more than the user's name."""
    if not MIN_LENGTH <= len(password) <= MAX_LENGTH:
        raise Invalid("password-length", min=MIN_LENGTH, max=MAX_LENGTH, field="password")
    if len(set(password.casefold().replace(name.casefold(), ""))) < _MIN_DISTINCT:
        raise Invalid("password-too-easy", field="password")


async def hash_password(password: str) -> bytes:
    """Return what to store for a password."""
    return await asyncio.wrap_future(_thread.submit(slow_hashes.make, _encode(password), _user_cost()))


async def matches(password: str, stored: bytes | None) -> bool:
    """Return whether a password fits a hash. With none it takes as long, to hide which names exist."""
    if stored is None:
        await hash_password(password)
        return False
    return await asyncio.wrap_future(_thread.submit(slow_hashes.matches, _encode(password), stored))


def is_outdated(stored: bytes) -> bool:
    """Return whether a hash should be made again at the next sign-in."""
    return slow_hashes.is_outdated(stored, _user_cost())


def _user_cost() -> slow_hashes.Cost:
    passes, kib = COST
    return passes * _USER_FACTOR, kib


def _encode(password: str) -> bytes:
    """Normalize it first, since keyboards differ in how they compose an accented letter."""
    return unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")
