"""Checking one EVSE by its meter. An accepted limit is only a claim."""

import math
from collections.abc import Mapping

from csms.power.compliance.energy_register import EnergyRegisterCheck, RegisterChange, RegisterEstimate
from csms.power.compliance.enforcement import Enforcement
from csms.power.compliance.last_checked import LastCheckedReading
from csms.power.compliance.unreachable_period import UnreachablePeriod
from csms.power.evse.measured_current import (
    READING_DELAY_SECONDS,
    ChargerUsage,
    MeasuredCurrent,
    measured_current,
    on_any_phases,
    phases_in,
    supply_volts,
)
from csms.power.evse.state import EvseState
from csms.power.model.circuits import PHASES
from csms.power.model.schedule import CLOCK_SKEW, amps_at
from csms.power.model.site_config import Purpose, StoredLimit
from csms.power.model.time import Moment
from csms.sessions.energy.points import Reading

_FRESH_SECONDS, _JITTER_SECONDS = 150, 2
_SKEW_SECONDS = CLOCK_SKEW.total_seconds()


class ComplianceMonitor:
    def __init__(self, evse: EvseState, *, obeys_us: bool) -> None:
        """A charger that we only observe is not expected to obey."""
        self._evse, self._obeys_us = evse, obeys_us
        self.soc_percent: float | None = None
        self._draw: MeasuredCurrent | None = None
        self._draw_time = self._draw_start_time = self._arrival_time = -math.inf
        self._offer_then = self._lag_seconds = 0.0
        self._held_up_seconds = 0.0  # of the latest reading, by a backlog and not by a wrong clock
        self._compliance = Enforcement(evse)
        self._steady: LastCheckedReading | None = None
        self._register, self._excess_amps = (
            EnergyRegisterCheck(),
            0.0,
        )  # the latter for as long as the register shows one
        self._absence: UnreachablePeriod | None = None

    def lost_touch(self, now: Moment) -> None:
        self._absence = UnreachablePeriod.from_now(self._evse, now)

    def took_over(self, stored: Mapping[Purpose, StoredLimit], now: Moment) -> None:
        self._absence = UnreachablePeriod.over_a_restart(self._evse, stored, now)
        if self._absence and self._absence.register:
            self._register.begin_at(self._absence.register)

    def new_car(self) -> None:
        self._compliance.new_car()
        self._draw, self.soc_percent, self._register, self._excess_amps = None, None, EnergyRegisterCheck(), 0.0

    def measured(self, reading: Reading, voltage: float, now: Moment) -> bool:
        """Take note of a reading, and say whether it shows something new."""
        if (steady := self._steady) and steady.goes_on(self._evse, reading, now):
            self._draw_time = self._draw_start_time = self._arrival_time = now.monotonic
            self.soc_percent = reading.soc_percent or self.soc_percent
            return False
        before, self._steady = self._findings(), None
        evse, is_live = self._evse, self._is_live(reading, now)
        draw = measured_current(reading, evse.config, voltage)
        verdict = self._by_register(reading, voltage, now, is_live=is_live)
        if self._absence and self._went_over_while_away(reading, draw, verdict, is_live=is_live):
            evse.charger.learn(keeps_profiles=False)
            verdict = None
        if is_live:
            if reading.soc_percent is not None:
                self.soc_percent = reading.soc_percent
            self._observe(reading, draw, verdict, voltage, now)
            if draw and not (self._compliance.strikes or self._compliance.just_resumed) and before == self._findings():
                self._steady = LastCheckedReading.at(evse, reading, draw, now)
        return before != self._findings()

    @property
    def _is_judged(self) -> bool:
        return self._obeys_us and self._evse.config.charger.control != "none" and self._evse.test_limit is None

    def _by_register(self, reading: Reading, voltage: float, now: Moment, *, is_live: bool) -> RegisterEstimate | None:
        config = self._evse.config
        if reading.energy_wh is None or config.session is None:
            return None
        mark = RegisterChange(
            reading.energy_wh, now.monotonic, self._evse.allowed_until(now), config.max_amps * READING_DELAY_SECONDS
        )
        scale = supply_volts(config, voltage) / 3600, phases_in(reading, config), config.max_amps
        return self._register.read(mark, *scale, is_live=is_live and self._held_up_seconds <= READING_DELAY_SECONDS)

    def _went_over_while_away(
        self, reading: Reading, draw: MeasuredCurrent | None, verdict: RegisterEstimate | None, *, is_live: bool
    ) -> bool:
        """By a reading from its queue, or by how far its register has moved when it is back."""
        absence, evse, capabilities = self._absence, self._evse, self._evse.charger.capabilities
        assert absence
        if is_live and self._held_up_seconds <= _JITTER_SECONDS + 1 and evse.config.charger.online:
            self._absence = None
        keeps_none = (
            self._compliance.strikes or evse.config.number in capabilities.disobedient or not capabilities.obeys
        )
        if not self._is_judged or keeps_none or not capabilities.pauses:
            return False
        if draw and not is_live and capabilities.keeps_time and absence.is_exceeded_by(draw, reading.at):
            return True
        return bool(verdict and verdict.exceeds)

    def _findings(self) -> tuple[object, ...]:
        """That a car uses all its phases was assumed already, except in working out watts."""
        evse, phases, capabilities = self._evse, self._evse.demand.phases, self._evse.charger.capabilities
        as_assumed = phases and len(phases) == len(evse.config.phases) and capabilities.unit != "watts"
        return (
            None if as_assumed else phases,
            evse.demand.uses_amps,
            evse.overdraw_amps,
            capabilities,
            self._compliance.strikes,
        )

    def draw(self, now: Moment) -> MeasuredCurrent | None:
        """The latest, if it is recent."""
        return self._draw if now.monotonic < self._draw_time + _FRESH_SECONDS else None

    def is_silent(self, now: Moment) -> bool:
        """Its car has been offered current for a good while, and no reading says what it takes."""
        evse = self._evse
        since = max(self._draw_time, evse.switch_time, evse.arrival_time, evse.connect_time)
        return bool(evse.config.session and evse.offer(now)[1]) and now.monotonic > since + _FRESH_SECONDS

    def use(self, now: Moment) -> ChargerUsage:
        evse, draw = self._evse, self.draw(now)
        limit = evse.offer(now)[1] if evse.config.session else 0
        if not limit and not (evse.config.session and evse.ignores_limits(now)):
            return ChargerUsage(0, 0, math.inf)
        if draw is None or self._draw_start_time < evse.offer_change_time:
            return ChargerUsage(None, limit, self._draw_time)
        assumed = draw.min_amps * len(evse.demand.phases or evse.config.phases)
        return ChargerUsage(assumed if draw.total is None else draw.total, limit, self._draw_time)

    def drawing(self, now: Moment) -> dict[int, tuple[float, float]]:
        """The least and the most that it is likely to be drawing, by the supply's phase."""
        evse, config, draw = self._evse, self._evse.config, self.draw(now)
        if config.session is None and config.charger.online and not evse.overdraw_amps:
            return dict.fromkeys(PHASES, (0, 0))
        bridled = self._obeys_us and not evse.ignores_limits(now)
        bound = amps_at(evse.load.on_used, now.at) if bridled else max(config.max_amps, evse.overdraw_amps)
        if draw is None:
            return dict.fromkeys(PHASES, (0, bound))
        ranges = dict.fromkeys(
            PHASES, (min(draw.by_phase) if len(draw.by_phase or ()) == 3 and draw.by_phase else 0.0, draw.max_amps)
        )
        if draw.by_phase and config.phases_known:
            ranges |= {phase: (amps, amps) for phase, amps in zip(config.phases, draw.by_phase, strict=True)}
        if not bridled:
            return ranges
        offer, was_raised = evse.demand.steady_offer(now.monotonic), bound > self._offer_then
        return {p: (min(low, offer), bound if was_raised else min(high, bound)) for p, (low, high) in ranges.items()}

    def _is_live(self, reading: Reading, now: Moment) -> bool:
        """Readings from a queue come faster than they were taken. Those of a wrong clock are all equally late."""
        lag, charger = (now.at - reading.at).total_seconds(), self._evse.charger
        as_late_as_before = abs(lag - self._lag_seconds) < _JITTER_SECONDS
        in_step = as_late_as_before and now.monotonic > self._arrival_time + 5
        self._lag_seconds, self._arrival_time = lag, now.monotonic
        self._held_up_seconds = 0 if as_late_as_before else lag
        if in_step and abs(lag) > _SKEW_SECONDS if charger.capabilities.keeps_time else abs(lag) < _SKEW_SECONDS / 2:
            charger.learn(keeps_time=abs(lag) < _SKEW_SECONDS)
        is_queued = lag > _JITTER_SECONDS and now.monotonic - lag < self._evse.connect_time
        return in_step or (abs(lag) <= _SKEW_SECONDS and not is_queued)

    def _observe(
        self,
        reading: Reading,
        draw: MeasuredCurrent | None,
        verdict: RegisterEstimate | None,
        voltage: float,
        now: Moment,
    ) -> None:
        """Of current, power and register, the one that shows the most counts."""
        evse, count = self._evse, phases_in(reading, self._evse.config)
        if verdict and verdict.exceeds is not None:
            self._excess_amps = verdict.amp_sum / count if verdict.exceeds else 0
        if draw:
            self._observe_use(draw, now)
        elif reading.energy_wh is not None:
            evse.demand.observe_register(reading.energy_wh, now.monotonic)
        if seen := draw or (verdict and on_any_phases(verdict.amp_sum, count)):
            self._draw, self._draw_time, self._offer_then = seen, now.monotonic, evse.demand.steady_offer(now.monotonic)
            self._draw_start_time = verdict.start_time if verdict and not draw else now.monotonic
        if not self._is_judged:
            return
        sample_time = now.monotonic - max(READING_DELAY_SECONDS, self._held_up_seconds)
        if verdict and verdict.exceeds:
            self._compliance.judge(self._excess_amps, now, None)
        elif draw and not self._excess_amps:
            by_power = (reading.power_w or 0) / (supply_volts(evse.config, voltage) * count)
            self._compliance.judge(
                max(draw.min_amps, by_power if by_power < 2 * evse.config.max_amps else 0), now, sample_time
            )
        elif verdict and verdict.exceeds is False:
            self._compliance.judge(min(verdict.amp_sum / count, evse.offer(now)[1]), now, sample_time)

    def _observe_use(self, draw: MeasuredCurrent, now: Moment) -> None:
        evse, demand = self._evse, self._evse.demand
        phases, in_watts = demand.phases, evse.charger.capabilities.unit == "watts"
        if evse.config.session:
            is_exact = not in_watts or phases is not None or len(evse.config.phases) == 1
            demand.observe(draw, now.monotonic, offer_is_exact=is_exact)
        if in_watts and demand.phases != phases:  # the same amps are now other watts
            evse.active_profile.delivered = False
            demand.offered_anew(now.monotonic)
