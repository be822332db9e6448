"""Which EVSEs have too little current for a car to start, even if no other car charges."""

from collections.abc import Iterator
from typing import NamedTuple

from csms.power.control.engine import ControlEngine
from csms.power.evse.limit_range import min_usable_amps, reserved_amps
from csms.power.model.circuits import AvailableCurrent
from csms.power.model.time import Moment


class LackOfRoom(NamedTuple):
    """An EVSE that needs more than one of its circuits has for it now."""

    evse_id: int
    circuit: str  # the supply has no name
    is_charger_cap: bool
    amps: float
    needed_amps: float


def lacks_of_room(engine: ControlEngine, now: Moment) -> Iterator[LackOfRoom]:
    """Yield them, also for chargers that have not connected yet."""
    if engine.observing:
        return
    available = AvailableCurrent(engine.capacity.at(now).present)
    for evse in engine.evses.values():
        if evse.config.charger.powered:
            is_uncontrolled = evse.config.charger.control == "none"
            available.take(evse.lines, evse.config.max_amps if is_uncontrolled else reserved_amps(evse))
    for evse in engine.evses.values():
        own = reserved_amps(evse) if evse.config.charger.powered else 0
        amps, needed = available.free(evse.lines) + own, min_usable_amps(evse)
        if amps < needed and evse.config.charger.control != "none":
            circuit = engine.circuits[min(evse.lines, key=available.left.__getitem__)[0]]
            yield LackOfRoom(evse.id, circuit.name, circuit.is_charger_cap, max(0, amps), needed)
