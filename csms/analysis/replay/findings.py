"""All that one replay is asked, and all that it finds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from csms.analysis.replay.demand import ReplayDemand
from csms.analysis.replay.model import Limits, Supply
from csms.analysis.replay.scores import Score
from csms.analysis.replay.simulation import Trace
from csms.analysis.replay.sweep import Sweep, sweep
from csms.analysis.replay.trials import EVERY_POLICY, Trials
from csms.power.policies.planned import PLANNED

DEFAULT_POLICY = "fair"
MAX_PLANNED_UNASKED = 100  # records
_NOTICEABLE = 0.001  # of demand met; a smaller gain is no reason to change the policy


class Question(NamedTuple):
    limit_amps: float | None  # with none, the smallest that the sweep finds
    policies: Sequence[str] = ()  # with none, all
    limits: Limits | None = None
    target: float = 0.95
    usual_policy: str = DEFAULT_POLICY  # the one that the site has, or would have unless told


@dataclass(frozen=True)
class Findings:
    demand: ReplayDemand
    supply: Supply
    optimum_met: float
    scores: list[Score]
    usual: Score  # of the site's policy, or else the first that was asked for
    sweep: Sweep | None
    unlimited: Score | None  # it comes with a sweep
    skipped: list[str]  # policies that are too slow to replay unless they are named

    @property
    def best(self) -> Score:
        return _best(self.scores, self.usual)

    def as_json(self) -> dict[str, Any]:
        result = {
            "limit_amps": self.supply.limit_amps,
            "building_amps": self.supply.building_amps,
            "optimum_met": self.optimum_met,
            "policies": [one._asdict() for one in self.scores],
            "records": len(self.demand.visits),
            "wanted_kwh": round(self.demand.wanted_wh / 1000, 3),
            "left_out": self.demand.left_out.counts(),
            "skipped_policies": self.skipped,
            "notes": self.demand.notes,
        }
        if self.sweep and self.unlimited:
            result["sweep"] = {
                "target": self.sweep.target,
                "smallest_limit_amps": self.sweep.smallest,
                "optimum_smallest_limit_amps": self.sweep.optimum_smallest,
                "unlimited_met": self.unlimited.demand_met,
                "unlimited_peak_amps": self.unlimited.peak_amps,
                "limits": [
                    {"limit_amps": amps, "optimum_met": optimum, "policies": [one._asdict() for one in scores]}
                    for amps, optimum, scores in self.sweep.points
                ],
            }
        return result


def find(trials: Trials, question: Question, trace: Trace | None = None) -> Findings:
    """`trace` follows the first policy."""
    policies, limit = [*dict.fromkeys(question.policies or _affordable(trials.demand))], question.limit_amps
    usual = question.usual_policy if question.usual_policy in policies else policies[0]
    swept = None
    if limit is None:
        ours = "deadline" if trials.demand.states_needs else "forecast"
        swept = _sweep(trials, question, [usual, *(question.policies or [ours])])
        limit = min(filter(None, swept.smallest.values()), default=swept.points[-1].limit_amps)
    optimum = trials.optimum(limit)  # first, since it refuses what is too large
    if trace:
        trials.run(policies[0], limit, trace)
    scores = [trials.score(name, limit) for name in policies]
    usual_score = trials.score(usual, limit)
    if question.limit_amps is not None and question.limits:
        swept = _sweep(trials, question, [usual, *(question.policies or [_best(scores, usual_score).policy])])
    unlimited = swept and trials.unlimited_score
    skipped = [] if question.policies else [name for name in EVERY_POLICY if name not in policies]
    return Findings(trials.demand, trials.supply(limit), optimum, scores, usual_score, swept, unlimited, skipped)


def _affordable(demand: ReplayDemand) -> list[str]:
    """The planned policies solve a programme at every arrival, which is a hundred times the work of the others."""
    is_slow = demand.states_needs and len(demand.visits) > MAX_PLANNED_UNASKED
    return [name for name in EVERY_POLICY if not (is_slow and name in PLANNED)]


def _sweep(trials: Trials, question: Question, policies: list[str]) -> Sweep:
    return sweep(trials, [*dict.fromkeys(policies)], question.limits or Limits(), question.target, question.limit_amps)


def _best(scores: Sequence[Score], usual: Score) -> Score:
    best = max(scores, key=lambda one: one.demand_met)
    return best if best.demand_met > usual.demand_met + _NOTICEABLE else usual
