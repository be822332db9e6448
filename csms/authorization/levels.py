"""Priority levels (Vemulapalli 2012): 1 to 5 for emergency vehicles, then the paid 6.1 to 6.9, then everybody else."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime

from csms.common.weekly import WeeklyWindow, split_window

EMERGENCY_LEVELS = ("1", "2", "3", "4", "5")
PAID_LEVELS = tuple(f"6.{n}" for n in range(1, 10))
NO_LEVEL = "none"

_CLAIM = re.compile(r"(.+)\+([0-9](?:\.[0-9])?)")


def is_emergency(level: str | None) -> bool:
    return level in EMERGENCY_LEVELS


def rank(level: str | None) -> str:
    """Sorts first whoever is served first. Level 6 is an ordinary driver, and comes after 6.9."""
    return level if level and level in EMERGENCY_LEVELS + PAID_LEVELS else "7"


def highest(levels: Iterable[str | None]) -> str | None:
    return min(levels, key=rank, default=None)


def apply_cap(level: str | None, cap: str | None) -> str | None:
    """What a peer's word is worth at a site. Paid priority is bought from us, so it does not travel."""
    return max(level, cap, key=rank) if is_emergency(level) else None


def split_claim(presented: str) -> tuple[str, str] | None:
    """The id and the level in a modified vehicle id, `VEHICLEID+LEVEL`."""
    found = _CLAIM.fullmatch(presented)
    return (found[1], found[2]) if found else None


def read_level(text: object) -> str:
    """Raises ValueError."""
    level = str(text).strip().replace(",", ".")
    if level not in EMERGENCY_LEVELS + PAID_LEVELS:
        raise ValueError("give 1 to 5 for an emergency vehicle, or 6.1 to 6.9 for paid priority")
    return level


def read_window(text: str) -> tuple[WeeklyWindow, str | None]:
    """`mon-fri 07:00-17:00=1`, or `sat,sun=none`. Raises ValueError."""
    window, level = split_window(text)
    return window, None if level.lower() == NO_LEVEL else read_level(level)


def level_at(level: str, windows: Sequence[str], local: datetime) -> str | None:
    """The first window that covers the time outranks the grant's own level."""
    return next((own for window, own in map(read_window, windows) if window.covers(local)), level)
