"""From what the controller knows of a charging session to what a policy is told."""

from csms.power.compliance.monitor import ComplianceMonitor
from csms.power.evse.limit_range import least_amps, most_amps, watts_per_amp
from csms.power.evse.state import EvseState
from csms.power.model.site_config import SiteConfig
from csms.power.model.time import Moment
from csms.power.planning.tracker import PlanTracker
from csms.power.policies import Car
from csms.power.policies.planned import PLANNED
from csms.power.prediction.departure import Need, StayForecast


class PolicyInput:
    """It keeps each car's outlook, which is costly to make."""

    def __init__(self, courses: PlanTracker) -> None:
        self._courses = courses
        self._outlooks: dict[tuple[int, Need, float | None], StayForecast] = {}

    def at(self, watched: list[tuple[EvseState, ComplianceMonitor]], site: SiteConfig, now: Moment) -> dict[int, Car]:
        """The cars that may have current, by their EVSEs' keys."""
        known, self._outlooks, cars = self._outlooks, {}, {}
        for outlet, watch in watched:
            session = outlet.facts.session
            if session is None or not session.allowed or outlet.facts.tripped or outlet.facts.charger.retiring:
                continue
            if session.held_by_feeder and not outlet.is_emergency:
                continue
            key = session.id, session.need, session.arrival_soc_percent
            self._outlooks[key] = outlook = known.get(key) or StayForecast(
                session.started_at.astimezone(site.zone), session.history, site.history, *key[1:]
            )
            stayed_hours, least = (
                max(0.0, (now.at - session.started_at).total_seconds() / 3600),
                least_amps(outlet, now),
            )
            cars[outlet.facts.id] = Car(
                key=outlet.facts.id,
                lines=outlet.load.used_lines,
                min_amps=least,
                max_amps=int(min(most_amps(outlet), max(least, outlet.appetite.enough_amps))),
                watts_per_amp=watts_per_amp(outlet, site.voltage),
                outlook=outlook,
                amps=int(outlet.share),
                seconds_since_switch=now.tick - outlet.switched_tick,
                stayed_hours=stayed_hours,
                # A pause is recorded a moment after the arrival, which is no time on offer.
                offered_hours=max(0.0, stayed_hours - session.paused_hours) if session.energy_wh or outlet.share else 0,
                energy_wh=session.energy_wh,
                soc_percent=watch.soc_percent,
                level=session.level,
                paid_level=session.paid_level,
                never_pause=outlet.charger.habits.never_pause,
            )
        planned = [*cars.values()] if site.policy in PLANNED else []
        return cars | {car.key: car for car in self._courses.given_to(planned)}
