"""A plan for the cars that are on a site now, in whole amps and within every circuit."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from csms.power.model.circuits import CircuitPhase
from csms.power.model.time import SLOTS_PER_HOUR
from csms.power.planning.flatten import flatten
from csms.power.planning.problem import ChargingJob, Floats, Ints, Problem
from csms.power.planning.rectangles import rectangles
from csms.power.planning.relaxation import relaxed
from csms.power.planning.site_input import HORIZON_SLOTS, PlanInput, RemainingNeed, SitePlan
from csms.power.policies.types import UNRESTRICTED, ChargingPlan

# Nobody knows how long a car that states nothing will draw.
_UNSTATED_SLOTS = 2 * SLOTS_PER_HOUR
# Nearly every car takes this much, which on one phase gives at least this power.
_SURE_AMPS, _SURE_WATTS = 16, 3300
_TRIAL_HOURS = 0.25
_TOLERANCE_AMPS = 2
# Each planner, and its units to an amp. `rectangles` counts in thousands, and takes only its levels anyway.
_PLANNERS: dict[str, tuple[Callable[[Problem], Ints], int]] = {
    "flatten": (flatten, 1),
    "rectangles": (rectangles, 1000),
}


def plan_site(policy: str, situation: PlanInput) -> SitePlan:
    """Where the needs do not fit a circuit, no car on it is held back."""
    wants = {want.car.key: want for want in situation.wants}
    site = _SiteProblem(policy, situation)
    is_often_full = situation.usual_peak_amps == math.inf
    amps = site.schedule(None, 0 if is_often_full else int(situation.usual_peak_amps))
    crowded = site.crowded(amps, short={key for key in wants if amps[key].sum() < site.jobs[key].need})
    peak = math.inf if crowded & wants.keys() else float(np.max(sum(amps.values())))
    if is_often_full:
        crowded = {*wants}
    elif policy == "flatten" and not crowded:
        amps = site.improved(amps, peak)
    into = situation.into_slot_hours
    return SitePlan(
        {key: UNRESTRICTED if key in crowded else _course(wants[key], amps[key], into) for key in wants}, peak
    )


class _SiteProblem:
    def __init__(self, policy: str, situation: PlanInput) -> None:
        self._policy, self._situation = policy, situation
        self.jobs = {car.key: _fixed_job(amps) for car, amps in situation.others}  # first, as they have no choice
        self.jobs |= {want.car.key: _job(want, situation.into_slot_hours) for want in situation.wants}
        self._lines = {car.key: car.lines for car, _ in situation.others}
        self._lines |= {want.car.key: want.car.lines for want in situation.wants}
        self._slots = max(job.end for job in self.jobs.values())
        self._users: dict[CircuitPhase, list[int]] = defaultdict(list)
        for key, path in self._lines.items():
            for line in path:
                self._users[line].append(key)
        self._room = {
            line: np.broadcast_to(situation.room[line], HORIZON_SLOTS)[: self._slots].clip(0).astype(np.int64)
            for line in self._users
        }

    def schedule(self, price: Floats | None, allowed_peak: int) -> dict[int, Ints]:
        """A planner knows one limit. So plan all together, and then again the cars of each line that this overloads."""
        amps, settled = self._solved([*self.jobs], {}, price, allowed_peak), dict[int, Ints]()
        for line, users in sorted(self._users.items(), key=lambda item: len(item[1])):
            free = [key for key in users if key not in settled]
            if free and self._left(line, amps).min() < 0:
                settled |= self._solved(free, settled, price, allowed_peak)
                amps |= settled
        return amps

    def crowded(self, amps: Mapping[int, Ints], short: set[int]) -> set[int]:
        """The cars that a schedule leaves short or has no room for, and those that compete with them."""
        keys = set(short)
        for line, users in self._users.items():
            is_tight = sum(self.jobs[key].levels[-1] for key in users) > self._room[line].min()
            if self._left(line, amps).min() < 0 or (is_tight and not short.isdisjoint(users)):
                keys.update(users)
        return keys

    def improved(self, flattest: dict[int, Ints], peak: float) -> dict[int, Ints]:
        """A peak that the site reaches anyway is free. Use it to save money, or else to make room for later cars."""
        usual, prices = int(self._situation.usual_peak_amps), self._situation.prices
        if prices is None or len({*prices[: self._slots]}) == 1:
            return self._hastened(flattest, usual) if usual > peak else flattest
        cheapest = self.schedule(np.array(prices[: self._slots]), max(usual, int(self._situation.allowed_peak_amps)))
        short = {key for key, job in self.jobs.items() if cheapest[key].sum() < min(job.need, flattest[key].sum())}
        return flattest if self.crowded(cheapest, short) else cheapest

    def _hastened(self, amps: dict[int, Ints], peak: int) -> dict[int, Ints]:
        left, spare = {line: self._left(line, amps) for line in self._users}, peak - np.sum([*amps.values()], axis=0)
        for key, job in sorted(self.jobs.items(), key=lambda item: (not item[1].charging, item[1].end)):
            room = np.minimum.reduce([spare, *(left[line] for line in self._lines[key])]) + amps[key]
            sooner = np.minimum(room, job.levels[-1]) * (room >= job.levels[0])
            sooner[(sooner.cumsum() - sooner >= job.need) | (np.arange(self._slots) >= job.end)] = 0
            for rest in (spare, *(left[line] for line in self._lines[key])):
                rest += amps[key] - sooner
            amps[key] = sooner
        return amps

    def _left(self, line: CircuitPhase, amps: Mapping[int, Ints]) -> Ints:
        return self._room[line] - sum(amps[key] for key in self._users[line] if key in amps)

    def _solved(self, keys: list[int], settled: Mapping[int, Ints], price: Floats | None, peak: int) -> dict[int, Ints]:
        planner, unit = _PLANNERS[self._policy]
        if planner is flatten and self._situation.usual_peak_amps == math.inf:
            planner = relaxed  # nobody will follow it, so it need not be rounded
        jobs = [self.jobs[key] for key in keys]
        cap = np.full(self._slots, sum(job.levels[-1] for job in jobs))
        for line in set.intersection(*(set(self._lines[key]) for key in keys)):
            cap = np.minimum(cap, self._left(line, settled))
        jobs = [job._replace(need=job.need * unit, levels=tuple(amps * unit for amps in job.levels)) for job in jobs]
        rows = planner(Problem(jobs, cap.clip(0) * unit, price, peak * unit, _TOLERANCE_AMPS * unit))
        return dict(zip(keys, rows // unit, strict=True))


def _job(want: RemainingNeed, into_slot_hours: float) -> ChargingJob:
    """A car that is planned late and high, and then cannot take that much, has no time left. So stay low if we can."""
    car, least = want.car, want.car.min_amps
    slots = min(HORIZON_SLOTS, max(1, math.floor((want.hours + into_slot_hours) * SLOTS_PER_HOUR + 1e-6)))
    need = max(1, math.ceil(want.amp_hours * SLOTS_PER_HOUR - 1e-6))
    most = min(car.max_amps, max(least, _SURE_AMPS, car.max_amps // 2, -(-need // slots)))
    return ChargingJob(
        0, slots, min(need, most * slots), tuple(sorted({least, (least + most) // 2, most})), want.is_charging
    )


def _fixed_job(amps: int) -> ChargingJob:
    return ChargingJob(0, _UNSTATED_SLOTS, amps * _UNSTATED_SLOTS, (amps,), charging=True)


def _course(want: RemainingNeed, amps: Ints, into_slot_hours: float) -> ChargingPlan:
    car, slots = want.car, np.flatnonzero(amps)
    if want.amp_hours >= car.max_amps * want.hours:
        return UNRESTRICTED
    amps = amps[: slots[-1] + 1].copy()
    # It may be slower than its charger, so try it while that could still be made good.
    slow_hours = _TRIAL_HOURS + want.amp_hours * car.watts_per_amp / _SURE_WATTS
    latest = max(0, int((want.hours - slow_hours) * SLOTS_PER_HOUR))
    if is_trial := bool(not want.is_measured and latest < slots[0]):
        amps[latest : slots[0]] = car.min_amps
    return ChargingPlan(car.stayed_hours - into_slot_hours, tuple(amps.tolist()), is_trial)
