"""PostgreSQL outlives a server that was killed, and a power cut leaves its lock files behind."""

import os
import signal
import subprocess
import time
from pathlib import Path

from csms.common import logs
from csms.common.errors import Failure

_STOP_SECONDS = 15


def pid_lines(folder: Path) -> list[str]:
    """Its process id first, its socket's folder fifth, and its state last."""
    try:
        return (folder / "postmaster.pid").read_text().splitlines()
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise Failure(f"cannot read {folder}: {error.strerror}; run this as the server's user") from None


def running_pid(folder: Path) -> int | None:
    lines = pid_lines(folder)
    return int(lines[0]) if lines and lines[0].isdigit() and _is_postgres_on(int(lines[0]), folder) else None


def stop_orphan(folder: Path) -> None:
    if pid := running_pid(folder):
        logs.info("stopping the database that an earlier server left running")
        os.kill(pid, signal.SIGINT)
        deadline = time.monotonic() + _STOP_SECONDS
        while _is_postgres_on(pid, folder):
            if time.monotonic() > deadline:
                raise Failure(f"PostgreSQL (process {pid}) still runs on {folder} and does not stop")
            time.sleep(0.05)


def disarm_lock_files(folder: Path) -> None:
    """The process id may by now be a dead, unreaped process or a stranger, which PostgreSQL takes for a running server.

    Without the id it still checks the shared memory that the file names, for surviving children.
    """
    if lines := pid_lines(folder):
        with (folder / "postmaster.pid").open("r+") as file:  # in place, since the disk may be full
            file.write("\n".join([str(os.getpid()), *lines[1:]]) + "\n")
            file.truncate()
        (folder / ".s.PGSQL.5432.lock").unlink(missing_ok=True)


def _is_postgres_on(pid: int, folder: Path) -> bool:
    try:
        command = Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        if Path("/proc/self").exists():
            return False
        command = subprocess.run(["ps", "-ww", "-o", "command=", "-p", str(pid)], capture_output=True).stdout
    return b"postgres" in command and bytes(folder.resolve()) in command
