"""Running PostgreSQL's programs on a cluster's folder, under an account that they accept."""

import contextlib
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from csms.common import logs
from csms.common.errors import Failure
from csms.common.messages import Message
from csms.db.embedded.orphans import clear_stale_locks, pid_lines
from csms.db.embedded.programs import require_programs

USER = "fairamp"
_MAX_SOCKET_FOLDER_LENGTH = 80  # socket paths end near 100 bytes
_START_SECONDS, _STOP_SECONDS = 300, 15  # recovery after a crash can be long
_MAX_LOG_BYTES = 16 * 2**20
_SETTINGS = {"listen_addresses": "", "port": "5432", "max_connections": "40", "jit": "off", "timezone": "UTC"}


class Cluster:
    """A cluster's folder, and the PostgreSQL programs that fit it. Under root they run as another account."""

    def __init__(self, folder: Path, programs: Path | None) -> None:
        self._folder = folder
        self._log = folder.with_suffix(".log")
        self._account = _unprivileged_account() if os.geteuid() == 0 else None
        self._programs = programs_for_cluster(folder, require_programs(programs))
        if self._account:
            self._let_account_in()

    def _let_account_in(self) -> None:
        parent = self._folder.parent
        parent.chmod(parent.stat().st_mode | 0o011)
        if self._spawn("/bin/sh", "-c", 'test -x "$0"', parent).wait():
            raise Failure("data-dir-closed-to-postgres", path=parent)

    def create_if_missing(self) -> None:
        """Create the cluster unless its folder exists."""
        if self._folder.exists():
            return
        logs.info("creating the database", folder=self._folder)
        # Made aside and then renamed, so that an interrupted first start leaves no half cluster.
        draft = self._folder.with_suffix(".new")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(mode=0o700)
        self._chown(draft)
        flags = "--username", USER, "--auth", "trust", "--encoding", "UTF8", "--locale", "C"
        if self._spawn(self._programs / "initdb", *flags, "--pgdata", draft).wait():
            raise Failure("cluster-not-created", reason=self._last_error())
        draft.rename(self._folder)

    @contextlib.contextmanager
    def socket_folder(self) -> Iterator[Path]:
        """Give a folder for the Unix socket: the cluster's own, or a temporary one if that path cannot be used."""
        # A comma would be read as a list of folders.
        if len(bytes(self._folder)) <= _MAX_SOCKET_FOLDER_LENGTH and "," not in str(self._folder):
            yield self._folder
            return
        with tempfile.TemporaryDirectory(prefix="fairamp-", dir="/tmp") as short:
            self._chown(Path(short))
            yield Path(short)

    def start(self, sockets: Path, stopping: threading.Event) -> subprocess.Popen[bytes]:
        """Start PostgreSQL, and wait until it is ready or `stopping` is set."""
        settings = [f"--{name}={value}" for name, value in _SETTINGS.items()]
        arguments = "-D", str(self._folder.resolve()), "-k", str(sockets), *settings
        clear_stale_locks(self._folder)
        # The children of a killed PostgreSQL take a moment to notice, and block a start until then.
        for _attempt in range(10):
            process = self._spawn(self._programs / "postgres", *arguments)
            try:
                if self._becomes_ready(process, stopping):
                    return process
            except BaseException:
                stop(process)
                raise
            if stopping.wait(0.3):
                break
        raise Failure("postgres-did-not-start", reason=self._last_error())

    def _becomes_ready(self, process: subprocess.Popen[bytes], stopping: threading.Event) -> bool:
        deadline = time.monotonic() + _START_SECONDS
        while process.poll() is None:
            lines = pid_lines(self._folder)
            if stopping.is_set() or (lines[:1] == [str(process.pid)] and lines[-1].strip() == "ready"):
                return True
            if time.monotonic() > deadline:
                raise Failure("postgres-not-ready", seconds=_START_SECONDS, reason=self._last_error())
            time.sleep(0.02)
        return False

    def _spawn(self, *command: str | Path) -> subprocess.Popen[bytes]:
        account = self._account
        with open(self._log, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as log:
            return subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                env={"PATH": os.defpath, "LC_ALL": "C"},
                start_new_session=True,  # or Ctrl-C would stop the database before we have finished writing
                user=account.pw_uid if account else None,
                group=account.pw_gid if account else None,
                extra_groups=[] if account else None,
            )

    def _chown(self, path: Path) -> None:
        if self._account:
            os.chown(path, self._account.pw_uid, self._account.pw_gid)

    def trim_log(self) -> None:
        """Cut PostgreSQL's log to its latest part if it has grown too large."""
        if self._log.exists() and self._log.stat().st_size > _MAX_LOG_BYTES:
            with self._log.open("r+b") as log:  # in place, since PostgreSQL keeps it open
                log.seek(-_MAX_LOG_BYTES // 8, os.SEEK_END)
                latest = log.read().partition(b"\n")[2]
                log.seek(0)
                log.write(latest)
                log.truncate()

    def _last_error(self) -> Message:
        lines = self._log.read_text(errors="replace").splitlines()[-10:]
        errors = [line for line in lines if "FATAL" in line or "error" in line] or lines
        line = errors[-1] if errors else Message("postgres-log-empty")
        return Message("postgres-log-line", line=line, path=self._log)


def programs_for_cluster(folder: Path, installed: dict[int, Path]) -> Path:
    """Return the installed programs of the version that made a cluster, or the newest for a new cluster."""
    if not folder.exists():
        return installed[max(installed)]
    try:
        major = int((folder / "PG_VERSION").read_text())
    except (OSError, ValueError):
        raise Failure("not-a-cluster", path=folder) from None
    if major not in installed:
        raise Failure("cluster-of-other-version", path=folder, major=major, installed=max(installed))
    return installed[major]


def _unprivileged_account() -> pwd.struct_passwd:
    try:
        return pwd.getpwnam("postgres")
    except KeyError:
        return pwd.getpwnam("nobody")


def stop(process: subprocess.Popen[bytes]) -> None:
    """Stop PostgreSQL: cleanly if it can do that in time, and otherwise at once."""
    process.send_signal(signal.SIGINT)  # SIGTERM would wait for clients
    try:
        process.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.send_signal(signal.SIGQUIT)
        process.wait()
