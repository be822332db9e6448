"""What each EVSE is to hold once the server can no longer be counted on."""

import math
from collections.abc import Mapping
from dataclasses import replace

from csms.fleet.commands import Schedule
from csms.power.control.capacity import Capacity
from csms.power.control.offline_sharing import OfflineConnector, OfflineShares
from csms.power.control.reserves import emergency_shares, reserved_currents
from csms.power.evse.limit_range import max_usable_amps, min_usable_amps
from csms.power.evse.state import EvseState
from csms.power.model.circuits import AvailableCurrent, CircuitPhase
from csms.power.model.headroom import Headroom
from csms.power.policies import POLICIES, Car
from csms.power.policies.allocate import GuaranteedCurrent, allocate_above


class FallbackLimits:
    """First running cars fall to what is safe, and bays rise. Later every connector turns to its offline share."""

    def __init__(
        self, evses: list[EvseState], among: Mapping[int, EvseState], capacity: Capacity, headroom: Headroom
    ) -> None:
        """The headroom is what the EVSEs in `among` have between them."""
        self._among, self._capacity, self._headroom = among, capacity, headroom
        self._room, self._usual = AvailableCurrent(capacity.worst_case), []
        for evse in evses:
            if evse.config.charger.control == "none":
                self._room.take(evse.lines, evse.config.max_amps)
            elif not evse.config.charger.retiring:
                self._usual.append(evse)
        self.emergency_amps = emergency_shares(self._usual, self._room.left) if capacity.until else {}
        # With no timed changes, a charger that cannot start at 0 A needs its least current for ever.
        starts = {e.config.id: min_usable_amps(e) for e in self._usual if _needs_a_lasting_start(e)}
        self._kept = self.emergency_amps | {key: amps for key, amps in starts.items() if key not in self.emergency_amps}

    def floors(self) -> dict[int, GuaranteedCurrent]:
        """From the first fall on."""
        assert self._capacity.until
        return reserved_currents(self._among.values(), self._headroom.min_free(self._capacity.until), self._kept)

    def can_hold_a_start(self, evse: EvseState) -> bool:
        return not (self._capacity.until and _needs_a_lasting_start(evse)) or evse.config.id in self.floors()

    def fallback_amps(self, cars: Mapping[int, Car], amps: Mapping[int, float], fixed: set[int]) -> dict[int, float]:
        """What cars and bays have between the two changes. It takes no turns, so that it seldom changes."""
        capacity = self._capacity
        assert capacity.until
        limits = self._headroom.min_free(capacity.until, capacity.offline_from)
        floors = reserved_currents(self._among.values(), limits, self._kept)
        floors |= {key: GuaranteedCurrent(self._among[key].lines, amps[key]) for key in fixed if amps[key]}
        falling = [
            replace(
                car,
                max_amps=math.floor(amps[key]),
                amps=int(self._among[key].fallback_amps),
                seconds_since_switch=0,
                paid_level=None,
                never_pause=car.never_pause or self._among[key].charger.capabilities.ends_at_zero,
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
        if all(self._room.left[line] <= amps for line, amps in self._headroom.min_free(start).items()):
            return shares
        trial = self._headroom.copy()
        trial.take_all((evse.lines, shares[key]) for key, evse in self._among.items() if key in shares)
        if min(trial.min_free(start).values()) >= 0:
            return shares
        controlled = [evse for evse in self._usual if evse.config.id in self._among]
        return self._offline_shares(sharing, controlled, self._headroom.min_free(start))

    def _offline_shares(
        self, sharing: OfflineShares, evses: list[EvseState], limits: Mapping[CircuitPhase, float]
    ) -> Mapping[int, Schedule]:
        """A charger that cannot change its limit on time has no share. Its running car keeps what it has instead."""
        assert self._capacity.offline_from
        single_period = {evse.config.id: evse for evse in evses if evse.charger.capabilities.periods == 1}
        running = {
            key: max_usable_amps(e)
            for key, e in single_period.items()
            if e.config.session and key not in self.emergency_amps
        }
        # One that loses its limits in a reboot has its rating kept for it, if that can make the site safe.
        forgetful = {e.config.id: max_usable_amps(e) for e in evses if not e.charger.capabilities.keeps_profiles}
        floors = reserved_currents(evses, limits, self._kept | running | forgetful)
        if any(key not in floors or floors[key].amps < amps for key, amps in forgetful.items()):
            floors = reserved_currents(evses, limits, self._kept | running)
        connectors = tuple(
            OfflineConnector(
                key,
                evse.lines,
                min_usable_amps(evse),
                max_usable_amps(evse),
                floors[key].amps if key in floors else 0,
                not evse.charger.capabilities.ends_at_zero,
            )
            for evse in evses
            if (key := evse.config.id) in floors or key not in single_period
        )
        return sharing.of(connectors, tuple(limits.items()), self._capacity.offline_from, self._capacity.horizon)


def _needs_a_lasting_start(evse: EvseState) -> bool:
    return evse.charger.capabilities.ends_at_zero and evse.charger.capabilities.periods == 1
