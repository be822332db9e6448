"""Trying policies and limits on one demand, each pair once."""

from functools import cached_property

from csms.analysis.replay.demand import ReplayDemand
from csms.analysis.replay.model import Supply
from csms.analysis.replay.optimum import optimum_met
from csms.analysis.replay.scores import Score, score
from csms.analysis.replay.simulation import Run, Trace, simulate
from csms.analysis.reporting.progress import Progress
from csms.power.planning.tracker import Replanning
from csms.power.policies import POLICIES, Policy
from csms.power.policies.planned import PLANNED

EVERY_POLICY = (*POLICIES, *PLANNED)
# Where no driver states a need, these are `fair`.
FOR_STATED_NEEDS = ("deadline", *PLANNED)


def fresh_policy(name: str) -> Policy:
    return Replanning(name) if name in PLANNED else POLICIES[name]


class Trials:
    def __init__(self, demand: ReplayDemand, supply: Supply, progress: Progress) -> None:
        """Each trial has its own limit, so the supply's does not count."""
        self.demand, self._supply, self._progress = demand, supply, progress
        self.building_amps = supply.building_amps
        self._scores: dict[tuple[str, float], Score] = {}
        self._optima: dict[float, float] = {}

    def supply(self, limit_amps: float) -> Supply:
        return self._supply._replace(limit_amps=limit_amps)

    def run(self, policy: str, limit_amps: float, trace: Trace | None = None) -> Run:
        """Only its score is kept, since a run is large."""
        self._progress.begin(f"Replaying {policy} at {limit_amps:g} A", len(self.demand.visits))
        run = simulate(self.demand.visits, self.supply(limit_amps), fresh_policy(policy), trace, self._progress.advance)
        self._scores[policy, limit_amps] = score(policy, run)
        return run

    def score(self, policy: str, limit_amps: float) -> Score:
        if policy in FOR_STATED_NEEDS and not self.demand.states_needs:
            self._scores[policy, limit_amps] = self.score("fair", limit_amps)._replace(policy=policy)
        elif (policy, limit_amps) not in self._scores:
            self.run(policy, limit_amps)
        return self._scores[policy, limit_amps]

    def optimum(self, limit_amps: float) -> float:
        if limit_amps not in self._optima:
            self._progress.begin(f"Finding the optimum at {limit_amps:g} A")
            self._optima[limit_amps] = optimum_met(self.demand.visits, self.supply(limit_amps))
        return self._optima[limit_amps]

    def curve(self, policy: str | None) -> dict[float, float]:
        """Demand met at each limit that has been tried, in order. None stands for the optimum."""
        scores = {amps: one.demand_met for (name, amps), one in self._scores.items() if name == policy}
        return dict(sorted((scores if policy else self._optima).items()))

    @cached_property
    def unlimited(self) -> Run:
        """Every car charges as it comes."""
        visits = self.demand.visits
        self._progress.begin("Replaying with no limit", len(visits))
        supply = self.supply(self.building_amps + len(visits) * self._supply.max_amps)
        return simulate(visits, supply, POLICIES["fcfs"], on_arrival=self._progress.advance)

    @cached_property
    def unlimited_score(self) -> Score:
        return score("fcfs", self.unlimited)
