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
    """The URLs of a running server. `csms serve --json` prints them under these names."""

    api_url: str
    ocpp_url: str
    ispcp_url: str
    ocpp_tls_url: str | None
    public_url: str  # where others reach the HTTP port; it ends in a slash

    @property
    def versions_url(self) -> str:
        """Where an OCPI peer begins."""
        return f"{self.public_url}ocpi/versions"


def default_path() -> Path:
    """Return the data directory that is used when none is given."""
    # Root's cluster runs under another account, which cannot enter root's home.
    return Path("/var/lib/fairamp") if os.geteuid() == 0 else platformdirs.user_data_path("fairamp")


class DataDir:
    """The files of a data directory."""

    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        self.cluster = self.path / "postgres"
        self.backups = self.path / "backups"
        self.config = self.path / "csms.toml"
        self.admin_key = self.path / "admin.key"
        self.secret_key = self.path / "secret.key"
        self._addresses = self.path / "server.json"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the directory against other servers. The kernel drops the lock however the process ends."""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = (self.path / "lock").open("w")
        except OSError as error:
            raise Failure("data-dir-unusable", path=self.path, reason=error.strerror) from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Failure("data-dir-in-use", path=self.path) from None
            self._addresses.unlink(missing_ok=True)
            try:
                yield
            finally:
                self._addresses.unlink(missing_ok=True)

    def write_addresses(self, addresses: Addresses) -> None:
        """Write down the server's addresses, for the command line to find."""
        write_private(self._addresses, json.dumps(addresses._asdict()))

    def api_url(self) -> str | None:
        """Return where the running server's API is, or None if none runs. It may be a server of another release."""
        try:
            return str(json.loads(self._addresses.read_text())["api_url"])
        except (FileNotFoundError, NotADirectoryError):
            return None


def write_private(path: Path, text: str, *, durable: bool = False) -> None:
    """Replace a file atomically, readable by its owner alone. If `durable`, it outlasts a power cut."""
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
    """Flush a folder to disk, so that a rename in it outlasts a power cut."""
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
