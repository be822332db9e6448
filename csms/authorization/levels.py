"""Priority levels (Vemulapalli 2012): 1 to 5 for emergency vehicles, then the paid 6.1 to 6.9, then everybody else."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime

from csms.common.errors import BadValue
from csms.common.weekly import WeeklyWindow, split_window

EMERGENCY_LEVELS = ("1", "2", "3", "4", "5")
PAID_LEVELS = tuple(f"6.{n}" for n in range(1, 10))
NO_LEVEL = "none"

_CLAIM = re.compile(r"(.+)\+([0-9](?:\.[0-9])?)")


def is_emergency(level: str | None) -> bool:
    """Return whether a level is an emergency vehicle's. The database has the same function."""
    return level in EMERGENCY_LEVELS


def rank(level: str | None) -> str:
    """Return a sort key that puts first whoever is served first. Level 6, an ordinary driver, comes after 6.9."""
    return level if level and level in EMERGENCY_LEVELS + PAID_LEVELS else "7"


def highest(levels: Iterable[str | None]) -> str | None:
    """Return the level that is served first."""
    return min(levels, key=rank, default=None)


def apply_cap(level: str | None, cap: str | None) -> str | None:
    """Return what a level from a peer counts as, under a site's cap. A paid level counts only where it was bought."""
    return max(level, cap, key=rank) if is_emergency(level) else None


def split_claim(presented: str) -> tuple[str, str] | None:
    """Return the id and the claimed level in a modified vehicle id, `VEHICLEID+LEVEL`."""
    found = _CLAIM.fullmatch(presented)
    return (found[1], found[2]) if found else None


def read_level(text: object) -> str:
    """Read a level as people type it. Raises ValueError."""
    level = str(text).strip().replace(",", ".")
    if level not in EMERGENCY_LEVELS + PAID_LEVELS:
        raise BadValue("bad-priority-level")
    return level


def read_window(text: str) -> tuple[WeeklyWindow, str | None]:
    """Read a weekly window and its level, such as `mon-fri 07:00-17:00=1` or `sat,sun=none`. Raises ValueError."""
    window, level = split_window(text)
    return window, None if level.lower() == NO_LEVEL else read_level(level)


def level_at(level: str, windows: Sequence[str], local: datetime) -> str | None:
    """Return a grant's level at a local time: that of the first window that covers it, or else its own."""
    return next((own for window, own in map(read_window, windows) if window.covers(local)), level)


def best_level(level: str | None, windows: Sequence[str] | None) -> str | None:
    """Return the highest level that a grant gives at any time of the week."""
    return highest([level, *(own for _, own in map(read_window, windows or ()))])


def paid_number(level: str) -> int:
    """Return the number by which policies rank a paid level: 1 for 6.1."""
    return int(level[2:])
