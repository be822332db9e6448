"""Tracking a live site's plan: each car's part of it, its progress, and when to plan again. It does no I/O."""

import math
from collections import deque
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace

from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.planning.request import MAX_CARS
from csms.power.planning.site_input import PlanInput, RemainingNeed, SitePlan
from csms.power.policies.allocate import allocate
from csms.power.policies.planned import follow_plan
from csms.power.policies.types import UNRESTRICTED, Car, ChargingPlan, SharingLimits, finish_hours

_REVIEW_HOURS = 0.25 - 1e-6
_SUPPLY_CHANGE = 0.1  # a building's load moves all the time, and less than this is not worth a plan
_LAG_AMP_HOURS = 1.0  # a car that is further behind its plan is planned again
_MEASURED_AMP_HOURS = 1.0  # after this much on offer, a car's energy shows how much of it the car takes
_MIN_SHARE_OF_OFFER = 0.25
_NEWCOMER_HOURS = 0.08  # the current that a new car gets while it waits for a plan does not bind that plan
_OFTEN, _LATEST_ARRIVALS = 10, 100  # the usual peak is one that so many of the latest arrivals needed


class _CarProgress:
    """One car's plan, and how much of its offer it takes. It may use one phase of three, or stay under its limit."""

    def __init__(self, car: Car) -> None:
        self.forecast, self.planned_hours = car.forecast, -math.inf
        self.plan: ChargingPlan | None = None
        self._hours, self._first_wh, self._read_wh = car.stayed_hours, car.energy_wh, car.energy_wh
        self._offered = self._offered_when_read = 0.0  # amp-hours

    def update(self, car: Car) -> None:
        self._offered += car.amps * max(0.0, car.stayed_hours - self._hours)
        self._hours = car.stayed_hours
        if car.energy_wh != self._read_wh:
            self._read_wh, self._offered_when_read = car.energy_wh, self._offered

    def remaining_need(self, car: Car) -> RemainingNeed | None:
        """Return what is left to plan for, or None if the need is met or its time is up."""
        energy_wh, stay_hours = car.forecast.need
        if energy_wh is None or stay_hours is None or car.energy_wh >= energy_wh or car.max_amps < car.min_amps:
            return None
        if (hours := finish_hours(stay_hours) - car.stayed_hours) <= 0:
            return None
        watts_per_amp, is_measured = car.watts_per_amp, self._offered_when_read >= _MEASURED_AMP_HOURS
        if is_measured:
            measured = (self._read_wh - self._first_wh) / self._offered_when_read
            watts_per_amp = min(watts_per_amp, max(measured, _MIN_SHARE_OF_OFFER * watts_per_amp))
        unread = self._offered - self._offered_when_read
        amp_hours = max(0.0, (energy_wh - car.energy_wh) / watts_per_amp - unread)
        is_newcomer = self.plan is None and car.stayed_hours < _NEWCOMER_HOURS
        return RemainingNeed(car, amp_hours, hours, is_measured, bool(car.amps) and not is_newcomer)


