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
from csms.common.errors import Failure
from csms.db.pool import Db

# No key and no URL has a space in it, so this cannot begin a plain one.
_MARK = b"encrypted "
LOST = "(its secret.key is missing)"  # shown for what cannot be decrypted


class KeyLost(Exception):
    def __init__(self) -> None:
        super().__init__("it was encrypted with a secret.key that this server lacks")


class Vault:
    def __init__(self, keys: Sequence[bytes]) -> None:
        self.keys = [*dict.fromkeys(keys)]
        self._current, self._all = Fernet(keys[0]), MultiFernet(map(Fernet, self.keys))

    def derived_key(self, purpose: str) -> bytes:
        return hmac.digest(self.keys[0], purpose.encode(), "sha256")

    def encrypt_bytes(self, plain: bytes) -> bytes:
        return _MARK + self._current.encrypt(plain)

    def decrypt_bytes(self, stored: bytes) -> bytes:
        """What is not encrypted is given as it is. Raises KeyLost."""
        try:
            return self._all.decrypt(stored.removeprefix(_MARK)) if stored.startswith(_MARK) else stored
        except InvalidToken:
            raise KeyLost from None

    def encrypt(self, plain: str) -> str:
        return self.encrypt_bytes(plain.encode()).decode()

    def decrypt(self, stored: str) -> str:
        return self.decrypt_bytes(stored.encode()).decode()

    def is_current(self, stored: bytes) -> bool:
        with contextlib.suppress(InvalidToken):
            return stored.startswith(_MARK) and bool(self._current.decrypt(stored.removeprefix(_MARK)))
        return False


def read_keys(file: Path) -> list[bytes]:
    """Empty if there is no such file."""
    try:
        keys = file.read_bytes().split()
        for key in keys:
            Fernet(key)
    except FileNotFoundError:
        return []
    except OSError as error:
        raise Failure(f"cannot read {file}: {error.strerror}") from None
    except ValueError:
        raise Failure(f"{file} is damaged; put your copy there, or move it away to start with a new key") from None
    return keys


def open_vault(file: Path, current: bytes | None = None) -> Vault:
    """With the keys in the file, which is made if need be. A `current` key is put before them."""
    stored = read_keys(file)
    vault = Vault([current, *stored] if current else stored or [Fernet.generate_key()])
    if vault.keys != [*dict.fromkeys(stored)]:
        try:
            write_private(file, b"\n".join(vault.keys).decode(), durable=True)
        except OSError as error:
            raise Failure(f"cannot write {file}: {error.strerror}") from None
    return vault


def may_hold_a_secret(url: str) -> bool:
    """A meter's URL that holds none stays plain, so that it outlasts the loss of the key."""
    parts = urlsplit(url)
    return bool(parts.query or "@" in parts.netloc)


class SecretColumn(NamedTuple):
    table: str
    column: str
    owner: str  # SQL for what the row `t` is called
    key: str = "id"
    is_binary: bool = False
    is_secret: Callable[[str], bool] | None = None  # by default every value is


_WEBHOOK = "'the webhook ' || t.name"
_METER = "(select 'the meter of ' || s.name from circuits k join sites s on s.id = k.site_id where k.id = t.circuit_id)"
SECRET_COLUMNS = [
    SecretColumn("peers", "send_key", "'the peer ' || t.provider_id"),
    SecretColumn("webhooks", "url", _WEBHOOK),
    SecretColumn("webhooks", "secret", _WEBHOOK, is_binary=True),
    SecretColumn("webhooks", "former_secret", "null", is_binary=True),  # it has lapsed within a day
    SecretColumn("meters", "url", _METER, key="circuit_id", is_secret=may_hold_a_secret),
]


async def encrypt_stored(db: Db, vault: Vault) -> None:
    """Encrypt what is plain or under a former key. What no key fits is left, since its key may yet be found."""
    for each in SECRET_COLUMNS:
        for key, value, _ in await _stored(db, each):
            with contextlib.suppress(KeyLost):
                plain = vault.decrypt_bytes(value)
                if not vault.is_current(value) and (each.is_secret is None or each.is_secret(plain.decode())):
                    new, old = vault.encrypt_bytes(plain), value
                    await db.execute(
                        f"update {each.table} set {each.column} = $2 where {each.key} = $1 and {each.column} = $3",
                        key,
                        *((new, old) if each.is_binary else (new.decode(), old.decode())),
                    )


async def unreadable(db: Db, keys: Sequence[bytes]) -> list[str]:
    """The peers, webhooks and meters with a secret that none of these keys fits."""
    vault, lost = Vault(keys or [Fernet.generate_key()]), []
    for each in SECRET_COLUMNS:
        for _, value, owner in await _stored(db, each):
            try:
                vault.decrypt_bytes(value)
            except KeyLost:
                lost += [owner] if owner else []
    return [*dict.fromkeys(lost)]


def advice_on_loss(lost: Sequence[str], file: Path) -> str:
    return (
        f"the secrets of {', '.join(lost)} were encrypted with a key that {file} lacks; copy the former server's "
        "secret.key there and start the server again. If it is lost, renew them: csms peer invite, "
        "csms webhook set --url and rotate, csms meter set"
    )


async def _stored(db: Db, of: SecretColumn) -> list[tuple[int, bytes, str | None]]:
    value = of.column if of.is_binary else f"convert_to({of.column}, 'UTF8')"
    rows = await db.fetch(f"select {of.key}, {value}, {of.owner} from {of.table} t where {of.column} <> '' order by 1")
    return [(row[0], row[1], row[2]) for row in rows]
