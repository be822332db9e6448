"""One site's controller. Loading, steering and storing run apart, so that a decrease never waits for the database."""

import asyncio
import functools
import math
from collections.abc import Callable
from datetime import timedelta

from csms.bus import Unsubscribe
from csms.common import logs
from csms.common.clock import Clock
from csms.common.tasks import PeriodicTask, Tasks, WorkLimiter
from csms.fleet.commands import CommandOutcome, CommandResult, RemoteStop
from csms.fleet.dispatch import send
from csms.fleet.topics import CHARGER_CHANGED
from csms.metering.model import BUILDING_MEASURED, BuildingReading
from csms.power.control.engine import ControlEngine
from csms.power.control.overload_guard import LimitChange
from csms.power.evse.state import EvseState
from csms.power.model.schedule import amps_at
from csms.power.model.site_config import SiteConfig, StoredLimit
from csms.power.model.time import Moment
from csms.power.runtime.limit_writer import LimitStore, LimitWriter
from csms.power.runtime.profile_sender import ProfileSender
from csms.services import Services
from csms.sessions.energy.points import Reading
from csms.sessions.energy.readings import MEASURED

# News comes in bursts, and one pass serves a whole burst. A pass over a large site costs more, so it gathers longer.
_GATHER_SECONDS, _GATHER_SECONDS_AN_EVSE, _MAX_GATHER_SECONDS = 0.05, 0.002, 0.5
_CATCH_UP_SECONDS, _WHOLE_LOAD_SECONDS = 3, 30
_OLDEST_READING = timedelta(seconds=5)  # of a building, when it arrives from another node


class WorkLimits:
    """Shared by a node's controllers, so that sites which all have news at once do not starve the gateway."""

    def __init__(self, clock: Clock) -> None:
        self.loads = WorkLimiter(clock, at_a_time=2, rest_per_second=1)
        self.steps = WorkLimiter(clock, at_a_time=1, rest_per_second=2)


