"""From what the controller knows of a charging session to what a policy is told."""

from csms.power.compliance.monitor import ComplianceMonitor
from csms.power.evse.limit_range import max_usable_amps, min_usable_amps, watts_per_amp
from csms.power.evse.state import EvseState
from csms.power.model.site_config import SiteConfig
from csms.power.model.time import Moment
from csms.power.planning.tracker import PlanTracker
from csms.power.policies import Car
from csms.power.policies.planned import PLANNED
from csms.power.prediction.departure import Need, StayForecast


class PolicyInput:
    """It keeps each car's outlook, which is costly to make."""

    def __init__(self, plans: PlanTracker) -> None:
        self._plans = plans
        self._forecasts: dict[tuple[int, Need, float | None], StayForecast] = {}

    def at(self, monitored: list[tuple[EvseState, ComplianceMonitor]], site: SiteConfig, now: Moment) -> dict[int, Car]:
        """The cars that may have current, by their EVSEs' keys."""
        known, self._forecasts, cars = self._forecasts, {}, {}
        for evse, monitor in monitored:
            session = evse.config.session
            if session is None or not session.allowed or evse.config.tripped or evse.config.charger.retiring:
                continue
            if session.held_by_feeder and not evse.is_emergency:
                continue
            key = session.id, session.need, session.arrival_soc_percent
            self._forecasts[key] = outlook = known.get(key) or StayForecast(
                session.started_at.astimezone(site.zone), session.history, site.history, *key[1:]
            )
            stayed_hours, least = (
                max(0.0, (now.at - session.started_at).total_seconds() / 3600),
                min_usable_amps(evse, now),
            )
            cars[evse.config.id] = Car(
                key=evse.config.id,
                lines=evse.load.used_lines,
                min_amps=least,
                max_amps=int(min(max_usable_amps(evse), max(least, evse.demand.enough_amps))),
                watts_per_amp=watts_per_amp(evse, site.voltage),
                outlook=outlook,
                amps=int(evse.target_amps),
                seconds_since_switch=now.monotonic - evse.switch_time,
                stayed_hours=stayed_hours,
                # A pause is recorded a moment after the arrival, which is no time on offer.
                offered_hours=max(0.0, stayed_hours - session.paused_hours)
                if session.energy_wh or evse.target_amps
                else 0,
                energy_wh=session.energy_wh,
                soc_percent=monitor.soc_percent,
                level=session.level,
                paid_level=session.paid_level,
                never_pause=evse.charger.capabilities.never_pause,
            )
        planned = [*cars.values()] if site.policy in PLANNED else []
        return cars | {car.key: car for car in self._plans.given_to(planned)}
