"""What the database says about a site. The controller can rebuild everything from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from typing import Any, Literal, NamedTuple

from csms.fleet.commands import Schedule
from csms.power.model.circuits import CircuitConfig
from csms.power.prediction.departure import NO_NEED, Need, PastStay

Purpose = Literal["default", "transaction"]

ORDINARY_LEVEL = 6


@dataclass(frozen=True, slots=True)
class SessionInfo:
    id: int
    transaction_id: str
    started_at: datetime
    allowed: bool = True
    level: int | None = None  # 1 to 5
    paid_level: int | None = None
    energy_wh: float = 0
    paused_hours: float = 0
    paused_at: datetime | None = None  # if it is paused now
    resumed_at: datetime | None = None  # after its latest pause
    history: Sequence[PastStay] = ()  # its driver's
    need: Need = NO_NEED
    need_stated_at: str | None = None  # by the car
    arrival_soc_percent: float | None = None
    local_priority_active: bool = False  # the charger's own priority charging outranks our limits
    gave_way_at: datetime | None = None
    held_by_feeder: bool = False


@dataclass(frozen=True, slots=True)
class ChargerConfig:
    id: int
    name: str
    powered: bool = True  # not one that never connected, is retired or is declared off
    online: bool = True
    profiles_cleared: bool = True
    connections: int = 1
    boots: int = 1
    control: Literal["current", "on-off", "none"] = "current"
    configured: Mapping[str, Any] = field(default_factory=dict)  # the operator's word on its habits
    detected: Mapping[str, Any] = field(default_factory=dict)
    reset_count: int = 0  # how often the operator has had us forget what we learnt
    has_wrong_clock: bool = False  # by the gateway's repairs
    offline_problem: str | None = None  # why it could not authorize with no server
    model_capabilities: Mapping[str, bool] = field(default_factory=dict)  # the habits that others like it have shown
    is_out_of_use: bool = False  # retired, or declared off
    retiring: bool = False  # it is given nothing, and counts with what it may still hold


@dataclass(frozen=True, slots=True)
class EvseConfig:
    id: int
    number: int
    charger: ChargerConfig
    circuit_id: int
    session: SessionInfo | None = None
    phases: tuple[int, ...] = (1, 2, 3)  # the supply's phase on each of its own
    phases_known: bool = False
    reports_supply_phases: bool = False
    is_dc: bool = False
    min_amps: float = 6
    max_amps: float = 32
    guaranteed_amps: float = 0
    is_bay: bool = False  # for emergency vehicles
    empty_session_id: int | None = None  # its latest charging session, if that ended at once with nothing delivered
    faulted: bool = False
    tripped: bool = False  # by a ground fault


@dataclass(frozen=True, slots=True)
class SiteConfig:
    name: str = ""
    circuits: Sequence[CircuitConfig] = ()
    evses: Sequence[EvseConfig] = ()
    policy: str = "equal"
    voltage: float = 230
    phases: int = 3
    zone: tzinfo = UTC
    turn_seconds: float = 15 * 60
    offline_sharing: bool = False
    allowed_peak_amps: float = 0
    history: Sequence[PastStay] = ()


class StoredLimit(NamedTuple):
    evse_id: int
    purpose: Purpose
    session_id: int | None
    boots: int
    bound: Schedule
    state: str
    phases: tuple[int, ...] | None = None  # those of its EVSE's own that the car has been seen to use
    horizon: datetime | None = None  # if it recurs
    # These two are only read.
    stored_at: datetime | None = None
    register: tuple[datetime, float] | None = None  # its charging session's latest