class Controller:
    def __init__(
        self,
        services: Services,
        store: LimitStore,
        pace: WorkLimits,
        site_id: int,
        lease: int,
        *,
        observing: bool = False,
    ) -> None:
        """While `observing` it sends and stores nothing, and takes each of its orders for accepted."""
        self._services, self._store, self._pace = services, store, pace
        self.steering, self._tasks = ControlEngine(observing=observing), Tasks()
        self.after_step: list[Callable[[], None]] = []
        self._evse_ids: dict[tuple[int, int], int] = {}  # by charger and number
        self._subscriptions: dict[int, list[Unsubscribe]] = {}
        self._changed: set[int] = set()  # chargers, since the latest load
        self._whole_load_tick = -math.inf  # when the next is due
        # Sites that began together would otherwise all be due together. The golden ratio spreads any number evenly.
        self._offset = site_id * 0.618 * _WHOLE_LOAD_SECONDS
        self._awaiting_load: list[asyncio.Event] = []
        self._awaiting_step: list[asyncio.Event] = []
        self._keeper = LimitWriter(store, self.steering, services.clock, self.now)
        self._courier = ProfileSender(services, self._keeper, self._tasks, site_id, lease)
        self.steerer = PeriodicTask("steering", self._steer, services.clock, every_seconds=15)
        self.loader = PeriodicTask("loading a site", self._load, services.clock, every_seconds=_WHOLE_LOAD_SECONDS)
        self._unsubscribe = services.bus.subscribe(BUILDING_MEASURED, self._building_measured, key=site_id)
        for routine in (self.loader, self.steerer, *([] if observing else [self._keeper.routine])):
            self._tasks.spawn(routine.run())

    async def close(self) -> None:
        self._unsubscribe()
        await self._tasks.close()
        self._follow(set())

    async def store_last(self) -> None:
        """After `close`, so that whoever comes next knows which chargers hold limits of ours."""
        if not self.steering.observing:
            await self._keeper.write()

    async def store_now(self) -> None:
        await self._keeper.stored()

    def now(self) -> Moment:
        return Moment(self._services.clock.now(), self._services.clock.tick())

    def site_changed(self) -> None:
        self._whole_load_tick = -math.inf
        self.loader.wake()

    def _charger_changed(self, charger_id: int, _: None) -> None:
        self._changed.add(charger_id)
        self.loader.wake()

    async def gather(self) -> None:
        seconds = _GATHER_SECONDS_AN_EVSE * len(self.steering.outlets)
        await asyncio.sleep(min(max(_GATHER_SECONDS, seconds), _MAX_GATHER_SECONDS))

    async def catch_up(self) -> None:
        """Wait until all the news so far has been acted on."""
        if self.loader.is_idle and self.steerer.is_idle:
            return
        stepped = asyncio.Event()
        (self._awaiting_step if self.loader.is_idle else self._awaiting_load).append(stepped)
        (self.steerer if self.loader.is_idle else self.loader).wake()
        await self._services.clock.wait(stepped, _CATCH_UP_SECONDS)

    async def _load(self) -> float | None:
        async with self._pace.loads.turn():
            awaiting, self._awaiting_load = self._awaiting_load, []
            self.loader.unwake()
            site, new, stored = await self._read_news()
        if site is None:
            return None
        self._keeper.forget(new)
        self.steering.update(site, stored, self.now())
        self._evse_ids = {(evse.charger.id, evse.number): evse.id for evse in site.evses}
        self._follow({evse.charger.id for evse in site.evses})
        if new:
            self.site_changed()  # news of these may have come before we listened
        self._awaiting_step += awaiting
        self.steerer.wake()
        await self.gather()
        return max(0.0, self._whole_load_tick - self._services.clock.tick())

    async def _read_news(self) -> tuple[SiteConfig | None, list[int], list[StoredLimit]]:
        """The site, the EVSEs that are new to us, and their limits."""
        changed, self._changed, tick = self._changed, set(), self._services.clock.tick()
        if is_whole := tick >= self._whole_load_tick:
            self._whole_load_tick = tick + _WHOLE_LOAD_SECONDS - (tick + self._offset) % _WHOLE_LOAD_SECONDS
        try:
            site = await self._store.load(None if is_whole else changed)
            new = [evse.id for evse in site.evses if evse.id not in self.steering.outlets] if site else []
            return site, new, await self._store.load_limits(new) if new and not self.steering.observing else []
        except Exception:
            self._whole_load_tick = -math.inf  # or this news would be lost
            raise

    def _follow(self, charger_ids: set[int]) -> None:
        bus = self._services.bus
        for gone in self._subscriptions.keys() - charger_ids:
            self._courier.forget(gone)
            for unsubscribe in self._subscriptions.pop(gone):
                unsubscribe()
        for new in charger_ids - self._subscriptions.keys():
            self._subscriptions[new] = [
                bus.subscribe(CHARGER_CHANGED, functools.partial(self._charger_changed, new), key=new),
                bus.subscribe(MEASURED, functools.partial(self._measured, new), key=new),
            ]

    def _measured(self, charger_id: int, news: tuple[int, Reading]) -> None:
        evse_id = self._evse_ids.get((charger_id, news[0]))
        if evse_id is not None and self.steering.measured(evse_id, news[1], self.now()):
            self.steerer.wake()

    def _building_measured(self, reading: BuildingReading) -> None:
        if abs(self._services.clock.now() - reading.at) > _OLDEST_READING:
            logs.warning("a building's reading came too late to count; check NATS and the nodes' clocks")
        elif self.steering.building_measured(reading.circuit_id, reading.amps, self.now()):
            self.steerer.wake()

    async def _steer(self) -> float | None:
        if not self.steering.site.circuits:
            return None
        async with self._pace.steps.turn():
            self.steerer.unwake()
            due = self._step(self.now())
        await self.gather()
        return max(0.0, due - self._services.clock.tick())

    def _step(self, now: Moment) -> float:
        """The tick at which the next is due."""
        for order in self.steering.step(now):
            if self.steering.observing:
                order.limit.answered(order.sent, CommandOutcome.ACCEPTED, now)
                self.steerer.wake()
            else:
                self._tasks.spawn_logged("sending a limit", self._carry_out(order))
        for outlet in self.steering.to_stop(now):
            self._tasks.spawn_logged("stopping a car", self._stop(outlet))
        self._keeper.routine.wake()
        for listener in self.after_step:
            listener()
        while self._awaiting_step:
            self._awaiting_step.pop().set()
        return now.tick + self.steering.seconds_until_due(now)

    async def _carry_out(self, order: LimitChange) -> None:
        answer = CommandResult(CommandOutcome.UNANSWERED)
        try:
            answer = await self._courier.deliver(order, self.steering.site.voltage)
        finally:
            overtaken, before = not order.is_current, order.limit.was_confirmed and order.limit.confirmed[0].amps
            order.answered(answer, self.now())
            self.steerer.wake()
        amps = amps_at(order.sent.schedule, self._services.clock.now())
        where = self._where(order.outlet) | {"profile": "transaction" if order.transaction_id else "default"}
        if answer.outcome is not CommandOutcome.ACCEPTED and not overtaken:
            logs.warning("limit not set", **where, amps=f"{amps:g}", cause=f"the charger {answer.cause}")
        elif answer.outcome is CommandOutcome.ACCEPTED and (before is False or amps != before):  # not a mere renewal
            logs.info("limit set", **where, amps=f"{amps:g}")

    async def _stop(self, outlet: EvseState) -> None:
        if session := outlet.facts.session:
            logs.warning("stopping a car that overloads its circuit and cannot be lowered", **self._where(outlet))
            await send(self._services, outlet.facts.charger.id, RemoteStop(session.transaction_id))

    def _where(self, outlet: EvseState) -> dict[str, object]:
        return {"site": self.steering.site.name, "charger": outlet.facts.charger.name, "connector": outlet.facts.number}
