"""What `csms doctor` can find out with no database."""

import ctypes
import platform
import shutil
import sys
from collections.abc import Iterator
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from typing import Literal

from cryptography import x509

from csms.common.data_dir import DataDir
from csms.common.errors import Failure
from csms.db.embedded.postgres import programs_for_cluster
from csms.db.embedded.programs import require_programs
from csms.operations.models import Output
from csms.settings import Settings

EXPIRY_WARNING = timedelta(days=21)  # less than is left when certificates are renewed by themselves

_MIN_FREE_BYTES, _LOW_FREE_BYTES = 2**29, 2**31  # PostgreSQL's own log can take 1 GiB
_TIME_ERROR = 5

Check = Literal["server", "versions", "disk", "clock", "files", "certificates", "backup", "peers", "chargers"]


class Diagnosis(Output):
    check: Check
    state: Literal["ok", "warning", "problem"]
    text: str


def ok(check: Check, text: str) -> Diagnosis:
    return Diagnosis(check=check, state="ok", text=text)


def warning(check: Check, text: str) -> Diagnosis:
    return Diagnosis(check=check, state="warning", text=text)


def problem(check: Check, text: str) -> Diagnosis:
    return Diagnosis(check=check, state="problem", text=text)


def check_host(settings: Settings, now: datetime) -> list[Diagnosis]:
    return [*_versions(settings), _disk(settings), *_clock(), *_certificate_files(settings, now)]


def _versions(settings: Settings) -> Iterator[Diagnosis]:
    yield ok("versions", f"fairamp {version('fairamp')} on Python {platform.python_version()}.")
    if settings.database_url:
        return
    try:
        installed = require_programs(settings.postgres_bin)
        if programs_for_cluster(DataDir(settings.data_dir).cluster, installed) != installed[max(installed)]:
            yield ok("versions", f"PostgreSQL {max(installed)} is installed too. To move to it: csms restore --help")
    except Failure as failure:
        yield problem("versions", f"{failure}.")


def _disk(settings: Settings) -> Diagnosis:
    path = DataDir(settings.data_dir).path
    try:
        free = shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free
    except OSError as error:
        return warning("disk", f"Cannot look at {path}: {error.strerror}.")
    text = f"{free / 2**30:.1f} GiB are free for {path}."
    if settings.database_url:
        return ok("disk", f"{text} The database's own disk cannot be seen from here.")
    if free >= _LOW_FREE_BYTES:
        return ok("disk", text)
    return (problem if free < _MIN_FREE_BYTES else warning)("disk", f"{text} With none, chargers are turned away.")


def _clock() -> Iterator[Diagnosis]:
    if sys.platform == "linux":
        state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))  # all zeros: it only asks
        if state == _TIME_ERROR:
            yield warning("clock", "It is not set from the network, and chargers take their time from it. Turn on NTP.")
        elif state >= 0:
            yield ok("clock", "It is set from the network.")


def _certificate_files(settings: Settings, now: datetime) -> Iterator[Diagnosis]:
    for file in filter(None, (settings.tls_cert, settings.tls_second_cert, settings.tls_client_ca)):
        yield _certificate_file(file, now)


def _certificate_file(file: Path, now: datetime) -> Diagnosis:
    try:
        chain = x509.load_pem_x509_certificates(file.read_bytes())
    except (OSError, ValueError) as error:
        return problem("certificates", f"Cannot read {file}: {getattr(error, 'strerror', 'it is not PEM')}.")
    return check_expiry(str(file), min(certificate.not_valid_after_utc for certificate in chain), now)


def check_expiry(what: str, end: datetime, now: datetime) -> Diagnosis:
    if end <= now:
        return problem("certificates", f"{what} expired on {end:%Y-%m-%d}.")
    return (warning if end < now + EXPIRY_WARNING else ok)("certificates", f"{what} expires on {end:%Y-%m-%d}.")