class PlanTracker:
    """One site's plan between allocations. Its owner calls `input_if_due`, makes the plan, and passes it to `adopt`."""

    def __init__(self) -> None:
        self._progress: dict[int, _CarProgress] = {}
        self._planned_settings: object = None
        self._planned_cars: Set[object] = set()
        self._planned_amps: Mapping[CircuitPhase, float] = {}
        self._needed_amps = deque([0.0] * _LATEST_ARRIVALS, maxlen=_LATEST_ARRIVALS)

    def attach_plans(self, cars: Sequence[Car]) -> list[Car]:
        """Return the cars, each with its plan, and note their progress. Call it at every allocation.

        Until a car has been planned for, it gets the steady current that it needs.
        """
        known, self._progress, with_plans = self._progress, {}, []
        for car in cars:
            if car.level or None in car.forecast.need:
                with_plans.append(car)
                continue
            progress = known.get(car.key)
            if progress is None or progress.forecast is not car.forecast:  # another car, or another need
                progress = _CarProgress(car)
            self._progress[car.key] = progress
            progress.update(car)
            with_plans.append(replace(car, plan=progress.plan or _steady_plan(progress.remaining_need(car))))
        return with_plans

    def input_if_due(
        self, cars: Sequence[Car], amps: Mapping[CircuitPhase, float], settings: object = None
    ) -> PlanInput | None:
        """Return the input for a new plan, if one is due.

        `amps` is the current for cars on each circuit phase. `settings` is whatever else a plan depends on.
        """
        tracked = ((car, self._progress.get(car.key)) for car in cars)
        needs = [need for car, progress in tracked if progress and (need := progress.remaining_need(car))]
        if not needs or len(cars) > MAX_CARS:
            return None
        present = {(car.key, car.forecast, car.level) for car in cars}
        has_changed = settings != self._planned_settings or not present <= self._planned_cars
        if not (has_changed or self._supply_has_changed(amps) or self._is_outdated(needs, cars)):
            return None
        self._planned_settings, self._planned_cars, self._planned_amps = settings, present, dict(amps)
        steady = {need.car.key: replace(need.car, plan=_steady_plan(need)) for need in needs}
        shares = allocate([steady.get(car.key, car) for car in cars], AvailableCurrent(amps), follow_plan)
        others = [(car, shares[car.key]) for car in cars if shares[car.key] and car.key not in steady]
        return PlanInput(needs, others, amps, sorted(self._needed_amps)[-_OFTEN])

    def adopt(self, plan_input: PlanInput, plan: SitePlan) -> None:
        """Follow a new plan. Cars may have come and gone since its input was taken."""
        for car, *_ in plan_input.needs:
            if (progress := self._progress.get(car.key)) and progress.forecast is car.forecast:
                if progress.plan is None:
                    self._needed_amps.append(plan.needed_amps)
                progress.plan, progress.planned_hours = plan.plans[car.key], car.stayed_hours

    def _supply_has_changed(self, now: Mapping[CircuitPhase, float]) -> bool:
        before = self._planned_amps
        return any(abs(amps - before.get(phase, 0)) > _SUPPLY_CHANGE * max(amps, 10) for phase, amps in now.items())

    def _is_outdated(self, needs: Sequence[RemainingNeed], cars: Sequence[Car]) -> bool:
        """Return whether a plan needs review. One that goes well is left alone, since a new one may pause cars."""
        has_unplanned_cars = any(car.plan is None for car in cars)
        for car, amp_hours, _, is_measured, _ in needs:
            progress = self._progress[car.key]
            if progress.plan is None or (progress.plan.is_trial and is_measured):
                return True
            if car.stayed_hours >= progress.planned_hours + _REVIEW_HOURS and (
                has_unplanned_cars
                or progress.plan is UNRESTRICTED
                or amp_hours > progress.plan.amp_hours_after(car.stayed_hours) + _LAG_AMP_HOURS
            ):
                return True
        return False


class Replanning:
    """A planned policy that plans within the call, for a replay. Make a new one for each run."""

    def __init__(self, name: str) -> None:
        self._name, self._tracker = name, PlanTracker()

    def __call__(self, cars: Sequence[Car], limits: SharingLimits) -> dict[int, int]:
        from csms.power.planning.site_plan import plan_site  # scipy is slow to import

        with_plans = self._tracker.attach_plans(cars)
        if plan_input := self._tracker.input_if_due(with_plans, limits.available.left):
            self._tracker.adopt(plan_input, plan_site(self._name, plan_input))
            with_plans = self._tracker.attach_plans(cars)
        return follow_plan(with_plans, limits)


def _steady_plan(need: RemainingNeed | None) -> ChargingPlan:
    return ChargingPlan(0, (max(1, math.ceil(need.amp_hours / need.hours)),)) if need else UNRESTRICTED
