"""Encrypting the secrets that we must be able to read again, with a key that is in neither the database nor a backup.

The key is the first line of a file in the data directory. Further lines are former keys, which only decrypt.
"""

import contextlib
import hmac
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from cryptography.fernet import Fernet, InvalidToken, MultiFernet

from csms.common.data_dir import write_private
from csms.common.errors import CodedError, Failure
from csms.common.messages import Message
from csms.db.pool import Db, Row

# No key and no URL has a space in it, so this cannot begin a plain one.
_PREFIX = b"encrypted "
LOST_KEY_PLACEHOLDER = Message("secret-key-placeholder")  # shown for what cannot be decrypted


class KeyLost(CodedError):
    """A secret cannot be decrypted with any key that this server has."""


class Vault:
    """Encrypts with the first of its keys, and decrypts with any."""

    def __init__(self, keys: Sequence[bytes]) -> None:
        self.keys = [*dict.fromkeys(keys)]
        self._current, self._all = Fernet(keys[0]), MultiFernet(map(Fernet, self.keys))

    def derived_key(self, purpose: str) -> bytes:
        """Return a key for another purpose, from which the secret key cannot be worked out."""
        return hmac.digest(self.keys[0], purpose.encode(), "sha256")

    def encrypt_bytes(self, plain: bytes) -> bytes:
        """Return what to store for a secret."""
        return _PREFIX + self._current.encrypt(plain)

    def decrypt_bytes(self, stored: bytes) -> bytes:
        """Return a stored secret. One that is not encrypted is returned as it is. Raises KeyLost."""
        try:
            return self._all.decrypt(stored.removeprefix(_PREFIX)) if stored.startswith(_PREFIX) else stored
        except InvalidToken:
            raise KeyLost("secret-key-lacking") from None

    def encrypt(self, plain: str) -> str:
        """Encrypt a secret for a text column."""
        return self.encrypt_bytes(plain.encode()).decode()

    def decrypt(self, stored: str) -> str:
        """Decrypt a secret from a text column. Raises KeyLost."""
        return self.decrypt_bytes(stored.encode()).decode()

    def is_current(self, stored: bytes) -> bool:
        """Return whether a value is encrypted with the current key."""
        with contextlib.suppress(InvalidToken):
            return stored.startswith(_PREFIX) and bool(self._current.decrypt(stored.removeprefix(_PREFIX)))
        return False


def read_keys(file: Path) -> list[bytes]:
    """Return the keys in a file, or none if there is no such file."""
    try:
        keys = file.read_bytes().split()
        for key in keys:
            Fernet(key)
    except FileNotFoundError:
        return []
    except OSError as error:
        raise Failure("secret-key-unreadable", path=file, reason=error.strerror) from None
    except ValueError:
        raise Failure("secret-key-damaged", path=file) from None
    return keys


def open_vault(file: Path, current: bytes | None = None) -> Vault:
    """Return a vault with the keys in a file, which is made if need be. A `current` key is put before them."""
    stored = read_keys(file)
    vault = Vault([current, *stored] if current else stored or [Fernet.generate_key()])
    if vault.keys != [*dict.fromkeys(stored)]:
        try:
            write_private(file, b"\n".join(vault.keys).decode(), durable=True)
        except OSError as error:
            raise Failure("secret-key-unwritable", path=file, reason=error.strerror) from None
    return vault


def may_hold_a_secret(url: str) -> bool:
    """Return whether a meter's URL needs encrypting. The others stay plain, so they outlast the loss of the key."""
    parts = urlsplit(url)
    return bool(parts.query or "@" in parts.netloc)


class SecretColumn(NamedTuple):
    """A column whose values are stored encrypted."""

    table: str
    column: str
    owner_code: str | None  # of the message that names the row to a person
    name_sql: str = "t.name"  # the name in that message, from the row `t`
    is_binary: bool = False
    is_secret: Callable[[str], bool] | None = None  # by default every value is


_SITE_OF_METER = "(select name from sites where id = t.site_id)"
SECRET_COLUMNS = [
    SecretColumn("peers", "send_key", "secret-of-peer", "t.provider_id"),
    SecretColumn("price_series", "key", "secret-of-price-series"),
    SecretColumn("webhooks", "url", "secret-of-webhook"),
    SecretColumn("webhooks", "secret", "secret-of-webhook", is_binary=True),
    SecretColumn("webhooks", "former_secret", None, is_binary=True),  # it has lapsed within a day
    SecretColumn("meters", "url", "secret-of-meter", _SITE_OF_METER, is_secret=may_hold_a_secret),
    SecretColumn("meters", "password", "secret-of-meter", _SITE_OF_METER),
    SecretColumn("checkout_accounts", "key", "secret-of-checkout", "t.provider"),
    SecretColumn("checkout_accounts", "webhook_secret", "secret-of-checkout", "t.provider"),
    SecretColumn("grid_cap_inputs", "password", "secret-of-cap-input"),
]


async def encrypt_stored(db: Db, vault: Vault) -> None:
    """Encrypt what is plain or under a former key. What no key fits is left, since its key may yet be found.

    The database may be that of a former release, so this relies on nothing but the columns that it finds.
    """
    exists = "select true from pg_attribute where attrelid = to_regclass($1) and attname = $2"
    for each in [each for each in SECRET_COLUMNS if await db.fetchval(exists, each.table, each.column)]:
        for value, _ in await _stored_values(db, each, "null"):
            with contextlib.suppress(KeyLost):
                plain = vault.decrypt_bytes(value)
                if not vault.is_current(value) and (each.is_secret is None or each.is_secret(plain.decode())):
                    new = vault.encrypt_bytes(plain)
                    update = f"update {each.table} set {each.column} = $1 where {each.column} = $2"
                    await db.execute(update, *((new, value) if each.is_binary else (new.decode(), value.decode())))


async def undecryptable_secrets(db: Db, keys: Sequence[bytes]) -> list[Message]:
    """Name the peers, webhooks and meters with a secret that none of these keys fits."""
    vault, lost = Vault(keys or [Fernet.generate_key()]), []
    for each in SECRET_COLUMNS:
        for value, name in await _stored_values(db, each, each.name_sql):
            try:
                vault.decrypt_bytes(value)
            except KeyLost:
                lost += [Message(each.owner_code, name=name)] if each.owner_code else []
    return [*dict.fromkeys(lost)]


def lost_key_advice(lost: Sequence[Message], file: Path) -> Message:
    """Return what to do about the secrets that the key file cannot decrypt."""
    return Message("secrets-lost", owners=lost, path=file)


async def _stored_values(db: Db, of: SecretColumn, name_sql: str) -> list[Row]:
    """Return the value in bytes and the name of each row that has a value."""
    value = of.column if of.is_binary else f"convert_to({of.column}, 'UTF8')"
    query = f"select {value}, {name_sql}::text from {of.table} t where {of.column} <> '' order by 2"
    return await db.fetch(query)
