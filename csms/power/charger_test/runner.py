"""Starting the test of a charger beside its site's controller, and keeping its results."""

from typing import NamedTuple

from csms.bus import Service
from csms.common.tasks import Tasks
from csms.fleet.topics import SITE_CHANGED
from csms.power.charger_test.probe import ChargerProbe
from csms.power.charger_test.steps import ChargerTestProcedure
from csms.power.evse.limit_range import held_amps
from csms.power.evse.state import EvseState
from csms.power.model.circuits import AvailableCurrent
from csms.power.runtime.controller import Controller
from csms.power.status.reasons import name_of
from csms.services import Services


class ChargerTestRequest(NamedTuple):
    charger_id: int
    connector: int | None  # None for the one that has a car
    power_cut: bool
    anyway: bool


# Keyed by site. The answer is why it cannot begin, or None.
START_DRILL = Service[ChargerTestRequest, str | None]("site.test")


class ChargerTestRunner:
    def __init__(self, services: Services, tasks: Tasks, controller: Controller, site_id: int) -> None:
        self._services, self._tasks, self._controller, self._site_id = services, tasks, controller, site_id
        self._running: EvseState | None = None

    @property
    def charger_id(self) -> int | None:
        """Of the one that is being tested."""
        return self._running.facts.charger.id if self._running else None

    async def start(self, order: ChargerTestRequest) -> str | None:
        await self._controller.catch_up()
        outlets = [o for o in self._controller.steering.outlets.values() if o.facts.charger.id == order.charger_id]
        chosen = (o for o in outlets if o.facts.session and order.connector in (None, o.facts.number))
        outlet = next(chosen, None)
        if outlet is None:
            return "plug a car into it and start a charge first"
        if obstacle := self._obstacle(outlet, outlets, anyway=order.anyway):
            return obstacle
        self._running, rig = outlet, ChargerProbe(self._services, self._controller, outlet, self._site_id)
        try:
            await self._services.pool.execute(
                """insert into charger_tests (charger_id, connector, started_at, steps) values ($1, $2, $3, '[]')
                   on conflict (charger_id) do update
                   set (connector, started_at, ended_at, doing, steps) = ($2, $3, null, null, '[]')""",
                order.charger_id,
                outlet.facts.number,
                self._services.clock.now(),
            )
        except BaseException:
            self._running = None
            raise
        self._tasks.spawn_logged("testing a charger", self._run(rig, order))
        return None

    def _obstacle(self, outlet: EvseState, of_its_charger: list[EvseState], *, anyway: bool) -> str | None:
        steering, now = self._controller.steering, self._controller.now()
        powered = steering.powered(now)
        if self._running:
            return f"{name_of(self._running)} is being tested, and a site has one test at a time"
        if not (outlet.facts.session and outlet.facts.session.allowed):
            return "start the charge with a card that is accepted"
        if any(other.is_emergency for other in powered):
            return "an emergency vehicle is charging on the site"
        if anyway:
            return None
        if any(other.facts.session for other in of_its_charger if other is not outlet):
            return "its restart would disturb the car on another of its connectors; wait for that, or give --anyway"
        room = AvailableCurrent(steering.supply.capacity(now).present)
        for other in powered:
            room.take(other.lines, 0 if other is outlet else held_amps(other))
        if (free := room.free(outlet.lines)) < (rating := outlet.facts.max_amps):
            return (
                f"if it fails it draws {rating:g} A for up to three minutes, and only {max(0, free)} A can be freed; "
                "give --anyway if the fuse can bear that, or if the car takes less"
            )
        return None

    async def _run(self, rig: ChargerProbe, order: ChargerTestRequest) -> None:
        async def tell(doing: str | None) -> None:
            await self._services.pool.execute(
                "update charger_tests set doing = $2, steps = $3, ended_at = $4 where charger_id = $1",
                order.charger_id,
                doing,
                [step._asdict() for step in drill.steps],
                None if doing else self._services.clock.now(),
            )

        drill = ChargerTestProcedure(rig, tell, by_hand=order.power_cut)
        try:
            with rig.in_charge():
                await drill.run()
                rig.outlet.charger.tested(drill.found)
            await self._controller.store_now()
            self._services.bus.publish(SITE_CHANGED, self._site_id)  # for the others of its model
            await tell(None)
        finally:
            self._running = None
