"""Running one policy over the records, step by step."""

import heapq
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from csms.analysis.replay.model import STEP_HOURS, STEP_SECONDS, ReplayVisit, Supply
from csms.power.model.circuits import AvailableCurrent
from csms.power.policies import Car, Policy
from csms.power.policies.allocate import allocate
from csms.power.prediction.departure import OWN_STAYS, SITE_STAYS, PastStay, StayForecast

_LINES = ((0, 1),)  # every car draws on every phase, so one stands for all
_CRUMB_WH = 1e-6


@dataclass(slots=True)
class SimulatedCharge:
    """What one record has got."""

    visit: ReplayVisit
    first_step: int
    switched_step: int
    energy_wh: float = 0
    amps: int = 0
    charging_steps: int = 0
    pauses: int = 0
    longest_wait_steps: int = 0  # with no current, from its arrival or a pause


@dataclass
class Run:
    supply: Supply
    charges: list[SimulatedCharge]
    load_amps: dict[int, int] = field(default_factory=dict)  # offered, by step, where a car wants any


Trace = Callable[[int, ReplayVisit, int], None]  # a step, a car and its amps


class _Past:
    """The stays that have ended, as a live controller would know them: with what was delivered, not what was wanted."""

    def __init__(self) -> None:
        self._staying: list[tuple[float, int, SimulatedCharge]] = []
        self._everyones: deque[PastStay] = deque(maxlen=SITE_STAYS)
        self._own: defaultdict[str | None, deque[PastStay]] = defaultdict(lambda: deque(maxlen=OWN_STAYS))

    def outlook_on_arrival(self, key: int, charge: SimulatedCharge) -> StayForecast:
        while self._staying and self._staying[0][0] <= charge.first_step * STEP_SECONDS:
            self._remember(heapq.heappop(self._staying)[2])
        visit = charge.visit
        heapq.heappush(self._staying, (visit.departure.timestamp(), key, charge))
        return StayForecast(visit.arrival, [*self._own[visit.driver]], [*self._everyones], visit.need)

    def _remember(self, charge: SimulatedCharge) -> None:
        visit = charge.visit
        stay = PastStay(visit.arrival, (visit.departure - visit.arrival).total_seconds() / 3600, charge.energy_wh)
        self._everyones.appendleft(stay)
        if visit.driver is not None:
            self._own[visit.driver].appendleft(stay)


def simulate(
    visits: Sequence[ReplayVisit],
    supply: Supply,
    policy: Policy,
    trace: Trace | None = None,
    on_arrival: Callable[[], None] = lambda: None,
) -> Run:
    """`visits` are in order of arrival. The policy is shown only the cars that are there and not yet full."""
    run = Run(supply, [SimulatedCharge(visit, step := visit.first_step, step) for visit in visits])
    coming, past = deque(enumerate(run.charges)), _Past()
    hungry: list[tuple[int, SimulatedCharge, StayForecast, int]] = []
    watts_per_amp, wh_per_amp = supply.watts_per_amp, supply.wh_per_amp_step
    step = 0
    while hungry or coming:
        step = step + 1 if hungry else coming[0][1].first_step
        while coming and coming[0][1].first_step == step:
            key, charge = coming.popleft()
            hungry.append((key, charge, past.outlook_on_arrival(key, charge), charge.visit.end_step))
            on_arrival()
        cars = [
            Car(
                key,
                _LINES,
                supply.min_amps,
                supply.max_amps,
                watts_per_amp,
                outlook,
                charge.amps,
                (step - charge.switched_step) * STEP_SECONDS,
                (step - charge.first_step) * STEP_HOURS,
                charge.charging_steps * STEP_HOURS,
                charge.energy_wh,
            )
            for key, charge, outlook, _ in hungry
        ]
        shares = allocate(
            cars, AvailableCurrent(dict.fromkeys(_LINES, supply.amps_for_cars)), policy, supply.turn_seconds
        )
        run.load_amps[step] = sum(shares.values())
        for key, charge, _, _ in hungry:
            _offer(charge, shares[key], step, wh_per_amp)
            if trace and charge.amps:
                trace(step, charge.visit, charge.amps)
        hungry = [car for car in hungry if step + 1 < car[3] and car[1].energy_wh < car[1].visit.energy_wh]
    return run


def _offer(charge: SimulatedCharge, amps: int, step: int, wh_per_amp: float) -> None:
    if bool(amps) != bool(charge.amps):
        charge.switched_step = step
        charge.pauses += not amps
    charge.amps = amps
    if amps:
        charge.charging_steps += 1
        charge.energy_wh += amps * wh_per_amp
        if charge.energy_wh > charge.visit.energy_wh - _CRUMB_WH:
            charge.energy_wh = charge.visit.energy_wh
    else:
        charge.longest_wait_steps = max(charge.longest_wait_steps, step + 1 - charge.switched_step)
