"""Planning for the cars that are on a site now, in whole amps and within every circuit."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from csms.power.model.circuits import CircuitPhase
from csms.power.model.time import SLOTS_PER_HOUR
from csms.power.planning.flatten import flatten
from csms.power.planning.problem import ChargingJob, Floats, Ints, Problem, load_planner
from csms.power.planning.rectangles import rectangles
from csms.power.planning.relaxation import solve_relaxed
from csms.power.planning.site_input import HORIZON_SLOTS, PlanInput, RemainingNeed, SitePlan
from csms.power.policies.types import UNRESTRICTED, ChargingPlan

_UNSTATED_SLOTS = 2 * SLOTS_PER_HOUR  # a guess at how long a car that states nothing will draw
_SURE_AMPS, _SURE_WATTS = 16, 3300  # nearly every car takes this current, which gives at least this power on one phase
_TRIAL_HOURS = 0.25
_TOLERANCE_AMPS = 2
_RECTANGLE_UNITS_PER_AMP = 1000  # that planner's steps are made for watts, and it takes only its levels anyway


def plan_site(policy: str, given: PlanInput) -> SitePlan:
    """Return a plan for each stated need. Where the needs do not fit a circuit, no car on it is held back."""
    needs = {need.car.key: need for need in given.needs}
    site = _SiteProblem(policy, given)
    is_often_full = given.usual_peak_amps == math.inf
    amps = site.schedule(None, 0 if is_often_full else int(given.usual_peak_amps))
    crowded = site.crowded_cars(amps, short={key for key in needs if amps[key].sum() < site.jobs[key].need})
    peak = math.inf if crowded & needs.keys() else float(np.max(sum(amps.values())))
    if is_often_full:
        crowded = {*needs}
    elif policy == "flatten" and not crowded:
        amps = site.use_spare_peak(amps, peak)
    plans = {key: _car_plan(needs[key], amps[key], given.into_slot_hours) for key in needs if key not in crowded}
    return SitePlan(dict.fromkeys(needs, UNRESTRICTED) | plans, peak)


class _SiteProblem:
    """A site's cars as jobs, in amps and amp-slots. A schedule here has each car's amps in each slot, by its key."""

    def __init__(self, policy: str, given: PlanInput) -> None:
        self._policy, self._given = policy, given
        self.jobs = {  # the other cars come first, as they have no choice
            car.key: ChargingJob(0, _UNSTATED_SLOTS, amps * _UNSTATED_SLOTS, (amps,), charging=True)
            for car, amps in given.others
        }
        self.jobs |= {need.car.key: _job(need, given.into_slot_hours) for need in given.needs}
        self._paths = {car.key: car.lines for car, _ in given.others}
        self._paths |= {need.car.key: need.car.lines for need in given.needs}
        self._slots = max(job.end for job in self.jobs.values())
        self._users: dict[CircuitPhase, list[int]] = defaultdict(list)
        for key, path in self._paths.items():
            for phase in path:
                self._users[phase].append(key)
        self._available = {
            phase: np.broadcast_to(given.available[phase], HORIZON_SLOTS)[: self._slots].clip(0).astype(np.int64)
            for phase in self._users
        }

    def schedule(self, price: Floats | None, allowed_peak: int) -> dict[int, Ints]:
        """Return a schedule for all cars.

        A planner knows one limit. So plan all together, and then plan again the cars of each phase that this overloads.
        """
        amps, settled = self._solve([*self.jobs], {}, price, allowed_peak), dict[int, Ints]()
        for phase, users in sorted(self._users.items(), key=lambda item: len(item[1])):
            free = [key for key in users if key not in settled]
            if free and self._left(phase, amps).min() < 0:
                settled |= self._solve(free, settled, price, allowed_peak)
                amps |= settled
        return amps

    def crowded_cars(self, amps: Mapping[int, Ints], short: set[int]) -> set[int]:
        """Return the cars that a schedule leaves short or has no current for, and those that compete with them."""
        keys = set(short)
        for phase, users in self._users.items():
            is_tight = sum(self.jobs[key].levels[-1] for key in users) > self._available[phase].min()
            if self._left(phase, amps).min() < 0 or (is_tight and not short.isdisjoint(users)):
                keys.update(users)
        return keys

    def use_spare_peak(self, flattest: dict[int, Ints], peak: float) -> dict[int, Ints]:
        """Use the peak that the site reaches anyway: to save money, or else to make room for later cars."""
        usual, prices = int(self._given.usual_peak_amps), self._given.prices
        if prices is None or len({*prices[: self._slots]}) == 1:
            return self._charge_sooner(flattest, usual) if usual > peak else flattest
        cheapest = self.schedule(np.array(prices[: self._slots]), max(usual, int(self._given.allowed_peak_amps)))
        short = {key for key, job in self.jobs.items() if cheapest[key].sum() < min(job.need, flattest[key].sum())}
        return flattest if self.crowded_cars(cheapest, short) else cheapest

    def _charge_sooner(self, amps: dict[int, Ints], peak: int) -> dict[int, Ints]:
        """Move each car's charge as early as its circuits and the peak allow."""
        left, spare = {phase: self._left(phase, amps) for phase in self._users}, peak - np.sum([*amps.values()], axis=0)
        for key, job in sorted(self.jobs.items(), key=lambda item: (not item[1].charging, item[1].end)):
            headroom = np.minimum.reduce([spare, *(left[phase] for phase in self._paths[key])]) + amps[key]
            sooner = np.minimum(headroom, job.levels[-1]) * (headroom >= job.levels[0])
            sooner[(sooner.cumsum() - sooner >= job.need) | (np.arange(self._slots) >= job.end)] = 0
            for rest in (spare, *(left[phase] for phase in self._paths[key])):
                rest += amps[key] - sooner
            amps[key] = sooner
        return amps

    def _left(self, phase: CircuitPhase, amps: Mapping[int, Ints]) -> Ints:
        return self._available[phase] - sum(amps[key] for key in self._users[phase] if key in amps)

    def _solve(self, keys: list[int], settled: Mapping[int, Ints], price: Floats | None, peak: int) -> dict[int, Ints]:
        """Plan some cars, within what the `settled` ones leave on the phases that all of these share."""
        planner = load_planner(self._policy)
        unit = _RECTANGLE_UNITS_PER_AMP if planner is rectangles else 1
        if planner is flatten and self._given.usual_peak_amps == math.inf:
            planner = solve_relaxed  # nobody will follow it, so it need not be rounded
        jobs = [self.jobs[key] for key in keys]
        cap = np.full(self._slots, sum(job.levels[-1] for job in jobs))
        for phase in set.intersection(*(set(self._paths[key]) for key in keys)):
            cap = np.minimum(cap, self._left(phase, settled))
        jobs = [job._replace(need=job.need * unit, levels=tuple(amps * unit for amps in job.levels)) for job in jobs]
        rows = planner(Problem(jobs, cap.clip(0) * unit, price, peak * unit, _TOLERANCE_AMPS * unit))
        return dict(zip(keys, rows // unit, strict=True))


def _job(need: RemainingNeed, into_slot_hours: float) -> ChargingJob:
    """Return a need as a job, with a low highest level if that is enough.

    A car that is planned late and high, and then cannot take that much, has no time left.
    """
    car, min_amps = need.car, need.car.min_amps
    slots = min(HORIZON_SLOTS, max(1, math.floor((need.hours + into_slot_hours) * SLOTS_PER_HOUR + 1e-6)))
    amp_slots = max(1, math.ceil(need.amp_hours * SLOTS_PER_HOUR - 1e-6))
    max_amps = min(car.max_amps, max(min_amps, _SURE_AMPS, car.max_amps // 2, -(-amp_slots // slots)))
    levels = tuple(sorted({min_amps, (min_amps + max_amps) // 2, max_amps}))
    return ChargingJob(0, slots, min(amp_slots, max_amps * slots), levels, need.is_charging)


def _car_plan(need: RemainingNeed, amps: Ints, into_slot_hours: float) -> ChargingPlan:
    """Return one car's part of a schedule. A car whose speed is not yet known may get an early trial."""
    car, slots = need.car, np.flatnonzero(amps)
    if need.amp_hours >= car.max_amps * need.hours:
        return UNRESTRICTED
    amps = amps[: slots[-1] + 1].copy()
    # It may be slower than its charger, so try it while that could still be made good.
    slow_hours = _TRIAL_HOURS + need.amp_hours * car.watts_per_amp / _SURE_WATTS
    latest = max(0, int((need.hours - slow_hours) * SLOTS_PER_HOUR))
    if is_trial := bool(not need.is_measured and latest < slots[0]):
        amps[latest : slots[0]] = car.min_amps
    return ChargingPlan(car.stayed_hours - into_slot_hours, tuple(amps.tolist()), is_trial)
