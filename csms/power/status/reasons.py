"""Why each car has its present limit, in words for the operator."""

import math
from collections import defaultdict
from datetime import datetime, timedelta, tzinfo
from typing import Literal, NamedTuple

from csms.power.control.engine import ControlEngine
from csms.power.control.targets import Targets
from csms.power.evse.limit_range import max_usable_amps, min_usable_amps, reserved_amps
from csms.power.evse.state import EvseState
from csms.power.model.circuits import CircuitPhase
from csms.power.model.schedule import amps_at
from csms.power.model.time import Moment
from csms.power.policies.planned import is_held_by_plan, planned_amps
from csms.power.policies.types import Car

Standing = Literal["charging", "queued", "preempted", "finished"]

WAITS_FOR_FEEDER = "waits for its feeder to let it start"


class Reason(NamedTuple):
    text: str
    standing: Standing | None = None  # None where it is not ours to say
    gives_way_to: EvseState | None = None


_Stay = tuple[int, int | None]  # an EVSE, and its charging session


def _stay(evse: EvseState) -> _Stay:
    return evse.id, session.id if (session := evse.session) else None


def name_of(evse: EvseState) -> str:
    config = evse.config
    return config.charger.name if config.number == 1 else f"{config.charger.name} connector {config.number}"


def trouble_with(evse: EvseState, now: Moment) -> str | None:
    """Why it cannot be steered. It completes "the charger ..."."""
    config = evse.config
    if config.charger.control == "none":
        return "cannot be controlled"
    if evse.test_limit is not None:
        return "is being tested"
    if config.charger.retiring and not config.charger.online:
        return "is retired"
    if not config.charger.online:
        return "is offline" if evse.charger.capabilities.keeps_profiles else "is offline and forgets its limits"
    if config.session and config.session.local_priority_active:
        return "has switched on its own priority charging"
    if evse.ignores_limits(now):
        return "draws more than its limit" if evse.overdraw_amps else "has ignored its limits"
    for _, limit in evse.profiles():
        if not limit.responds(now):
            return str(limit.failure_reason) or "does not answer"
    return None


