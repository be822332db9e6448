"""Values that the schemas let through unchecked, and times as every charger can read them."""

from datetime import UTC, datetime

from csms.fleet.status import MAX_EVSES
from csms.gateway.rpc.messages import ErrorCode, OcppError

# A terawatt-hour. No real meter reaches it, and sums of such values still fit the database.
MAX_VALUE = 1e12


def parse_time(text: str) -> datetime | None:
    """Any form of ISO 8601, with or without a zone."""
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
    """Some firmware fails on a fraction or an offset."""
    return f"{at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def read_number(number: int, *, least: int) -> int:
    """Of an EVSE or a connector."""
    if not least <= number <= MAX_EVSES:
        raise OcppError(ErrorCode.PROPERTY, f"EVSEs and connectors are numbered from {least} to {MAX_EVSES}")
    return int(number)


def read_register(watt_hours: float, scale: float) -> float | None:
    """A value that no meter can show is no reading. The transaction is kept all the same, and flagged."""
    return round(float(watt_hours * scale), 4) if 0 <= watt_hours * scale < MAX_VALUE else None


def as_count(value: object) -> int | None:
    """A limit in a charger's configuration, if it is a positive number."""
    text = str(value).strip().removesuffix(".0")
    return int(text) or None if text.isdecimal() and len(text) < 10 else None
