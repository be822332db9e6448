"""Reading the values that the schemas do not check, and writing times so that every charger can read them."""

from datetime import UTC, datetime

from csms.fleet.status import MAX_EVSES
from csms.gateway.rpc.messages import ErrorCode, OcppError, Payload
from csms.gateway.rpc.redaction import MASK, is_secret

MAX_VALUE = 1e12
"""A terawatt-hour. No real meter reaches it, and sums of such values still fit the database."""


def parse_time(text: str) -> datetime | None:
    """Parse any form of ISO 8601, with or without a zone. Return None for anything else."""
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        text = text.strip().upper()
    if text[16:19] == ":60":  # a leap second
        text = f"{text[:17]}59{text[19:]}"
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None


def write_time(at: datetime) -> str:
    """Write a time in UTC and whole seconds. Some firmware fails on a fraction or an offset."""
    return f"{at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def read_evse_number(number: int) -> int:
    """Return the number of an EVSE or a connector. Raise `OcppError` if it is out of range."""
    if not 0 <= number <= MAX_EVSES:
        raise OcppError(ErrorCode.PROPERTY, f"EVSEs and connectors are numbered from 0 to {MAX_EVSES}")
    return int(number)


def read_register(watt_hours: float, scale: float) -> float | None:
    """Return an energy register in Wh, or None if no meter can show it. The transaction is then kept, and flagged."""
    return round(float(watt_hours * scale), 4) if 0 <= watt_hours * scale < MAX_VALUE else None


def as_count(value: object) -> int | None:
    """Return a limit from a charger's configuration, or None unless it is a positive whole number."""
    text = str(value).strip().removesuffix(".0")
    return int(text) or None if text.isdecimal() and len(text) < 10 else None


def setting(key: str, value: str | None, readonly: bool | None) -> Payload:
    """Return one item of a charger's configuration as `ReadConfiguration` gives it, with any secret hidden."""
    return {"key": key, "value": MASK if is_secret(key) else value, "readonly": readonly}
