"""The limits that an EVSE can usefully be given, in amps per phase of the supply, and what they are in watts."""

import math

from csms.fleet.commands import Schedule, Watts
from csms.power.evse.measured_current import supply_volts
from csms.power.evse.state import EvseState
from csms.power.model.capabilities import Unit
from csms.power.model.schedule import amps_at
from csms.power.model.time import Moment


def most_amps(outlet: EvseState) -> int:
    facts = outlet.facts
    return math.ceil(facts.max_amps) if facts.charger.control == "on-off" else math.floor(facts.max_amps)


def least_amps(outlet: EvseState, now: Moment | None = None) -> int:
    """The lowest limit on which its car charges. With no time, any car that comes."""
    facts, habits = outlet.facts, outlet.charger.habits
    if facts.charger.control == "on-off":
        return most_amps(outlet)
    if not habits.resumes_gently and outlet.test_limit is None:
        surges = outlet.fits_its_circuits and not (facts.guaranteed_amps or facts.is_bay)
        # It will take its rating for a moment whatever we send, so that is what it is given.
        if surges and not (now and outlet.appetite.steady_offer(now.tick)):
            return most_amps(outlet)
    if habits.unit == "watts" and now and (appetite := outlet.appetite).has_stalled and not appetite.phases:
        # It may be dividing the watts by three whatever we say, at the start and after each pause.
        enough = min(most_amps(outlet), _on_all_phases(outlet))
        is_full = appetite.has_drawn and appetite.declined_amps >= enough
        if enough <= outlet.circuit_amps and not is_full:
            return enough
    return math.ceil(facts.min_amps)


def held_amps(outlet: EvseState) -> int:
    """What it has at all times, with a car or without."""
    facts, habits = outlet.facts, outlet.charger.habits
    must_not_pause = not habits.pauses or not (habits.resumes_gently or outlet.fits_its_circuits)
    if not (facts.guaranteed_amps or facts.is_bay or must_not_pause) or facts.charger.retiring:
        return 0
    return min(most_amps(outlet), max(math.floor(facts.guaranteed_amps), least_amps(outlet)))


def lacks_its_guarantee(outlet: EvseState, now: Moment) -> bool:
    """A car that came to this bay now would start with less than it should."""
    facts, default = outlet.facts, outlet.default
    if not (facts.is_bay or facts.guaranteed_amps):
        return False
    return amps_at(default.floor(now), now.at) < held_amps(outlet)


def rounded_down(amps: float, *, tenths: bool) -> float:
    return math.floor(amps * 10 + 1e-6) / 10 if tenths else math.floor(amps + 1e-6)


def watts_per_amp(outlet: EvseState, voltage: float) -> float:
    """What its car gets."""
    return supply_volts(outlet.facts, voltage) * len(outlet.appetite.phases or outlet.facts.phases)


def in_watts(
    outlet: EvseState, schedule: Schedule, unit: Unit, voltage: float, *, for_this_car: bool
) -> tuple[Watts, ...] | None:
    """A charger divides the watts by the phases that we name, or by those that its car uses. Both must be safe."""
    facts = outlet.facts
    if unit == "amps":
        return None
    count, seen = len(facts.phases), outlet.appetite.phases if for_this_car and outlet.transaction else None

    def limit(amps: float) -> Watts:
        if unit == "watts-all-phases" or amps >= facts.max_amps:
            trusted = named = count
        elif seen:
            trusted = named = len(seen)
        else:
            # A car may put it all on one. We name that only where it could not start on all of them.
            trusted, named = 1, count if amps >= _on_all_phases(outlet) else 1
        return Watts(math.floor(amps * supply_volts(facts, voltage) * trusted), None if facts.is_dc else named)

    return tuple(limit(amps) for _, amps in schedule)


def _on_all_phases(outlet: EvseState) -> int:
    """The amps on one phase whose watts are enough to start a car on all."""
    return math.ceil(outlet.facts.min_amps * len(outlet.facts.phases))
