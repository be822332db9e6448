"""Finding PostgreSQL's programs on this machine. Run as a module, it installs them where they are missing."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from csms.common.errors import Failure

OLDEST_MAJOR = 14

_USUAL_PLACES = (
    "usr/lib/postgresql/*/bin",
    "usr/pgsql-*/bin",
    "usr/local/pgsql/bin",
    "opt/homebrew/opt/postgresql*/bin",
    "usr/local/opt/postgresql*/bin",
    "opt/conda/bin",
)
_INSTALLERS = {
    "apt-get": "{sudo}apt-get update && {sudo}env DEBIAN_FRONTEND=noninteractive apt-get install -y postgresql",
    "dnf": "{sudo}dnf install -y postgresql-server",
    "brew": "brew install postgresql@17",
    "conda": "conda install -y -c conda-forge postgresql",
}


def find_programs(chosen: Path | None = None) -> dict[int, Path]:
    """Return the folder of `initdb` and `postgres` for each major version that is installed and new enough."""
    found: dict[int, Path] = {}
    for folder in [chosen] if chosen else dict.fromkeys(_candidates()):
        if (major := _major_version(folder)) >= OLDEST_MAJOR:
            found.setdefault(major, folder)
    return found


def require_programs(chosen: Path | None = None) -> dict[int, Path]:
    """Return what `find_programs` finds, or fail with advice on installing PostgreSQL."""
    if found := find_programs(chosen):
        return found
    if chosen:
        raise Failure("postgres-not-in-folder", path=chosen, major=OLDEST_MAJOR)
    command = install_command()
    raise Failure("postgres-installable" if command else "postgres-missing", major=OLDEST_MAJOR, command=command)


def install_command() -> str | None:
    """Return the shell command that installs PostgreSQL here, if a known package manager is found."""
    sudo = "" if os.geteuid() == 0 else "sudo "
    return next((line.format(sudo=sudo) for manager, line in _INSTALLERS.items() if shutil.which(manager)), None)


def _candidates() -> Iterator[Path]:
    if initdb := shutil.which("initdb"):
        yield Path(initdb).resolve().parent
    if (pg_config := shutil.which("pg_config")) and (folder := _output(pg_config, "--bindir")):
        yield Path(folder)
    for pattern in _USUAL_PLACES:
        yield from Path("/").glob(pattern)
    if conda := os.environ.get("CONDA_PREFIX"):
        yield Path(conda, "bin")


def _major_version(folder: Path) -> int:
    version = (folder / "initdb").exists() and re.search(r"\) (\d+)", _output(folder / "postgres", "--version"))
    return int(version[1]) if version else 0


def _output(program: str | Path, flag: str) -> str:
    try:
        return subprocess.run([program, flag], capture_output=True, text=True).stdout.strip()
    except OSError:
        return ""


if __name__ == "__main__":
    if not find_programs() and (install := install_command()):
        print(f"PostgreSQL is missing. Running: {install}", flush=True)
        subprocess.run(install, shell=True)
    try:
        require_programs()
    except Failure as failure:
        sys.exit(str(failure))
