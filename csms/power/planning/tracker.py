"""Keeping a site's plan: which course each car is on, and when to plan again. It does no I/O."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.planning.request import MAX_CARS
from csms.power.planning.site_input import PlanInput, RemainingNeed, SitePlan
from csms.power.policies.allocate import allocate
from csms.power.policies.planned import planned
from csms.power.policies.types import UNRESTRICTED, Car, ChargingPlan, SharingLimits, finish_hours

_REVIEW_HOURS = 0.25 - 1e-6
_ROOM_CHANGE = 0.1  # a building's load moves all the time, and less than this is not worth a plan
_LAG_AMP_HOURS = 1.0
_MEASURED_AMP_HOURS = 1.0
_MIN_YIELD = 0.25
_NEWCOMER_HOURS = 0.08  # the current that it gets while it waits for a plan does not bind that plan
# The usual peak is one that so many of the latest arrivals needed.
_OFTEN, _LATEST_ARRIVALS = 10, 100


class _Progress:
    """One car's course, and what it makes of its offer: it may use one phase of three, or stay under its limit."""

    def __init__(self, car: Car) -> None:
        self.outlook, self.planned_hours = car.outlook, -math.inf
        self.course: ChargingPlan | None = None
        self._hours, self._first_wh, self._read_wh = car.stayed_hours, car.energy_wh, car.energy_wh
        self._offered = self._offered_when_read = 0.0  # amp-hours

    def follow(self, car: Car) -> None:
        self._offered += car.amps * max(0.0, car.stayed_hours - self._hours)
        self._hours = car.stayed_hours
        if car.energy_wh != self._read_wh:
            self._read_wh, self._offered_when_read = car.energy_wh, self._offered

    def want(self, car: Car) -> RemainingNeed | None:
        energy_wh, stay_hours = car.outlook.need
        if energy_wh is None or stay_hours is None or car.energy_wh >= energy_wh or car.max_amps < car.min_amps:
            return None
        if (hours := finish_hours(stay_hours) - car.stayed_hours) <= 0:
            return None
        watts_per_amp, is_measured = car.watts_per_amp, self._offered_when_read >= _MEASURED_AMP_HOURS
        if is_measured:
            measured = (self._read_wh - self._first_wh) / self._offered_when_read
            watts_per_amp = min(watts_per_amp, max(measured, _MIN_YIELD * watts_per_amp))
        unread = self._offered - self._offered_when_read
        amp_hours = max(0.0, (energy_wh - car.energy_wh) / watts_per_amp - unread)
        is_newcomer = self.course is None and car.stayed_hours < _NEWCOMER_HOURS
        return RemainingNeed(car, amp_hours, hours, is_measured, bool(car.amps) and not is_newcomer)


class PlanTracker:
    def __init__(self) -> None:
        self._progress: dict[int, _Progress] = {}
        self._planned_terms: object = None
        self._planned_cars: set[object] = set()
        self._planned_room: Mapping[CircuitPhase, float] = {}
        self._needed_amps = deque([0.0] * _LATEST_ARRIVALS, maxlen=_LATEST_ARRIVALS)

    def given_to(self, cars: Sequence[Car]) -> list[Car]:
        """Call it at every allocation. Until a car has been planned for, it gets the steady current that it needs."""
        known, self._progress, steered = self._progress, {}, []
        for car in cars:
            if car.level or None in car.outlook.need:
                steered.append(car)
                continue
            progress = known.get(car.key)
            if progress is None or progress.outlook is not car.outlook:  # another car, or another need
                progress = _Progress(car)
            self._progress[car.key] = progress
            progress.follow(car)
            steered.append(replace(car, course=progress.course or _steady(progress.want(car))))
        return steered

    def due(self, cars: Sequence[Car], room: Mapping[CircuitPhase, float], terms: object = None) -> PlanInput | None:
        """What to plan from, if it is time to. `terms` is whatever else a plan depends on."""
        wants = [want for car in cars if car.key in self._progress and (want := self._progress[car.key].want(car))]
        if not wants or len(cars) > MAX_CARS:
            return None
        present = {(car.key, car.outlook, car.level) for car in cars}
        is_news = terms != self._planned_terms or not present <= self._planned_cars or self._room_has_changed(room)
        if not is_news and not self._is_outdated(wants, cars):
            return None
        self._planned_terms, self._planned_cars, self._planned_room = terms, {*present}, dict(room)
        steady = {want.car.key: replace(want.car, course=_steady(want)) for want in wants}
        shares = allocate([steady.get(car.key, car) for car in cars], AvailableCurrent(room), planned)
        others = [(car, shares[car.key]) for car in cars if shares[car.key] and car.key not in steady]
        return PlanInput(wants, others, room, sorted(self._needed_amps)[-_OFTEN])

    def adopt(self, situation: PlanInput, plan: SitePlan) -> None:
        """Cars may have come and gone since the situation was taken."""
        for car, *_ in situation.wants:
            if (progress := self._progress.get(car.key)) and progress.outlook is car.outlook:
                if progress.course is None:
                    self._needed_amps.append(plan.needed_amps)
                progress.course, progress.planned_hours = plan.courses[car.key], car.stayed_hours

    def _room_has_changed(self, room: Mapping[CircuitPhase, float]) -> bool:
        before = self._planned_room
        return any(abs(amps - before.get(line, 0)) > _ROOM_CHANGE * max(amps, 10) for line, amps in room.items())

    def _is_outdated(self, wants: Sequence[RemainingNeed], cars: Sequence[Car]) -> bool:
        """A plan that goes as it should is left alone, since a new one may pause other cars."""
        guessed = any(car.course is None for car in cars)
        for car, amp_hours, _, is_measured, _ in wants:
            progress = self._progress[car.key]
            if progress.course is None or (progress.course.is_trial and is_measured):
                return True
            if car.stayed_hours >= progress.planned_hours + _REVIEW_HOURS and (
                guessed
                or progress.course is UNRESTRICTED
                or amp_hours > progress.course.amp_hours_after(car.stayed_hours) + _LAG_AMP_HOURS
            ):
                return True
        return False


class Replanning:
    """A planned policy that plans as it is called, for a replay. Make a new one for each run."""

    def __init__(self, name: str) -> None:
        self._name, self._courses = name, PlanTracker()

    def __call__(self, cars: Sequence[Car], terms: SharingLimits) -> dict[int, int]:
        from csms.power.planning.site_plan import plan_site

        steered = self._courses.given_to(cars)
        if situation := self._courses.due(steered, terms.room.left):
            self._courses.adopt(situation, plan_site(self._name, situation))
            steered = self._courses.given_to(cars)
        return planned(steered, terms)


def _steady(want: RemainingNeed | None) -> ChargingPlan:
    return ChargingPlan(0, (max(1, math.ceil(want.amp_hours / want.hours)),)) if want else UNRESTRICTED
