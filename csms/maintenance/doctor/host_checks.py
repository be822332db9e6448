"""The checks of `csms doctor` that need no database."""

import ctypes
import platform
import shutil
import sys
from collections.abc import Iterator
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path

from cryptography import x509

from csms.common.data_dir import DataDir
from csms.common.errors import Failure
from csms.common.messages import Message
from csms.db.embedded.postgres import programs_for_cluster
from csms.db.embedded.programs import require_programs
from csms.maintenance.doctor.diagnosis import Diagnosis, ok, problem, warning
from csms.settings import Settings

EXPIRY_WARNING = timedelta(days=21)  # automatic renewal happens earlier than this

_MIN_FREE_BYTES, _LOW_FREE_BYTES = 2**29, 2**31  # PostgreSQL's own log can take 1 GiB
_TIME_ERROR = 5  # what adjtimex returns for a clock that is not synchronized


def check_host(settings: Settings, now: datetime) -> list[Diagnosis]:
    """Check this machine's versions, free disk space, clock and certificate files."""
    files = filter(None, (settings.tls_cert, settings.tls_second_cert, settings.tls_client_ca))
    return [*_versions(settings), _disk(settings), *_clock(), *(_certificate_file(file, now) for file in files)]


def _versions(settings: Settings) -> Iterator[Diagnosis]:
    yield ok("versions", Message("doctor-release", release=version("fairamp"), python=platform.python_version()))
    if settings.database_url:
        return
    try:
        installed = require_programs(settings.postgres_bin)
        if programs_for_cluster(DataDir(settings.data_dir).cluster, installed) != installed[max(installed)]:
            yield ok("versions", Message("doctor-newer-postgres", major=max(installed)))
    except Failure as failure:
        yield problem("versions", Message("doctor-failure", reason=failure))


def _disk(settings: Settings) -> Diagnosis:
    path = DataDir(settings.data_dir).path
    try:
        free = shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free
    except OSError as error:
        return warning("disk", Message("doctor-disk-unreadable", path=path, reason=error.strerror))
    space = {"gib": free / 2**30, "path": path}
    if settings.database_url:
        return ok("disk", Message("doctor-disk-external", **space))
    if free >= _LOW_FREE_BYTES:
        return ok("disk", Message("doctor-disk-free", **space))
    return (problem if free < _MIN_FREE_BYTES else warning)("disk", Message("doctor-disk-low", **space))


def _clock() -> Iterator[Diagnosis]:
    if sys.platform == "linux":
        state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))  # all zeros: it only asks
        if state == _TIME_ERROR:
            yield warning("clock", Message("doctor-ntp-off"))
        elif state >= 0:
            yield ok("clock", Message("doctor-ntp-on"))


def _certificate_file(file: Path, now: datetime) -> Diagnosis:
    try:
        chain = x509.load_pem_x509_certificates(file.read_bytes())
    except OSError as error:
        return problem("certificates", Message("doctor-certificate-unreadable", file=file, reason=error.strerror))
    except ValueError:
        return problem("certificates", Message("doctor-certificate-not-pem", file=file))
    return check_expiry(file, min(certificate.not_valid_after_utc for certificate in chain), now)


def check_expiry(certificate: Path | Message, end: datetime, now: datetime) -> Diagnosis:
    """Return whether a certificate has expired, expires soon, or is good."""
    if end <= now:
        return problem("certificates", Message("doctor-certificate-expired", certificate=certificate, end=end))
    text = Message("doctor-certificate-expires", certificate=certificate, end=end)
    return (warning if end < now + EXPIRY_WARNING else ok)("certificates", text)
