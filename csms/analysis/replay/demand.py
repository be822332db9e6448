"""The records to replay, from a file or from a site's own history."""

import bisect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from csms.analysis.replay.model import STEP_SECONDS, ReplayVisit
from csms.analysis.reporting.records.columns import ARRIVAL, DEPARTURE, ENERGY_KWH, SESSION_ID, USER_ID
from csms.analysis.reporting.records.reading import MAX_RECORDS, AskForZone, LeftOutRows, read_records, time_zone
from csms.common.errors import BadFile
from csms.tabular.columns import Column, FileHints
from csms.tabular.times import with_fixed_offset

MAX_STAY_DAYS = 90

_ASKED = "(requested|needed|wanted|desired)"
_COLUMNS = [
    *(SESSION_ID, USER_ID, ARRIVAL, DEPARTURE, ENERGY_KWH),
    Column("requested_kwh", "number", False, (f"{_ASKED}(energy|k?wh)+|(energy|k?wh)+{_ASKED}(k?wh)?",)),
    Column("requested_departure", "time", False, ("(requested|planned|stated|expected)departure(time)?(utc)?",)),
]


@dataclass(frozen=True)
class ReplayDemand:
    """The records of one replay, and what the user should know about them."""

    name: str
    visits: list[ReplayVisit]  # in order of arrival, and never empty
    zone: tzinfo | None = None
    left_out: LeftOutRows = field(default_factory=LeftOutRows)
    notes: list[str] = field(default_factory=list)
    numbered: str = "row"  # what the numbers in `left_out` stand for

    @property
    def remarks(self) -> list[str]:
        """A line for each reason that records were left out, and then the notes."""
        return [*self.left_out.lines(self.numbered), *self.notes]

    @cached_property
    def wanted_wh(self) -> float:
        """The energy that all cars want."""
        return sum(visit.energy_wh for visit in self.visits)

    @cached_property
    def states_needs(self) -> bool:
        """Whether any driver stated an energy."""
        return any(visit.requested_wh is not None for visit in self.visits)

    def time(self, step: int) -> datetime:
        """Return the start of a step in site time. With no zone, it has the offset of the latest arrival."""
        latest = self.visits[max(bisect.bisect(self._first_steps, step) - 1, 0)]
        return datetime.fromtimestamp(step * STEP_SECONDS, self.zone or latest.arrival.tzinfo)

    def with_true_needs(self) -> Self:
        """Return a copy in which every driver stated their true energy and departure."""
        visits = [replace(v, requested_wh=v.energy_wh, requested_departure=v.departure) for v in self.visits]
        note = "Every driver is taken to have stated, on arrival, their true energy and departure"
        return replace(self, visits=visits, notes=[*self.notes, note])

    @cached_property
    def _first_steps(self) -> list[int]:
        return [visit.first_step for visit in self.visits]


def from_file(path: Path, hints: FileHints, provider_zone: AskForZone = lambda: None) -> ReplayDemand:
    """Read the records in a file."""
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
    if not (usable := _usable(visits, records.left_out)):
        raise BadFile("replay-no-rows", file=path.name, reasons=records.left_out.lines())
    notes = records.notes
    if not any(visit.driver for visit in usable):
        notes.append("No record names a driver, so nobody's habits are known; --column user_id=HEADING names a column")
    if not records.zone and not any(visit.arrival.utcoffset() for visit in usable):
        notes.append("Times of day are in UTC; if the site's clock differs, give --timezone")
    return ReplayDemand(path.name, usable, records.zone, records.left_out, notes)


def from_history(site: Mapping[str, Any], sessions: list[Mapping[str, Any]]) -> ReplayDemand:
    """Make records of a site's charging sessions. The site and the sessions are as the admin API gives them."""
    name, zone, left_out, visits = site["name"], time_zone(site["timezone"]), LeftOutRows(), {}
    if len(sessions) > MAX_RECORDS:
        raise BadFile("replay-too-many-sessions", site=name, max=MAX_RECORDS)
    for session in reversed(sessions):
        if not session["ended_at"]:
            left_out.add("still running", session["id"])
        elif session["flags"] or session.get("review") == "void":
            left_out.add("flagged or void", session["id"])
        else:
            times = (datetime.fromisoformat(session[end]).astimezone(zone) for end in ("started_at", "ended_at"))
            number, (arrival, departure) = session["id"], map(with_fixed_offset, times)
            visits[number] = ReplayVisit(str(number), session["driver"], arrival, departure, session["energy_wh"])
    if not (usable := _usable(visits, left_out)):
        reasons = left_out.lines("session")
        raise BadFile("replay-no-usable-sessions" if reasons else "replay-no-sessions", site=name, reasons=reasons)
    note = "History shows what cars got. Where the site's limit left them short, they wanted more than is replayed"
    wiring = "One fixed limit is replayed, with no circuits, weekly limits or priority"
    notes = [] if site["limit_amps"] is None else [note, wiring]
    return ReplayDemand(f"the site {name}", usable, zone, left_out, notes, "session")


def by_arrival(visits: Iterable[ReplayVisit]) -> list[ReplayVisit]:
    """Sort by arrival. Ties go by id, which tells nothing of the future, and not by the order of the rows."""
    return sorted(visits, key=lambda visit: (visit.arrival.timestamp(), visit.id))


def _usable(visits: Mapping[int, ReplayVisit], left_out: LeftOutRows) -> list[ReplayVisit]:
    """Return the visits that can be replayed, in order of arrival, and add the others to `left_out`."""
    usable = []
    for number, visit in visits.items():
        if visit.departure < visit.arrival:
            left_out.add("departure is before arrival", number)
        elif visit.departure - visit.arrival > timedelta(days=MAX_STAY_DAYS):
            left_out.add(f"stayed over {MAX_STAY_DAYS} days", number)
        elif visit.energy_wh <= 0:
            left_out.add("no energy", number)
        elif visit.end_step <= visit.first_step:
            left_out.add("not there for a whole 5-minute step", number)
        else:
            usable.append(visit)
    return by_arrival(usable)
