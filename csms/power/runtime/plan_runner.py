"""Planning beside a site's controller. No limit ever waits for it."""

import asyncio
import functools
import math
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.common.tasks import PeriodicTask
from csms.energy_prices.tariff import PriceList, price_list
from csms.power.control.capacity import CapacityTracker
from csms.power.feeders.service import window_ends
from csms.power.model.circuits import AvailableCurrent
from csms.power.model.site_config import SiteConfig
from csms.power.model.time import SLOT_MINUTES
from csms.power.planning.site_input import HORIZON_SLOTS, PlanInput, SitePlan
from csms.power.policies.planned import PLANNED
from csms.power.runtime.controller import Controller
from csms.services import Services

_SLOT, _SECOND = timedelta(minutes=SLOT_MINUTES), timedelta(seconds=1)
# Plans compete with the event loop for the interpreter, so all sites share one thread, and each rests between plans.
_THREAD = ThreadPoolExecutor(1, "planner")
_REST_PER_SECOND = 3
_TERMS_LAST_SECONDS = 60


class _Terms(NamedTuple):
    """What a plan depends on, and the controller does not know."""

    prices: PriceList | None
    window_ends: datetime | None  # of the site's feeder


class PlanRunner:
    def __init__(self, services: Services, site_id: int, controller: Controller) -> None:
        self._services, self._controller, self._engine = services, controller, controller.engine
        self._site_id, self._load_time = site_id, -math.inf
        self._terms = _Terms(None, None)
        self.routine = PeriodicTask("planning a site", self._plan, services.clock, every_seconds=300)
        controller.after_step.append(self._stepped)

    def site_changed(self) -> None:
        self._load_time = -math.inf

    def _stepped(self) -> None:
        if self._engine.site.policy in PLANNED:
            self.routine.wake()

    async def _plan(self) -> None:
        pool, clock = self._services.pool, self._services.clock
        if self._engine.site.policy in PLANNED and clock.tick() > self._load_time + _TERMS_LAST_SECONDS:
            self._load_time, now = clock.tick(), clock.now()
            prices = await price_list(pool, self._site_id, now, HORIZON_SLOTS * _SLOT)
            self._terms = _Terms(prices, await window_ends(pool, self._site_id, now))
        site, targets, plans = self._engine.site, self._engine.targets, self._engine.plans
        if site.policy not in PLANNED or targets is None:
            return
        room = AvailableCurrent(targets.limits)
        cars = {key: car for key, car in targets.cars.items() if not targets.is_idle(key)}
        for key in targets.floors.keys() - cars.keys():
            room.take(*targets.floors[key])
        terms = site.policy, site.circuits, site.allowed_peak_amps, self._terms
        if (situation := plans.due([*cars.values()], room.left, terms)) is None:
            return
        work = functools.partial(_timed_plan, site, situation, self._terms, clock.now())
        plan, seconds = await asyncio.get_running_loop().run_in_executor(_THREAD, work)
        plans.adopt(situation, plan)
        self._controller.stepper.wake()
        await clock.sleep(_REST_PER_SECOND * seconds)


def _timed_plan(site: SiteConfig, situation: PlanInput, terms: _Terms, now: datetime) -> tuple[SitePlan, float]:
    from csms.power.planning.site_plan import plan_site  # scipy is slow to import, and most servers never need it

    began, into_slot = time.thread_time(), timedelta(seconds=now.timestamp() % _SLOT.total_seconds())
    starts = [now - into_slot + slot * _SLOT for slot in range(HORIZON_SLOTS)]
    situation = _with_weekly_limits(situation, site, now, starts)._replace(
        into_slot_hours=into_slot.total_seconds() / 3600,
        prices=terms.prices.at(starts, site.zone) if terms.prices else None,
        allowed_peak_amps=site.allowed_peak_amps,
    )
    if terms.window_ends:
        hours = (terms.window_ends - now - _SLOT).total_seconds() / 3600
        situation = situation._replace(wants=[want._replace(hours=min(want.hours, hours)) for want in situation.wants])
    return plan_site(site.policy, situation), time.thread_time() - began


def _with_weekly_limits(situation: PlanInput, site: SiteConfig, now: datetime, starts: list[datetime]) -> PlanInput:
    """The building's load is taken to stay as it is."""
    tracker, room = CapacityTracker(), dict(situation.room)
    tracker.update(site)
    circuits = {circuit.id: circuit for circuit in site.circuits if circuit.weekly}
    for (key, phase), amps in situation.room.items():
        if (circuit := circuits.get(key)) and isinstance(amps, int | float):
            taken = tracker.limit(circuit, phase, now) - amps
            room[key, phase] = [
                min(tracker.limit(circuit, phase, at) for at in (start, start + _SLOT - _SECOND)) - taken
                for start in starts
            ]
    return situation._replace(room=room)
