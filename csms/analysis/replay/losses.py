"""Who lost out: what each driver, and each length of stay, would have got with no limit and did not."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from csms.analysis.replay.model import ReplayVisit
from csms.analysis.replay.simulation import Run

SHORT_WH = 500  # a smaller loss is a few kilometres, and does not count as leaving short

Group = TypeVar("Group")


@dataclass
class Loss:
    charges: int = 0
    left_short: int = 0
    wanted_wh: float = 0
    lost_wh: float = 0


def losses(run: Run, unlimited: Run, group_of: Callable[[ReplayVisit], Group]) -> dict[Group, Loss]:
    by_group: defaultdict[Group, Loss] = defaultdict(Loss)
    for charge, free in zip(run.charges, unlimited.charges, strict=True):
        loss, lost_wh = by_group[group_of(charge.visit)], max(0, free.energy_wh - charge.energy_wh)
        loss.charges += 1
        loss.left_short += lost_wh >= SHORT_WH
        loss.wanted_wh += charge.visit.energy_wh
        loss.lost_wh += lost_wh
    return dict(by_group)
