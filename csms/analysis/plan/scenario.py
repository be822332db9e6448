"""The cars to plan for, from a file or from the paper's traffic."""

import math
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from csms.analysis.plan import sample as traffic
from csms.analysis.reporting.records import (
    ARRIVAL,
    DEPARTURE,
    ENERGY_KWH,
    SESSION_ID,
    AskForZone,
    Column,
    Hints,
    LeftOut,
    RecordRow,
)
from csms.analysis.reporting.records.reading import read_records, time_zone
from csms.common.errors import BadFile, Invalid
from csms.power.model.time import SLOT_MINUTES
from csms.power.planning.problem import horizon
from csms.power.planning.request import MAX_KW, MIN_KW, PlanRequest
from csms.tabular.numbers import read_number

SLOT = timedelta(minutes=SLOT_MINUTES)

_LEVELS = Column("levels_kw", "text", False, ("(charging|power)*levels?(in)?(kw)?", "(max|charging)*(power(kw)?|kw)"))
_MAX_LEVELS = 20
_SAMPLE_OPENS = datetime(2027, 3, 1, traffic.OPENING_HOUR, tzinfo=UTC)


@dataclass(frozen=True)
class Scenario:
    name: str
    cars: dict[str, PlanRequest]  # by session id
    start: datetime  # of slot 0, in the zone in which times are shown
    changes_offset: bool = False  # so the file does not tell the local time of every slot
    left_out: LeftOut = field(default_factory=LeftOut)
    notes: list[str] = field(default_factory=list)

    @property
    def requests(self) -> list[PlanRequest]:
        return [*self.cars.values()]

    @property
    def slots(self) -> int:
        return horizon(self.requests)

    def time(self, slot: int) -> datetime:
        return (self.start.astimezone(UTC) + slot * SLOT).astimezone(self.start.tzinfo)


def sample(cars: int, seed: int, hints: Hints) -> Scenario:
    requests = traffic.car_park(cars, seed)
    named = {f"car-{n:0{len(str(cars))}}": request for n, request in enumerate(requests, start=1)}
    return Scenario("A generated car park", named, _SAMPLE_OPENS.replace(tzinfo=time_zone(hints.timezone) or UTC))


def read_park(path: Path, hints: Hints, levels_kw: str | None, provider_zone: AskForZone) -> Scenario:
    """`levels_kw` is for the cars that have none in the file."""
    try:
        usual = None if levels_kw is None else _levels(levels_kw)
    except ValueError as fault:
        raise Invalid(f"--levels-kw {fault}") from None
    columns = [SESSION_ID, ARRIVAL, DEPARTURE, ENERGY_KWH, _LEVELS]
    records, usable = read_records(path, columns, hints, provider_zone), list[tuple[RecordRow, tuple[float, ...]]]()
    if not usual and not any(row.values["levels_kw"] for row in records.rows):
        raise BadFile(f"{path.name} gives no levels_kw; add that column, or give every car's with --levels-kw '4|11'")
    for row in records.rows:
        try:
            usable.append((row, _levels_of(row, usual)))
        except ValueError as fault:
            records.left_out.add(str(fault), row.number)
    if not usable:
        raise BadFile(f"{path.name} has no row that can be used; {'; '.join(records.left_out.lines())}")

    first = min(row.values["arrival"] for row, _ in usable)
    zero = math.ceil(_slot(first))
    cars = {row.values["session_id"]: _request(row, levels, zero) for row, levels in usable}
    try:
        horizon([*cars.values()])
    except Invalid as limit:
        last = max(row.values["departure"] for row, _ in usable)
        raise BadFile(f"{path.name} runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}: {limit}; split it") from None
    zone = records.zone
    offsets = {row.values[name].utcoffset() for row, _ in usable for name in ("arrival", "departure")}
    start = datetime.fromtimestamp(zero * SLOT.total_seconds(), zone or first.tzinfo)
    return Scenario(path.name, cars, start, not zone and len(offsets) > 1, records.left_out, records.notes)


def _slot(moment: datetime) -> float:
    return moment.timestamp() / SLOT.total_seconds()


def _request(row: RecordRow, levels: tuple[float, ...], zero: int) -> PlanRequest:
    """Equations 2 and 3 of the paper: a car is there for whole slots only."""
    arrival, departure = math.ceil(_slot(row.values["arrival"])), math.floor(_slot(row.values["departure"]))
    return PlanRequest(arrival - zero, departure - zero, row.values["energy_kwh"], levels)


def _levels_of(row: RecordRow, usual: tuple[float, ...] | None) -> tuple[float, ...]:
    if row.values["departure"] < row.values["arrival"]:
        raise ValueError("departure is before arrival")
    try:
        if levels := _levels(row.values["levels_kw"]) if row.values["levels_kw"] else usual:
            return levels
    except ValueError as fault:
        raise ValueError(f"levels_kw {fault}") from None
    raise ValueError("no levels_kw")


def _levels(text: str) -> tuple[float, ...]:
    """A lone comma is a decimal mark, so 3,7|11 has two levels. A level of 0 says only that a car can wait."""
    parts = [part for part in re.split(r"(?i)(?:kw|[|;/\s\[\]]|,\s)+", text) if part]
    try:
        levels = tuple(kw for part in parts if (kw := float(read_number(part, "," if "," in part else "."))))
    except ValueError:
        raise ValueError("is not a list of numbers such as 2|16|48") from None
    if not 1 <= len(levels) <= _MAX_LEVELS or not all(MIN_KW <= kw <= MAX_KW for kw in levels):
        raise ValueError(f"is not 1 to {_MAX_LEVELS} levels, each from {MIN_KW} to {MAX_KW:,} kW")
    return levels
