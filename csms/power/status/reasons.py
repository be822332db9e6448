"""Why each car has its present limit, in words for the operator."""

import math
from collections import defaultdict
from datetime import datetime, timedelta, tzinfo
from typing import Literal, NamedTuple

from csms.power.control.engine import ControlEngine
from csms.power.control.targets import Targets
from csms.power.evse.limit_range import held_amps, least_amps, most_amps
from csms.power.evse.state import EvseState
from csms.power.model.circuits import CircuitConfig, CircuitPhase
from csms.power.model.schedule import amps_at
from csms.power.model.time import Moment
from csms.power.policies import Car
from csms.power.policies.planned import is_held, planned_amps

Standing = Literal["charging", "queued", "preempted", "finished"]

WAITS_FOR_FEEDER = "waits for its feeder to let it start"


class Reason(NamedTuple):
    text: str
    standing: Standing | None = None  # None where it is not ours to say
    gives_way_to: EvseState | None = None


_Stay = tuple[int, int | None]  # an EVSE, and its charging session


def _stay(outlet: EvseState) -> _Stay:
    return outlet.facts.id, session.id if (session := outlet.facts.session) else None


def name_of(outlet: EvseState) -> str:
    facts = outlet.facts
    return facts.charger.name if facts.number == 1 else f"{facts.charger.name} connector {facts.number}"


def trouble_with(outlet: EvseState, now: Moment) -> str | None:
    """Why it cannot be steered. It completes "the charger ..."."""
    facts = outlet.facts
    if facts.charger.control == "none":
        return "cannot be controlled"
    if outlet.test_limit is not None:
        return "is being tested"
    if facts.charger.retiring and not facts.charger.online:
        return "is retired"
    if not facts.charger.online:
        return "is offline" if outlet.charger.habits.keeps_profiles else "is offline and forgets its limits"
    if facts.session and facts.session.unrestrained:
        return "has switched on its own priority charging"
    if outlet.is_unbridled(now):
        return "draws more than its limit" if outlet.overdraw_amps else "has ignored its limits"
    for _, limit in outlet.limits():
        if not limit.responds(now):
            return limit.cause or "does not answer"
    return None