class Reasons:
    def __init__(self, engine: ControlEngine) -> None:
        self._engine = engine
        self._latest: dict[_Stay, Reason] = {}
        self.usual_amps: dict[int, float] = {}  # by charging session: its share before it gave way
        self._gave_way_at: dict[int, datetime] = {}
        self._emergencies: dict[CircuitPhase, list[EvseState]] = {}
        self._stuck: dict[CircuitPhase, list[EvseState]] = {}
        self._rooms: dict[CircuitPhase, str] = {}
        self._worst: dict[tuple[CircuitPhase, ...], str] = {}

    def update(self, now: Moment) -> None:
        targets = self._engine.targets
        evses = [evse for evse in self._engine.evses.values() if evse.config.charger.powered]
        assert targets
        self._emergencies, self._stuck, self._rooms, self._worst = defaultdict(list), defaultdict(list), {}, {}
        for evse in evses:
            amps = amps_at(evse.load.on_used, now.at)
            serves = evse.is_emergency and targets.amps.get(evse.id, amps)
            if serves or (amps > reserved_amps(evse) and evse.id not in targets.problem.evses):
                for line in evse.load.used_lines:
                    (self._emergencies if serves else self._stuck)[line].append(evse)
        self._latest = {_stay(evse): self._reason(evse, targets, now) for evse in evses}
        sessions = {e.session.id: e for e in evses if e.session}
        giving_way = {key for key, evse in sessions.items() if self._latest[_stay(evse)].gives_way_to}
        self._gave_way_at = {key: at for key, at in self._gave_way_at.items() if key in giving_way}
        self.usual_amps = {
            key: self.usual_amps.get(key, math.inf)
            if key in giving_way or evse.id not in targets.problem.evses
            else evse.target_amps
            for key, evse in sessions.items()
        }

    def of(self, evse: EvseState) -> Reason | None:
        """As of the latest step. None if it is switched off, or if its car has come or gone since."""
        return self._latest.get(_stay(evse))

    def for_its_limit(self, evse: EvseState, now: Moment) -> str:
        """A reason explains its share, which it may not have yet."""
        if amps_at(evse.active_profile.max_limit(now), now.at) < evse.target_amps and evse.is_controllable(now):
            return f"it rises to {evse.target_amps:g} A in a moment, once others have come down"
        return reason.text if (reason := self.of(evse)) else "it has only just been seen"

    def _reason(self, evse: EvseState, targets: Targets, now: Moment) -> Reason:
        config, session, demand = evse.config, evse.session, evse.demand
        if config.id not in targets.problem.evses and (trouble := trouble_with(evse, now)):
            return Reason(f"the charger {trouble}")
        if session is None:
            return Reason("held for an emergency vehicle" if config.guaranteed_amps or config.is_bay else "no car")
        if config.tripped:
            return Reason("a ground fault; the outlet is off until the car is unplugged")
        if not session.allowed:
            return Reason("no accepted token")
        if config.id not in targets.problem.cars:
            return Reason(WAITS_FOR_FEEDER, "queued")
        if demand.asleep:
            return Reason("the car has not begun again since it was paused")
        if demand.idle and not (demand.has_drawn or session.energy_wh):
            return Reason(
                "the car has not begun to charge: it is full or waits for its timer, or the charger holds back"
            )
        if demand.idle:
            return Reason("the car takes nothing, and seems to be full", "finished" if session.energy_wh else None)
        if config.id in targets.probes:
            return Reason("turned down for a moment, to find out whether the building's meter sees it", "charging")
        if is_held_by_plan(car := targets.problem.cars[config.id]) and evse.target_amps >= planned_amps(car):
            return Reason(*in_words(car, now.at, self._engine.site.zone))
        if evse.target_amps >= max_usable_amps(evse):
            return Reason("the charger's rating", "charging")
        if evse.target_amps >= demand.enough_amps:
            return Reason(f"the car takes only {demand.used_amps:.0f} A", "charging")
        return self._shortage(evse, targets, now)

    def _shortage(self, evse: EvseState, targets: Targets, now: Moment) -> Reason:
        session, left = evse.session, targets.available.left
        assert session
        standing: Standing = "charging" if evse.target_amps else "queued"
        lacking = 1 if evse.target_amps else min_usable_amps(evse, now)
        tight = sorted(
            (line for line in evse.load.used_lines if left[line] < lacking), key=targets.problem.limits.__getitem__
        )
        if not tight:
            if evse.id in targets.single_period_caps:
                return Reason(
                    "the charger cannot lower itself on time, so it gets what is safe with no server", standing
                )
            return Reason("the site's plan spreads its charging", standing)
        above = [other for line in tight for other in self._emergencies[line] if other.level < evse.level]
        if above and evse.target_amps < self.usual_amps.get(session.id, math.inf):
            # The latest to arrive, so that the log has each emergency vehicle that took something.
            cause = max(above, key=lambda other: other.session.id if other.session else 0)
            since = self._gave_way_at.setdefault(session.id, session.gave_way_at or now.at)
            what = (
                f"{'turned down' if evse.target_amps else 'paused'} at {since.astimezone(self._engine.site.zone):%H:%M}"
            )
            return Reason(f"{what} for a level {cause.level} vehicle on {name_of(cause)}", "preempted", cause)
        if (lines := tuple(tight)) not in self._worst:
            self._worst[lines] = self.blocking_evse(lines, now)
        what = "its share of" if evse.target_amps else "waits for its turn at"
        if tight[0] not in self._rooms:
            self._rooms[tight[0]] = self._room_on(tight[0], now)
        return Reason(self._worst[lines] or f"{what} {self._rooms[tight[0]]}", standing)

    def blocking_evse(self, lines: tuple[CircuitPhase, ...], now: Moment) -> str:
        """Which charger, if any, cannot be lowered and holds more than the cars beside it get."""
        if not (stuck := [other for line in lines for other in self._stuck[line]]):
            return ""
        worst, targets = max(stuck, key=lambda other: amps_at(other.load.on_used, now.at)), self._engine.targets
        assert targets
        amps, on_them = amps_at(worst.load.on_used, now.at), set(lines)
        beside = (car for car in targets.problem.cars.values() if not car.level and on_them & {*car.lines})
        if any(targets.amps.get(car.key, 0) >= amps for car in beside):
            return ""
        return f"{name_of(worst)} {trouble_with(worst, now) or 'has not come down'} and may still hold {amps:g} A"

    def _room_on(self, line: CircuitPhase, now: Moment) -> str:
        circuit_id, phase = line
        circuit, tracker = self._engine.circuits[circuit_id], self._engine.capacity
        limit, building = tracker.limit(circuit, phase, now.at), tracker.building(circuit, now.monotonic)[phase - 1]
        text = f"the {limit:g} A of {circuit.name}"
        if tracker.is_stale(circuit, now.monotonic):
            return f"{text}, of which {building:g} A are kept for the building while its meter is silent"
        return f"{text}, of which {building:g} A are kept for the building" if building else text


def in_words(car: Car, now: datetime, zone: tzinfo) -> tuple[str, Literal["charging", "queued", "finished"]]:
    energy_wh, stay_hours = car.forecast.need
    assert car.plan and energy_wh is not None and stay_hours is not None

    def time_of(hours: float) -> str:
        ahead = timedelta(hours=hours - car.stayed_hours, seconds=30)  # rounds to the minute
        return f"{(now + ahead).astimezone(zone):{'%a %H:%M' if ahead.days else '%H:%M'}}"

    kwh, amps = f"{round(energy_wh / 1000, 1):g} kWh", planned_amps(car)
    if car.energy_wh >= energy_wh:
        return f"it has the {kwh} that it asked for", "charging" if amps else "finished"
    aim = f"to have {kwh} by {time_of(stay_hours)}"
    if amps:
        return f"the site's plan spreads its charging, {aim}", "charging"
    return f"the site's plan starts it at {time_of(car.plan.next_start_hours(car.stayed_hours))}, {aim}", "queued"
