"""What each EVSE is to hold once the server can no longer be counted on."""

import math
from collections.abc import Mapping
from dataclasses import replace

from csms.fleet.commands import Schedule
from csms.power.control.capacity import Capacity
from csms.power.control.offline_sharing import OfflineConnector, OfflineShares
from csms.power.control.reserves import emergency_parts, held_floors
from csms.power.evse.limit_range import least_amps, most_amps
from csms.power.evse.state import EvseState
from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.model.headroom import Headroom
from csms.power.policies import POLICIES, Car
from csms.power.policies.allocate import GuaranteedCurrent, allocate_above


class FallbackLimits:
    """First running cars fall to what is safe, and bays rise. Later every connector turns to its offline share."""

    def __init__(
        self, outlets: list[EvseState], among: Mapping[int, EvseState], capacity: Capacity, headroom: Headroom
    ) -> None:
        """The headroom is what the EVSEs in `among` have between them."""
        self._among, self._capacity, self._headroom = among, capacity, headroom
        self._room, self._usual = AvailableCurrent(capacity.lasting), []
        for outlet in outlets:
            if outlet.facts.charger.control == "none":
                self._room.take(outlet.lines, outlet.facts.max_amps)
            elif not outlet.facts.charger.retiring:
                self._usual.append(outlet)
        self.parts = emergency_parts(self._usual, self._room.left) if capacity.until else {}
        # With no timed changes, a charger that cannot start at 0 A needs its least current for ever.
        starts = {o.facts.id: least_amps(o) for o in self._usual if _needs_a_lasting_start(o)}
        self._kept = self.parts | {key: amps for key, amps in starts.items() if key not in self.parts}

    def floors(self) -> dict[int, GuaranteedCurrent]:
        """From the first fall on."""
        assert self._capacity.until
        return held_floors(self._among.values(), self._headroom.least(self._capacity.until), self._kept)

    def can_hold_a_start(self, outlet: EvseState) -> bool:
        return not (self._capacity.until and _needs_a_lasting_start(outlet)) or outlet.facts.id in self.floors()

    def safe_amps(self, cars: Mapping[int, Car], amps: Mapping[int, float], fixed: set[int]) -> dict[int, float]:
        """What cars and bays have between the two changes. It takes no turns, so that it seldom changes."""
        capacity = self._capacity
        assert capacity.until
        limits = self._headroom.least(capacity.until, capacity.offline_from)
        floors = held_floors(self._among.values(), limits, self._kept)
        floors |= {key: GuaranteedCurrent(self._among[key].lines, amps[key]) for key in fixed if amps[key]}
        falling = [
            replace(
                car,
                max_amps=math.floor(amps[key]),
                amps=int(self._among[key].safe_share),
                seconds_since_switch=0,
                paid_level=None,
                never_pause=car.never_pause or self._among[key].charger.habits.ends_at_zero,
            )
            for key, car in cars.items()
            if amps[key] and key not in fixed
        ]
        safe, _ = allocate_above(floors, falling, limits, POLICIES["equal"], math.inf)
        return {key: floor.amps for key, floor in floors.items()} | safe

    def offline(self, sharing: OfflineShares) -> Mapping[int, Schedule]:
        """Among all connectors if that fits, so that a charger that is away for a while changes nobody's default."""
        if (start := self._capacity.offline_from) is None:
            return {}
        shares = self._offline_shares(sharing, self._usual, self._room.left)
        if all(self._room.left[line] <= amps for line, amps in self._headroom.least(start).items()):
            return shares
        trial = self._headroom.copy()
        trial.take_all((outlet.lines, shares[key]) for key, outlet in self._among.items() if key in shares)
        if min(trial.least(start).values()) >= 0:
            return shares
        steered = [outlet for outlet in self._usual if outlet.facts.id in self._among]
        return self._offline_shares(sharing, steered, self._headroom.least(start))

    def _offline_shares(
        self, sharing: OfflineShares, outlets: list[EvseState], limits: Mapping[CircuitPhase, float]
    ) -> Mapping[int, Schedule]:
        """A charger that cannot change its limit on time has no share. Its running car keeps what it has instead."""
        assert self._capacity.offline_from
        timeless = {outlet.facts.id: outlet for outlet in outlets if outlet.charger.habits.periods == 1}
        running = {key: most_amps(o) for key, o in timeless.items() if o.facts.session and key not in self.parts}
        # One that loses its limits in a reboot has its rating kept for it, if that can make the site safe.
        forgetful = {o.facts.id: most_amps(o) for o in outlets if not o.charger.habits.keeps_profiles}
        floors = held_floors(outlets, limits, self._kept | running | forgetful)
        if any(key not in floors or floors[key].amps < amps for key, amps in forgetful.items()):
            floors = held_floors(outlets, limits, self._kept | running)
        connectors = tuple(
            OfflineConnector(
                key,
                outlet.lines,
                least_amps(outlet),
                most_amps(outlet),
                floors[key].amps if key in floors else 0,
                not outlet.charger.habits.ends_at_zero,
            )
            for outlet in outlets
            if (key := outlet.facts.id) in floors or key not in timeless
        )
        return sharing.of(connectors, tuple(limits.items()), self._capacity.offline_from, self._capacity.horizon)


def _needs_a_lasting_start(outlet: EvseState) -> bool:
    return outlet.charger.habits.ends_at_zero and outlet.charger.habits.periods == 1
