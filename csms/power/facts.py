"""What the database says about a site. The controller can rebuild everything from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

from csms.fleet.commands import Schedule
from csms.power.wiring import Circuit

Purpose = Literal["default", "transaction"]


@dataclass(frozen=True, slots=True)
class SessionFacts:
    id: int
    transaction_id: str
    allowed: bool
    level: int | None
    started_at: datetime
    energy_wh: float
    past_stays_hours: Sequence[float]
    unrestrained: bool = False  # the charger's own priority charging outranks our limits


@dataclass(frozen=True, slots=True)
class EvseFacts:
    id: int
    number: int
    charger_id: int
    charger: str
    circuit_id: int
    phases: tuple[int, ...]
    min_amps: float
    max_amps: float
    powered: bool  # not one that never connected, is retired or is declared off
    online: bool
    adopted: bool
    connections: int
    boots: int
    session: SessionFacts | None


@dataclass(frozen=True, slots=True)
class SiteFacts:
    policy: str
    voltage: float
    circuits: Sequence[Circuit]
    evses: Sequence[EvseFacts]
    past_stays_hours: Sequence[float]


class StoredLimit(NamedTuple):
    evse_id: int
    purpose: Purpose
    session_id: int | None
    boots: int
    bound: Schedule
    state: str
    reason: str | None
