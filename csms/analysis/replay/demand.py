"""The records to replay, from a file or from a site's own history."""

import bisect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from csms.analysis.replay.model import STEP_SECONDS, ReplayVisit
from csms.analysis.reporting.records import (
    ARRIVAL,
    DEPARTURE,
    ENERGY_KWH,
    SESSION_ID,
    USER_ID,
    AskForZone,
    Column,
    Hints,
    LeftOut,
)
from csms.analysis.reporting.records.reading import MAX_RECORDS, read_records, time_zone
from csms.common.errors import BadFile

MAX_STAY_DAYS = 90

_ASKED = "(requested|needed|wanted|desired)"
_COLUMNS = [
    SESSION_ID,
    USER_ID,
    ARRIVAL,
    DEPARTURE,
    ENERGY_KWH,
    Column("requested_kwh", "number", False, (f"{_ASKED}(energy|k?wh)+|(energy|k?wh)+{_ASKED}(k?wh)?",)),
    Column("requested_departure", "time", False, ("(requested|planned|stated|expected)departure(time)?(utc)?",)),
]


@dataclass(frozen=True)
class ReplayDemand:
    name: str
    visits: list[ReplayVisit]  # in order of arrival, and never empty
    zone: tzinfo | None = None
    left_out: LeftOut = field(default_factory=LeftOut)
    notes: list[str] = field(default_factory=list)
    numbered: str = "row"  # what the numbers in `left_out` stand for

    @property
    def remarks(self) -> list[str]:
        return [*self.left_out.lines(self.numbered), *self.notes]

    @cached_property
    def wanted_wh(self) -> float:
        return sum(visit.energy_wh for visit in self.visits)

    @cached_property
    def states_needs(self) -> bool:
        return any(visit.requested_wh is not None for visit in self.visits)

    def time(self, step: int) -> datetime:
        """A step's start in site time. With no zone, that has the offset of the latest arrival."""
        latest = self.visits[max(bisect.bisect(self._first_steps, step) - 1, 0)]
        return datetime.fromtimestamp(step * STEP_SECONDS, self.zone or latest.arrival.tzinfo)

    def with_true_needs(self) -> Self:
        visits = [replace(v, requested_wh=v.energy_wh, requested_departure=v.departure) for v in self.visits]
        note = "Every driver is taken to have stated, on arrival, their true energy and departure"
        return replace(self, visits=visits, notes=[*self.notes, note])

    @cached_property
    def _first_steps(self) -> list[int]:
        return [visit.first_step for visit in self.visits]


def from_file(path: Path, hints: Hints, provider_zone: AskForZone = lambda: None) -> ReplayDemand:
    records, visits = read_records(path, _COLUMNS, hints, provider_zone), {}
    for number, values in records.rows:
        requested_kwh = values["requested_kwh"]
        visits[number] = ReplayVisit(
            id=values["session_id"],
            driver=values["user_id"],
            arrival=values["arrival"],
            departure=values["departure"],
            energy_wh=1000 * values["energy_kwh"],
            requested_wh=None if requested_kwh is None else 1000 * requested_kwh,
            requested_departure=values["requested_departure"],
        )
    usable, notes = _usable(path.name, visits, records.left_out), records.notes
    if not any(visit.driver for visit in usable):
        notes.append("No record names a driver, so nobody's habits are known; --column user_id=HEADING names a column")
    if not records.zone and not any(visit.arrival.utcoffset() for visit in usable):
        notes.append("Times of day are in UTC; if the site's clock differs, give --timezone")
    return ReplayDemand(path.name, usable, records.zone, records.left_out, notes)


def from_history(site: Mapping[str, Any], sessions: list[Mapping[str, Any]]) -> ReplayDemand:
    """Both are as the admin API gives them."""
    name, zone, left_out, visits = f"the site {site['name']}", time_zone(site["timezone"]), LeftOut(), {}
    if len(sessions) > MAX_RECORDS:
        raise BadFile(f"{name} has more than {MAX_RECORDS:,} charging sessions; export a part with csms session list")
    for session in reversed(sessions):
        if not session["ended_at"]:
            left_out.add("still running", session["id"])
        elif session["flags"] or session.get("review") == "void":
            left_out.add("flagged or void", session["id"])
        else:
            times = (datetime.fromisoformat(session[end]).astimezone(zone) for end in ("started_at", "ended_at"))
            arrival, departure = (at.replace(tzinfo=timezone(at.utcoffset() or timedelta())) for at in times)
            visits[session["id"]] = ReplayVisit(
                str(session["id"]), session["driver"], arrival, departure, session["energy_wh"]
            )
    note = "History shows what cars got. Where the site's limit left them short, they wanted more than is replayed"
    wiring = "One fixed limit is replayed, with no circuits, weekly limits or priority"
    notes = [] if site["limit_amps"] is None else [note, wiring]
    return ReplayDemand(name, _usable(name, visits, left_out, "session"), zone, left_out, notes, "session")


def by_arrival(visits: Iterable[ReplayVisit]) -> list[ReplayVisit]:
    """Ties go by id, which tells nothing of the future, and not by the order of the rows."""
    return sorted(visits, key=lambda visit: (visit.arrival.timestamp(), visit.id))


def _usable(
    name: str, visits: Mapping[int, ReplayVisit], left_out: LeftOut, numbered: str = "row"
) -> list[ReplayVisit]:
    usable = []
    for number, visit in visits.items():
        if fault := _fault(visit):
            left_out.add(fault, number)
        else:
            usable.append(visit)
    if not usable:
        raise BadFile("; ".join([f"{name} has no {numbered} that can be replayed", *left_out.lines(numbered)]))
    return by_arrival(usable)


def _fault(visit: ReplayVisit) -> str | None:
    if visit.departure < visit.arrival:
        return "departure is before arrival"
    if visit.departure - visit.arrival > timedelta(days=MAX_STAY_DAYS):
        return f"stayed over {MAX_STAY_DAYS} days"
    if visit.energy_wh <= 0:
        return "no energy"
    return "not there for a whole 5-minute step" if visit.end_step <= visit.first_step else None
