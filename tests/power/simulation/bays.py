"""Outlets and cars. They share no code with the controller."""

from dataclasses import dataclass, field
from typing import NamedTuple

from csms.power.facts import EvseFacts, SessionFacts
from csms.sessions.readings import Reading

VOLTS = 230
DC_EFFICIENCY = 0.94


class Profile(NamedTuple):
    periods: list  # from which tick, and the limit
    in_watts: bool


@dataclass(eq=False)
class Car:
    session: SessionFacts
    phases: int
    max_amps: float
    follow_seconds: float
    start_seconds: float
    is_full: bool = False
    offers: list = field(default_factory=lambda: [(-1000, 0)])  # from which tick, and the amps


class Bay:
    def __init__(self, facts: EvseFacts, wired_phases, path, clock, draw_changed):
        self.facts, self.wired_phases, self.path, self._clock = facts, wired_phases, path, clock
        self.car = self.default = self.limit = self._next_period = None
        self.amps, self._draw_changed = 0, draw_changed
        self.register_wh, self._metered_tick = 0.0, 0.0

    @property
    def phases(self):
        """Those of the supply that it draws on."""
        return self.wired_phases[: self.car.phases if self.car else 3]

    @property
    def wanted_amps(self):
        return min(self.car.max_amps, self.facts.max_amps) if self.car and not self.car.is_full else 0

    def offer(self, profile=None, phases=None):
        profile, tick, rating = profile or self.limit or self.default, self._clock.tick(), self.facts.max_amps
        if profile is None:
            return rating
        amps = [limit for start, limit in profile.periods if start <= tick][-1]
        if profile.in_watts:
            amps = round(amps / VOLTS / (3 * DC_EFFICIENCY if self.facts.is_dc else phases or len(self.phases)), 3)
        if self.facts.charger.control == "on-off":
            return rating if amps else 0
        return min(amps, rating) if amps >= 5.8 else 0

    def plug(self, car):
        """Or unplug, with None."""
        self.car, self.limit = car, None
        self.changed()
        self.follow()
        self.register_wh = 0.0

    def changed(self):
        loop, tick, car = self._clock.loop, self._clock.tick(), self.car
        if self._next_period:
            self._next_period.cancel()
        if car is None:
            return
        profile = self.limit or self.default
        if later := [start for start, _ in profile.periods if start > tick] if profile else []:
            self._next_period = loop.call_at(later[0] + 1e-6, self.changed)
        if (amps := self.offer()) != car.offers[-1][1]:
            car.offers.append((tick, amps))
            for seconds in (car.follow_seconds, car.start_seconds):
                loop.call_later(seconds + 1e-6, self.follow)

    def follow(self):
        tick, car, amps = self._clock.tick(), self.car, 0
        if car:
            since, amps = [offer for offer in car.offers if offer[0] <= tick - car.follow_seconds][-1]
            amps = min(amps, self.wanted_amps) if self.amps or tick >= since + car.start_seconds else 0
        if amps != self.amps:
            self._meter()
            self.amps = amps
            self._draw_changed()

    def reading(self, at):
        self._meter()
        watts, currents = self.amps * VOLTS * len(self.phases), [None] * 3
        if self.facts.is_dc:
            watts *= DC_EFFICIENCY
        else:
            currents[: len(self.wired_phases)] = [self.amps * (phase in self.phases) for phase in self.wired_phases]
        return Reading(at, 0, self.register_wh, watts, *currents, None, None, None)

    def _meter(self):
        tick = self._clock.tick()
        self.register_wh += self.amps * VOLTS * len(self.phases) * (tick - self._metered_tick) / 3600
        self._metered_tick = tick
