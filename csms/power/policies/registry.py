"""The policies that a site can choose, by name.

To add a policy, write its file, import it here, and give it a line in `REGISTRY`. Then run `make manifest`.
The command line reads this file, so it must import neither numpy nor scipy, even through another.
"""

from typing import NamedTuple

from csms.power.policies.deadline import deadline
from csms.power.policies.equal import equal, round_robin
from csms.power.policies.fair import fair, fair_time
from csms.power.policies.fcfs import fcfs
from csms.power.policies.forecast import forecast
from csms.power.policies.types import Policy


class PolicyEntry(NamedTuple):
    """A policy that sites and `csms replay` offer. `csms plan` offers it too if it has a planner."""

    name: str
    description: str  # one line, for the report of a replay
    function: Policy | None = None  # with none, a site follows the planner's plan
    planner: str | None = None  # names a module of `csms.power.planning`, and the function in it
    for_stated_needs: bool = False  # it is the same as `fair` where no driver states a need


REGISTRY = (
    PolicyEntry("fcfs", "first come, first served", fcfs, planner="fcfs"),
    PolicyEntry("round-robin", "cars take equal turns", round_robin),
    PolicyEntry("equal", "every car gets the same current", equal),
    PolicyEntry("fair-time", "every car charges for the same part of its stay", fair_time),
    PolicyEntry("fair", "every car gets the same energy for each hour of its stay", fair),
    PolicyEntry("forecast", "cars that are likely to leave soon go first, judged from each driver's habits", forecast),
    PolicyEntry(
        "deadline",
        "drivers say what they need and by when, and the most pressed go first; the rest is as under fair",
        deadline,
        for_stated_needs=True,
    ),
    PolicyEntry("rectangles", "each stated need is planned as one unbroken charge", planner="rectangles"),
    PolicyEntry("flatten", "stated needs are planned for the lowest peak", planner="flatten"),
)

DEFAULT_POLICY = "fair"
DESCRIPTIONS = {entry.name: entry.description for entry in REGISTRY}
POLICIES = {entry.name: entry.function for entry in REGISTRY if entry.function}
PLANNERS = {entry.name: entry.planner for entry in REGISTRY if entry.planner}
EVERY_POLICY = tuple(DESCRIPTIONS)  # in the order of a report's rows
POLICY_CHOICES = tuple(dict.fromkeys((DEFAULT_POLICY, "equal", *EVERY_POLICY)))  # for --policy: the usual ones first
PLANNED = tuple(name for name in PLANNERS if name not in POLICIES)  # a site with one of these follows a plan
FOR_STATED_NEEDS = (*(entry.name for entry in REGISTRY if entry.for_stated_needs), *PLANNED)