class Reasons:
    def __init__(self, steering: ControlEngine) -> None:
        self._steering = steering
        self._latest: dict[_Stay, Reason] = {}
        self.usual_amps: dict[int, float] = {}  # by charging session: its share before it gave way
        self._gave_way_at: dict[int, datetime] = {}
        self._emergencies: dict[CircuitPhase, list[EvseState]] = {}
        self._stuck: dict[CircuitPhase, list[EvseState]] = {}
        self._rooms: dict[CircuitPhase, str] = {}
        self._worst: dict[tuple[CircuitPhase, ...], str] = {}

    def update(self, now: Moment) -> None:
        shares = self._steering.shares
        outlets = [outlet for outlet in self._steering.outlets.values() if outlet.facts.charger.powered]
        assert shares
        self._emergencies, self._stuck, self._rooms, self._worst = defaultdict(list), defaultdict(list), {}, {}
        for outlet in outlets:
            amps = amps_at(outlet.load.on_used, now.at)
            serves = outlet.is_emergency and shares.amps.get(outlet.facts.id, amps)
            if serves or (amps > held_amps(outlet) and not shares.steers(outlet.facts.id)):
                for line in outlet.load.used_lines:
                    (self._emergencies if serves else self._stuck)[line].append(outlet)
        self._latest = {_stay(outlet): self._reason(outlet, shares, now) for outlet in outlets}
        sessions = {o.facts.session.id: o for o in outlets if o.facts.session}
        giving_way = {key for key, outlet in sessions.items() if self._latest[_stay(outlet)].gives_way_to}
        self._gave_way_at = {key: at for key, at in self._gave_way_at.items() if key in giving_way}
        self.usual_amps = {
            key: self.usual_amps.get(key, math.inf)
            if key in giving_way or not shares.steers(outlet.facts.id)
            else outlet.share
            for key, outlet in sessions.items()
        }

    def of(self, outlet: EvseState) -> Reason | None:
        """As of the latest step. None if it is switched off, or if its car has come or gone since."""
        return self._latest.get(_stay(outlet))

    def for_its_limit(self, outlet: EvseState, now: Moment) -> str:
        """A reason explains its share, which it may not have yet."""
        if amps_at(outlet.steered.ceiling(now), now.at) < outlet.share and outlet.steerable(now):
            return f"it rises to {outlet.share:g} A in a moment, once others have come down"
        return reason.text if (reason := self.of(outlet)) else "it has only just been seen"

    def _reason(self, outlet: EvseState, shares: Targets, now: Moment) -> Reason:
        facts, session, appetite = outlet.facts, outlet.facts.session, outlet.appetite
        if not shares.steers(facts.id) and (trouble := trouble_with(outlet, now)):
            return Reason(f"the charger {trouble}")
        if session is None:
            return Reason("held for an emergency vehicle" if facts.guaranteed_amps or facts.is_bay else "no car")
        if facts.tripped:
            return Reason("a ground fault; the outlet is off until the car is unplugged")
        if not session.allowed:
            return Reason("no accepted token")
        if facts.id not in shares.cars:
            return Reason(WAITS_FOR_FEEDER, "queued")
        if appetite.asleep:
            return Reason("the car has not begun again since it was paused")
        if appetite.idle and not (appetite.has_drawn or session.energy_wh):
            return Reason(
                "the car has not begun to charge: it is full or waits for its timer, or the charger holds back"
            )
        if appetite.idle:
            return Reason("the car takes nothing, and seems to be full", "finished" if session.energy_wh else None)
        if facts.id in shares.probes:
            return Reason("turned down for a moment, to find out whether the building's meter sees it", "charging")
        if is_held(car := shares.cars[facts.id]) and outlet.share >= planned_amps(car):
            return Reason(*in_words(car, now.at, self._steering.site.zone))
        if outlet.share >= most_amps(outlet):
            return Reason("the charger's rating", "charging")
        if outlet.share >= appetite.enough_amps:
            return Reason(f"the car takes only {appetite.uses_amps:.0f} A", "charging")
        return self._shortage(outlet, shares, now)

    def _shortage(self, outlet: EvseState, shares: Targets, now: Moment) -> Reason:
        session, left = outlet.facts.session, shares.left.left
        assert session
        standing: Standing = "charging" if outlet.share else "queued"
        lacking = 1 if outlet.share else least_amps(outlet, now)
        tight = sorted((line for line in outlet.load.used_lines if left[line] < lacking), key=shares.limits.__getitem__)
        if not tight:
            if outlet.facts.id in shares.timeless_caps:
                return Reason(
                    "the charger cannot lower itself on time, so it gets what is safe with no server", standing
                )
            return Reason("the site's plan spreads its charging", standing)
        above = [other for line in tight for other in self._emergencies[line] if other.level < outlet.level]
        if above and outlet.share < self.usual_amps.get(session.id, math.inf):
            # The latest to arrive, so that the log has each emergency vehicle that took something.
            cause = max(above, key=lambda other: other.facts.session.id if other.facts.session else 0)
            since = self._gave_way_at.setdefault(session.id, session.gave_way_at or now.at)
            what = (
                f"{'turned down' if outlet.share else 'paused'} at {since.astimezone(self._steering.site.zone):%H:%M}"
            )
            return Reason(f"{what} for a level {cause.level} vehicle on {name_of(cause)}", "preempted", cause)
        if (lines := tuple(tight)) not in self._worst:
            self._worst[lines] = self.hoarder_on(lines, now)
        what = "its share of" if outlet.share else "waits for its turn at"
        if tight[0] not in self._rooms:
            self._rooms[tight[0]] = self._room_on(tight[0], now)
        return Reason(self._worst[lines] or f"{what} {self._rooms[tight[0]]}", standing)

    def hoarder_on(self, lines: tuple[CircuitPhase, ...], now: Moment) -> str:
        """Which charger, if any, cannot be lowered and holds more than the cars beside it get."""
        if not (stuck := [other for line in lines for other in self._stuck[line]]):
            return ""
        worst, shares = max(stuck, key=lambda other: amps_at(other.load.on_used, now.at)), self._steering.shares
        assert shares
        amps, on_them = amps_at(worst.load.on_used, now.at), set(lines)
        beside = (car for car in shares.cars.values() if not car.level and on_them & {*car.lines})
        if any(shares.amps.get(car.key, 0) >= amps for car in beside):
            return ""
        return f"{name_of(worst)} {trouble_with(worst, now) or 'has not come down'} and may still hold {amps:g} A"

    def _room_on(self, line: CircuitPhase, now: Moment) -> str:
        circuit: CircuitConfig = self._steering.circuits[line[0]]
        supply = self._steering.supply
        limit, building = supply.limit(circuit, line[1], now.at), supply.building(circuit, now.tick)[line[1] - 1]
        text = f"the {limit:g} A of {circuit.name}"
        if supply.is_stale(circuit, now.tick):
            return f"{text}, of which {building:g} A are kept for the building while its meter is silent"
        return f"{text}, of which {building:g} A are kept for the building" if building else text


def in_words(car: Car, now: datetime, zone: tzinfo) -> tuple[str, Literal["charging", "queued", "finished"]]:
    energy_wh, stay_hours = car.outlook.need
    assert car.course and energy_wh is not None and stay_hours is not None

    def time_of(hours: float) -> str:
        ahead = timedelta(hours=hours - car.stayed_hours, seconds=30)  # rounds to the minute
        return f"{(now + ahead).astimezone(zone):{'%a %H:%M' if ahead.days else '%H:%M'}}"

    kwh, amps = f"{round(energy_wh / 1000, 1):g} kWh", planned_amps(car)
    if car.energy_wh >= energy_wh:
        return f"it has the {kwh} that it asked for", "charging" if amps else "finished"
    aim = f"to have {kwh} by {time_of(stay_hours)}"
    if amps:
        return f"the site's plan spreads its charging, {aim}", "charging"
    return f"the site's plan starts it at {time_of(car.course.resumes_hours(car.stayed_hours))}, {aim}", "queued"
