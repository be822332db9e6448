"""How well a policy did."""

from collections.abc import Sequence
from statistics import median_high
from typing import NamedTuple

import numpy as np

from csms.analysis.replay.model import STEP_HOURS, STEP_SECONDS, Supply
from csms.analysis.replay.simulation import Run, SimulatedCharge
from csms.power.policies.fairness_index import Served, alpha, beta


class Score(NamedTuple):
    """The fields are those of the JSON output."""

    policy: str
    demand_met: float
    p10_met: float
    alpha: float | None
    beta: float | None
    peak_amps: int
    pauses_per_charge: float
    longest_wait_minutes: int  # with no current, for a car that wants energy
    median_wait_minutes: int  # over the charges that waited at all, of the longest wait of each


def score(policy: str, run: Run, part: slice = slice(None)) -> Score:
    """`part` picks the records to judge. The peak is always the whole run's."""
    charges = run.charges[part]
    got, wanted = np.array([(charge.energy_wh, charge.visit.energy_wh) for charge in charges]).T
    served = _served(charges, run.supply)
    waits = [charge.longest_wait_steps * STEP_SECONDS // 60 for charge in charges if charge.longest_wait_steps] or [0]
    return Score(
        policy,
        demand_met=float(got.sum() / wanted.sum()),
        p10_met=float(np.quantile(got / wanted, 0.1)),
        alpha=alpha(served),
        beta=beta(served, run.supply.amps_for_cars),
        peak_amps=max(run.load_amps.values()),
        pauses_per_charge=sum(charge.pauses for charge in charges) / len(charges),
        longest_wait_minutes=max(waits),
        median_wait_minutes=median_high(waits),
    )


def _served(charges: Sequence[SimulatedCharge], supply: Supply) -> list[Served]:
    return [
        Served(
            (charge.visit.end_step - charge.first_step) * STEP_HOURS,
            charge.charging_steps * STEP_HOURS,
            charge.energy_wh / supply.watts_per_amp,
            charge.visit.driver,
        )
        for charge in charges
    ]
