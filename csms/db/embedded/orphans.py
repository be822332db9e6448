"""Cleaning up after a crash: PostgreSQL outlives a server that was killed, and a power cut leaves its lock files."""

import os
import signal
import subprocess
import time
from pathlib import Path

from csms.common import logs
from csms.common.errors import Failure

_STOP_SECONDS = 15


def pid_lines(folder: Path) -> list[str]:
    """Return the lines of `postmaster.pid`: the process id first, the socket's folder fifth, and the state last."""
    try:
        return (folder / "postmaster.pid").read_text().splitlines()
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise Failure("cluster-unreadable", path=folder, reason=error.strerror) from None


def running_pid(folder: Path) -> int | None:
    """Return the id of the PostgreSQL process that runs on a folder, if there is one."""
    lines = pid_lines(folder)
    return int(lines[0]) if lines and lines[0].isdigit() and _is_postgres_on(int(lines[0]), folder) else None


def stop_orphan(folder: Path) -> None:
    """Stop a PostgreSQL that an earlier server left running on a folder."""
    if pid := running_pid(folder):
        logs.info("stopping the database that an earlier server left running")
        os.kill(pid, signal.SIGINT)
        deadline = time.monotonic() + _STOP_SECONDS
        while _is_postgres_on(pid, folder):
            if time.monotonic() > deadline:
                raise Failure("postgres-does-not-stop", pid=pid, path=folder)
            time.sleep(0.05)


def clear_stale_locks(folder: Path) -> None:
    """Take the old process id out of the lock files, so that PostgreSQL can start.

    That id may by now be an unreaped process or another program, which PostgreSQL would take for a running server.
    Without it, PostgreSQL still checks the shared memory that the file names, for surviving children.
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
