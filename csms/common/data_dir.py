"""The data directory: the private cluster, the admin key, the secret key, and where the server listens."""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import platformdirs

from csms.common.errors import Failure


class Addresses(NamedTuple):
    api_url: str
    ocpp_url: str
    ispcp_url: str
    ocpp_tls_url: str | None

    @property
    def public_url(self) -> str:
        """Where others reach the HTTP port. It ends in a slash."""
        return self.ispcp_url.removesuffix("ispcp/")


def default_path() -> Path:
    # Root's cluster runs under another account, which cannot enter root's home.
    return Path("/var/lib/fairamp") if os.geteuid() == 0 else platformdirs.user_data_path("fairamp")


class DataDir:
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        self.cluster = self.path / "postgres"
        self.backups = self.path / "backups"
        self.config = self.path / "csms.toml"
        self.admin_key = self.path / "admin.key"
        self.secret_key = self.path / "secret.key"
        self._addresses = self.path / "server.json"

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other servers out. The kernel drops the lock when we die, however that happens."""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = (self.path / "lock").open("w")
        except OSError as error:
            raise Failure(f"cannot use {self.path} as the data directory: {error.strerror}") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Failure(f"another csms serve is using {self.path}; stop it, or give --data-dir") from None
            self._addresses.unlink(missing_ok=True)
            try:
                yield
            finally:
                self._addresses.unlink(missing_ok=True)

    def announce(self, addresses: Addresses) -> None:
        write_private(self._addresses, json.dumps(addresses._asdict()))

    def addresses(self) -> Addresses | None:
        try:
            return Addresses(**json.loads(self._addresses.read_text()))
        except (FileNotFoundError, NotADirectoryError):
            return None


def write_private(path: Path, text: str, *, durable: bool = False) -> None:
    """Replace a file at one stroke, readable by its owner alone. If `durable`, it outlasts a power cut."""
    draft = path.with_suffix(".new")
    with open(draft, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text + "\n")
        if durable:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)
    if durable:
        sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """Make a rename in it outlast a power cut."""
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
