"""Values that the schemas let through unchecked, and times as every charger can read them."""

from datetime import UTC, datetime

from csms.fleet.presence import MOST_EVSES
from csms.gateway.frames import Code, Fault

# A terawatt-hour. No real meter reaches it, and sums of such values still fit the database.
LARGEST_VALUE = 1e12


def read_time(text: str) -> datetime:
    try:
        at = datetime.fromisoformat(text)
    except ValueError:
        at = _read_unusual_time(text)
    if not 1900 <= at.year <= 9000:
        raise Fault(Code.PROPERTY, "a timestamp's year is out of range")
    if at.tzinfo is UTC:
        return at
    return at.astimezone(UTC) if at.tzinfo else at.replace(tzinfo=UTC)


def _read_unusual_time(text: str) -> datetime:
    """RFC 3339 allows lower case and a leap second."""
    if text[16:19] == ":60":
        text = f"{text[:17]}59{text[19:]}"
    try:
        return datetime.fromisoformat(text.upper())
    except ValueError:
        raise Fault(Code.PROPERTY, "a timestamp is not in RFC 3339 form") from None


def write_time(at: datetime) -> str:
    """Some firmware fails on a fraction or an offset."""
    return f"{at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def read_number(number: int, *, least: int) -> int:
    """Of an EVSE or a connector."""
    if not least <= number <= MOST_EVSES:
        raise Fault(Code.PROPERTY, f"EVSEs and connectors are numbered from {least} to {MOST_EVSES}")
    return int(number)


def read_register(watt_hours: int) -> float | None:
    """A value that no meter can show is no reading. The transaction is kept all the same, and flagged."""
    return float(watt_hours) if 0 <= watt_hours < LARGEST_VALUE else None
