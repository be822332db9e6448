"""What a charger's reading says about the current that it takes from the supply."""

from typing import NamedTuple

from csms.power.facts import EvseFacts
from csms.sessions.readings import Reading

# A DC charger meters and limits what it delivers, and takes more than that from the supply.
DC_EFFICIENCY = 0.92
# Less than this is a car's electronics, or the meter's noise.
IDLE_AMPS = 1.0


class Draw(NamedTuple):
    """On its busiest phase. The two differ where the charger reports only power."""

    least: float
    most: float
    by_phase: tuple[float, ...] | None = None  # on each of the EVSE's own phases, if the reading tells them all

    @property
    def phases(self) -> tuple[int, ...] | None:
        """The places in `by_phase` that are in use, if it draws enough to tell."""
        if self.by_phase is None or self.least < 3 * IDLE_AMPS:
            return None
        return tuple(place for place, amps in enumerate(self.by_phase) if amps >= IDLE_AMPS)


def draw_in(reading: Reading, evse: EvseFacts, voltage: float) -> Draw | None:
    count, watts = len(evse.phases), reading.power_w
    if evse.is_dc:  # its currents are those of the battery
        if watts is None:
            return None
        amps = max(0.0, watts) / (voltage * count * DC_EFFICIENCY)
        return Draw(amps, amps, (amps,) * count)
    if (highest := reading.highest_amps()) is None:
        return None if watts is None else Draw(max(0.0, watts) / (voltage * count), max(0.0, watts) / voltage)
    if count == 1:
        return Draw(highest, highest, (highest,))
    currents = reading.amps_l1, reading.amps_l2, reading.amps_l3
    if None in currents:
        # No reading is not a reading of 0, unless the power leaves room for nothing more.
        complete = watts is not None and watts <= 1.25 * voltage * sum(filter(None, currents))
        # A current that names no phase is filed under L1, which need not be the supply's.
        if not complete or (evse.reports_supply_phases and currents[1:] == (None, None)):
            return Draw(highest, highest)
    order = evse.phases if evse.reports_supply_phases else range(1, count + 1)
    return Draw(highest, highest, tuple(currents[phase - 1] or 0 for phase in order))
