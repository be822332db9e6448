"""One site's controller. Loading, steering and storing run apart, so that a decrease never waits for the database."""

import asyncio
import functools
from datetime import timedelta
from typing import NamedTuple

from csms import logs
from csms.bus import Service, Unsubscribe
from csms.fleet.commands import ClearLimits, SetLimit
from csms.fleet.dispatch import Answer, Outcome, send
from csms.fleet.signals import CHARGER_CHANGED
from csms.operations.context import Services
from csms.power import storage
from csms.power.held import Moment
from csms.power.keeper import Keeper
from csms.power.outlet import Outlet
from csms.power.schedules import peak
from csms.power.steering import Order, Steering
from csms.sessions.readings import MEASURED, Reading
from csms.tasks import Routine, Tasks

_ANSWER_WITHIN = timedelta(seconds=10)
_FRESH_READING = timedelta(seconds=60)  # an older one is history from a charger's queue
_GATHER_SECONDS = 0.05  # news comes in bursts, and one pass serves a whole burst


class OutletState(NamedTuple):
    charger: str
    connector: int
    session_id: int | None
    limit_amps: float
    may_draw_amps: float
    steerable: bool
    reason: str


# Keyed by site: its powered EVSEs, and the most that any phase of its supply may be carrying.
SITE_STATE = Service[None, tuple[list[OutletState], float]]("site.state")


class Controller:
    def __init__(self, services: Services, site_id: int, name: str, lease: int) -> None:
        self._services, self._site_id, self._name, self._lease = services, site_id, name, lease
        self._steering, self._tasks = Steering(), Tasks()
        self._by_place: dict[tuple[int, int], Outlet] = {}
        self._subscriptions: dict[int, list[Unsubscribe]] = {}
        self._adoptions: dict[int, asyncio.Task[Answer]] = {}
        self._keeper = Keeper(services, site_id, lease, lambda: self._steering.to_store(self._now()))
        self._steerer = Routine("steering", self._steer, services.clock, every_seconds=30)
        self.loader = Routine("loading a site", self._load, services.clock, every_seconds=30)
        self._stop_serving = services.bus.serve(SITE_STATE, self._state, key=site_id)
        for routine in (self.loader, self._steerer, self._keeper.routine):
            self._tasks.spawn(routine.run())

    async def close(self) -> None:
        await self._tasks.close()
        self._stop_serving()
        self._follow(set())

    def _now(self) -> Moment:
        return Moment(self._services.clock.now(), self._services.clock.tick())

    async def _load(self) -> None:
        pool = self._services.pool
        site = await storage.load_site(pool, self._site_id)
        if site is None:
            return
        new = [evse.id for evse in site.evses if evse.id not in self._steering.outlets]
        stored = await storage.load_limits(pool, new) if new else []
        self._keeper.forget(new)
        self._steering.update(site, stored, self._now())
        self._by_place = {(o.facts.charger_id, o.facts.number): o for o in self._steering.outlets.values()}
        self._follow({evse.charger_id for evse in site.evses})
        if new:
            self.loader.wake()  # news of these may have come before we listened
        self._steerer.wake()
        await asyncio.sleep(_GATHER_SECONDS)

    def _follow(self, charger_ids: set[int]) -> None:
        bus = self._services.bus
        for gone in self._subscriptions.keys() - charger_ids:
            self._adoptions.pop(gone, None)
            for unsubscribe in self._subscriptions.pop(gone):
                unsubscribe()
        for new in charger_ids - self._subscriptions.keys():
            self._subscriptions[new] = [
                bus.subscribe(CHARGER_CHANGED, self.loader.wake, key=new),
                bus.subscribe(MEASURED, functools.partial(self._measured, new), key=new),
            ]

    def _measured(self, charger_id: int, news: tuple[int, Reading]) -> None:
        evse_number, reading = news
        outlet = self._by_place.get((charger_id, evse_number))
        amps = reading.highest_amps()
        if outlet is None or amps is None or outlet.expects(amps):
            return
        now = self._now()
        if abs(now.at - reading.at) < _FRESH_READING and outlet.measured(amps, now):
            if outlet.overdraw(now):
                logs.warning("a charger draws more than its limit", charger=outlet.facts.charger, amps=amps)
            self._steerer.wake()

    async def _steer(self) -> float:
        now = self._now()
        for order in self._steering.step(now):
            self._tasks.spawn(self._carry_out(order))
        self._keeper.routine.wake()
        due = now.tick + self._steering.seconds_until_due(now)
        await asyncio.sleep(_GATHER_SECONDS)
        return max(0.0, due - self._services.clock.tick())

    async def _carry_out(self, order: Order) -> None:
        answer = Answer(Outcome.UNANSWERED)
        try:
            answer = await self._send(order)
        finally:
            overtaken = order.limit.awaited is not order.sent
            order.answered(answer.outcome, self._now())
            self._steerer.wake()
        facts, amps = order.outlet.facts, peak(order.sent.schedule, self._services.clock.now())
        where = {"site": self._name, "charger": facts.charger, "connector": facts.number, "amps": f"{amps:g}"}
        if answer.outcome is Outcome.ACCEPTED:
            logs.info("limit set", **where, reason=order.outlet.reason if order.transaction_id else "the default")
        elif not overtaken:
            logs.warning("limit not set", **where, cause=f"the charger {answer.cause}")

    async def _send(self, order: Order) -> Answer:
        facts = order.outlet.facts
        if not facts.adopted and (failed := await self._adopt(facts.charger_id)):
            return Answer(Outcome.NOT_SENT, failed.cause)
        if not order.lowers and not await self._keeper.stored():
            return Answer(Outcome.NOT_SENT, "was not asked, because the limit could not be stored")
        if order.limit.awaited is not order.sent:
            return Answer(Outcome.NOT_SENT, "has a newer order")
        sequence = self._lease, order.sent.number
        command = SetLimit(
            facts.number, order.transaction_id, order.sent.schedule, self._site_id, sequence, order.lowers
        )
        return await send(self._services, facts.charger_id, command, _ANSWER_WITHIN)

    async def _adopt(self, charger_id: int) -> Answer | None:
        """Clear a former server's profiles, which could outrank ours. It is done once, before any of our own."""
        if charger_id not in self._adoptions:
            self._adoptions[charger_id] = self._tasks.spawn(
                send(self._services, charger_id, ClearLimits(), _ANSWER_WITHIN)
            )
        adoption = self._adoptions[charger_id]
        answer = await adoption
        if answer.outcome in (Outcome.ACCEPTED, Outcome.REFUSED):  # asking again would not change a refusal
            self._keeper.adopted(charger_id)
            return None
        if self._adoptions.get(charger_id) is adoption:
            del self._adoptions[charger_id]
        return answer

    async def _state(self, _: None) -> tuple[list[OutletState], float]:
        now = self._now()
        outlets = [
            OutletState(
                outlet.facts.charger,
                outlet.facts.number,
                outlet.facts.session.id if outlet.facts.session else None,
                (outlet.transaction or outlet.default).ceiling(now),
                outlet.may_draw(now),
                outlet.steerable(now),
                outlet.reason,
            )
            for outlet in self._steering.powered()
        ]
        return outlets, self._steering.supply_amps(now)
