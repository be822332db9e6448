"""The cars to plan for, from a file or from the paper's traffic."""

import math
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from csms.analysis.plan.sample import OPENING_HOUR, car_park
from csms.analysis.reporting.records.columns import ARRIVAL, DEPARTURE, ENERGY_KWH, SESSION_ID
from csms.analysis.reporting.records.reading import AskForZone, LeftOutRows, RecordRow, read_records, time_zone
from csms.common.errors import BadFile, BadValue, Invalid
from csms.power.model.time import SLOT_MINUTES
from csms.power.planning.request import MAX_KW, MIN_KW, PlanRequest, horizon
from csms.tabular.columns import Column, FileHints
from csms.tabular.numbers import read_number

SLOT = timedelta(minutes=SLOT_MINUTES)

_LEVELS = Column("levels_kw", "text", False, ("(charging|power)*levels?(in)?(kw)?", "(max|charging)*(power(kw)?|kw)"))
_MAX_LEVELS = 20
_SAMPLE_OPENS = datetime(2027, 3, 1, OPENING_HOUR, tzinfo=UTC)


@dataclass(frozen=True)
class Scenario:
    """The cars of one car park, and the time of its first slot."""

    name: str
    cars: dict[str, PlanRequest]  # by session id
    start: datetime  # of slot 0, in the zone in which times are shown
    changes_offset: bool = False  # so the file does not tell the local time of every slot
    left_out: LeftOutRows = field(default_factory=LeftOutRows)
    notes: list[str] = field(default_factory=list)

    @property
    def requests(self) -> list[PlanRequest]:
        """The cars' requests, in the order of `cars`."""
        return [*self.cars.values()]

    @property
    def slots(self) -> int:
        """The number of slots up to the last departure."""
        return horizon(self.requests)

    def time(self, slot: int) -> datetime:
        """Return the local time at which a slot starts."""
        return (self.start.astimezone(UTC) + slot * SLOT).astimezone(self.start.tzinfo)


def generate(cars: int, seed: int, hints: FileHints) -> Scenario:
    """Return a generated car park."""
    named = {f"car-{n:0{len(str(cars))}}": request for n, request in enumerate(car_park(cars, seed), start=1)}
    return Scenario("A generated car park", named, _SAMPLE_OPENS.replace(tzinfo=time_zone(hints.timezone) or UTC))


def read_scenario(path: Path, hints: FileHints, levels_kw: str | None, provider_zone: AskForZone) -> Scenario:
    """Read a car park from a file. `levels_kw` is for the cars that have none in the file."""
    try:
        usual = None if levels_kw is None else _levels(levels_kw)
    except ValueError as fault:
        raise Invalid("plan-bad-levels", reason=fault) from None
    columns = [SESSION_ID, ARRIVAL, DEPARTURE, ENERGY_KWH, _LEVELS]
    records, usable = read_records(path, columns, hints, provider_zone), list[tuple[RecordRow, tuple[float, ...]]]()
    if not usual and not any(row.values["levels_kw"] for row in records.rows):
        raise BadFile("plan-file-without-levels", file=path.name)
    for row in records.rows:
        try:
            if row.values["departure"] < row.values["arrival"]:
                records.left_out.add("departure is before arrival", row.number)
            elif levels := _levels(row.values["levels_kw"]) if row.values["levels_kw"] else usual:
                usable.append((row, levels))
            else:
                records.left_out.add("no levels_kw", row.number)
        except BadValue as fault:
            records.left_out.add(f"levels_kw {fault}", row.number)
    if not usable:
        raise BadFile("records-none-usable", file=path.name, reasons=records.left_out.lines())

    first = min(row.values["arrival"] for row, _ in usable)
    zero = math.ceil(_slot(first))
    cars = {row.values["session_id"]: _request(row, levels, zero) for row, levels in usable}
    try:
        horizon([*cars.values()])
    except Invalid as limit:
        last = max(row.values["departure"] for row, _ in usable)
        raise BadFile("plan-file-too-large", file=path.name, first=first, last=last, reason=limit) from None
    zone = records.zone
    offsets = {row.values[name].utcoffset() for row, _ in usable for name in ("arrival", "departure")}
    start = datetime.fromtimestamp(zero * SLOT.total_seconds(), zone or first.tzinfo)
    return Scenario(path.name, cars, start, not zone and len(offsets) > 1, records.left_out, records.notes)


def _slot(moment: datetime) -> float:
    return moment.timestamp() / SLOT.total_seconds()


def _request(row: RecordRow, levels: tuple[float, ...], zero: int) -> PlanRequest:
    """Return a row as a request. A car is there for whole slots only (equations 2 and 3 of the paper)."""
    arrival, departure = math.ceil(_slot(row.values["arrival"])), math.floor(_slot(row.values["departure"]))
    return PlanRequest(arrival - zero, departure - zero, row.values["energy_kwh"], levels)


def _levels(text: str) -> tuple[float, ...]:
    """Read a list of powers. A lone comma is a decimal mark, so 3,7|11 has two. A 0 says only that a car can wait."""
    parts = [part for part in re.split(r"(?i)(?:kw|[|;/\s\[\]]|,\s)+", text) if part]
    try:
        levels = tuple(kw for part in parts if (kw := float(read_number(part, "," if "," in part else "."))))
    except ValueError:
        raise BadValue("plan-levels-not-numbers") from None
    if not 1 <= len(levels) <= _MAX_LEVELS or not all(MIN_KW <= kw <= MAX_KW for kw in levels):
        raise BadValue("plan-levels-out-of-range", levels=_MAX_LEVELS, min=MIN_KW, max=MAX_KW)
    return levels
