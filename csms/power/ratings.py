"""The limits that an EVSE can usefully be given, in amps per phase of the supply, and what they are in watts."""

import math

from csms.fleet.commands import Schedule
from csms.power.draw import DC_EFFICIENCY
from csms.power.habits import Unit
from csms.power.held import Moment
from csms.power.outlet import Outlet


def most_amps(outlet: Outlet) -> int:
    facts = outlet.facts
    return math.ceil(facts.max_amps) if facts.charger.control == "on-off" else math.floor(facts.max_amps)


def least_amps(outlet: Outlet, now: Moment | None = None) -> int:
    """The lowest limit on which its car charges. With no time, any car that comes."""
    facts, habits = outlet.facts, outlet.charger.habits
    surges = not habits.resumes_gently and outlet.fits_its_circuits and not facts.guaranteed_amps
    # It will take its rating for a moment whatever we send, so that is what it is given.
    if facts.charger.control == "on-off" or (surges and not (now and outlet.appetite.steady_offer(now.tick))):
        return most_amps(outlet)
    if habits.unit == "watts" and not facts.is_dc and _car_phases(outlet, for_this_car=now is not None) is None:
        return min(most_amps(outlet), math.ceil(facts.min_amps * len(facts.phases)))
    return math.ceil(facts.min_amps)


def held_amps(outlet: Outlet) -> int:
    """What it has at all times, with a car or without."""
    facts, habits = outlet.facts, outlet.charger.habits
    must_not_pause = not habits.pauses or not (habits.resumes_gently or outlet.fits_its_circuits)
    if not facts.guaranteed_amps and not must_not_pause:
        return 0
    return min(most_amps(outlet), max(math.floor(facts.guaranteed_amps), least_amps(outlet)))


def watts_per_amp(outlet: Outlet, voltage: float) -> float:
    """What its car gets."""
    facts = outlet.facts
    return voltage * len(outlet.appetite.phases or facts.phases) * (DC_EFFICIENCY if facts.is_dc else 1)


def in_watts(
    outlet: Outlet, schedule: Schedule, unit: Unit, voltage: float, *, for_this_car: bool
) -> tuple[int, ...] | None:
    """Until a car has shown its phases, it may put all the watts on one."""
    facts = outlet.facts
    if unit == "amps":
        return None
    count = len(facts.phases)
    trusted = count if unit == "watts-all-phases" else _car_phases(outlet, for_this_car=for_this_car) or 1
    volts = voltage * (DC_EFFICIENCY if facts.is_dc else 1)
    return tuple(math.floor(amps * volts * (count if amps >= facts.max_amps else trusted)) for _, amps in schedule)


def _car_phases(outlet: Outlet, *, for_this_car: bool) -> int | None:
    seen = outlet.appetite.phases if for_this_car and outlet.transaction else None
    return 1 if len(outlet.facts.phases) == 1 else len(seen) if seen else None
