"""Logging: one line for each event, as text or as JSON."""

import json
import logging
import sys
from datetime import UTC, datetime

from csms.common.text import printable

_logger = logging.getLogger("csms")


def info(event: str, **fields: object) -> None:
    """Log something that happened as it should."""
    _logger.info(event, extra={"fields": fields})


def warning(event: str, **fields: object) -> None:
    """Log something that an operator should know of."""
    _logger.warning(event, extra={"fields": fields})


def exception(event: str, error: Exception | None = None, /, **fields: object) -> None:
    """Log a fault of our own, with the traceback of the error, or else of the one being handled."""
    _logger.error(event, exc_info=error or True, extra={"fields": fields})


class LineFormatter(logging.Formatter):
    """Writes a record and its fields on one line."""

    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        at = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        fields = {name: value for name, value in getattr(record, "fields", {}).items() if value is not None}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        level, event = record.levelname.lower(), record.getMessage()
        if self._as_json:
            return json.dumps({"at": at, "level": level, "event": event, **fields}, default=str)
        pairs = [f"{name}={_quote(str(value))}" for name, value in fields.items()]
        return printable(" ".join([at, f"{level:7}", event, *pairs]))


def _quote(value: str) -> str:
    """Quote a value that could otherwise pass for several fields."""
    is_plain = value and " " not in value and '"' not in value and "=" not in value
    return value if is_plain else json.dumps(value, ensure_ascii=False)


def is_not_about_bad_http(record: logging.LogRecord) -> bool:
    """Filter out aiohttp's records of malformed requests.

    Those are the caller's fault, and the record would quote a header, which may hold a key.
    """
    error = record.exc_info[1] if record.exc_info else None
    return type(error).__module__ != "aiohttp.http_exceptions"


def configure(level: str, *, as_json: bool) -> None:
    """Send the log to standard error."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(LineFormatter(as_json=as_json))
    # Libraries stay at warnings: their debug output would show passwords and keys.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("aiohttp.server").addFilter(is_not_about_bad_http)
    _logger.setLevel(level.upper())
