"""When a site's alerts become an email, and what it says. No I/O."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from csms.common.text import printable
from csms.events.alert_types import AlertType

# An outage shows itself over minutes, as one charger after another is missed.
QUIET, MAX_WAIT, URGENT_WAIT = timedelta(minutes=5), timedelta(minutes=15), timedelta(seconds=30)

_URGENT = AlertType.OVERLOAD, AlertType.GROUND_FAULT, AlertType.EMERGENCY_SHORT, AlertType.EMERGENCY_NOT_CHARGING
_MAX_LINES = 10  # of one condition


class AlertChange(NamedTuple):
    """An alert that has opened or cleared since the last email."""

    id: int
    condition: str
    subject: str
    text: str
    opened_at: datetime
    cleared_at: datetime | None
    was_told: bool

    @property
    def at(self) -> datetime:
        return self.cleared_at or self.opened_at

    @property
    def is_urgent(self) -> bool:
        return self.condition in _URGENT and not self.was_told

    def is_news(self, now: datetime) -> bool:
        """A small fault that came and went unseen is none."""
        if self.cleared_at is None:
            return True
        return (self.was_told or self.is_urgent) and now - self.cleared_at < timedelta(days=1)


def is_due(changes: Sequence[AlertChange], now: datetime, urgently_told_at: datetime | None) -> bool:
    """A fault that keeps coming and going is urgent once in each quiet time."""
    may_hurry = urgently_told_at is None or now - urgently_told_at >= QUIET
    if may_hurry and any(change.is_urgent and now - change.opened_at >= URGENT_WAIT for change in changes):
        return True
    times = [change.at for change in changes]
    return now - max(times) >= QUIET or now - min(times) >= MAX_WAIT


def worded(place: str, changes: Sequence[AlertChange], zone: ZoneInfo, dashboard_url: str) -> tuple[str, str]:
    """The subject and the text."""
    opened, cleared = [c for c in changes if not c.was_told], [c for c in changes if c.was_told]
    parts = [f"{title}\n{_listed(some, zone)}" for title, some in (("New:", opened), ("Cleared:", cleared)) if some]
    subject = _counted(opened) if opened else f"cleared: {_counted(cleared)}"
    footer = (
        f"Times are in {zone.key}. All alerts are at {dashboard_url}\nYou get this because your user has alerts on."
    )
    return f"{place}: {subject}", "\n\n".join([*parts, footer]) + "\n"


def _by_condition(changes: Sequence[AlertChange]) -> dict[str, list[AlertChange]]:
    groups: dict[str, list[AlertChange]] = {}
    for change in sorted(changes, key=lambda change: not change.is_urgent):
        groups.setdefault(change.condition.replace("-", " "), []).append(change)
    return groups


def _counted(changes: Sequence[AlertChange]) -> str:
    groups = _by_condition(changes).items()
    return ", ".join(f"{name} ({len(some) if len(some) > 1 else some[0].subject})" for name, some in groups)


def _listed(changes: Sequence[AlertChange], zone: ZoneInfo) -> str:
    lines = []
    for name, some in _by_condition(changes).items():
        for change in some[:_MAX_LINES]:
            at = change.at if change.was_told else change.opened_at
            what = "" if change.was_told else f": {change.text}" + (" (it has cleared)" if change.cleared_at else "")
            lines.append(printable(f"- {at.astimezone(zone):%Y-%m-%d %H:%M}, {name}, {change.subject}{what}"))
        if len(some) > _MAX_LINES:
            lines.append(f"- and {len(some) - _MAX_LINES} more: {name}")
    return "\n".join(lines)
