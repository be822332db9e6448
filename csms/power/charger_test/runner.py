"""Starting the test of a charger beside its site's controller, and keeping its results."""

from typing import NamedTuple

from csms.bus import Service
from csms.common.tasks import Tasks
from csms.fleet.topics import SITE_CHANGED
from csms.power.charger_test.probe import ChargerProbe
from csms.power.charger_test.steps import ChargerTestProcedure
from csms.power.evse.limit_range import reserved_amps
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
START_CHARGER_TEST = Service[ChargerTestRequest, str | None]("site.test")


class ChargerTestRunner:
    def __init__(self, services: Services, tasks: Tasks, controller: Controller, site_id: int) -> None:
        self._services, self._tasks, self._controller, self._site_id = services, tasks, controller, site_id
        self._running: EvseState | None = None

    @property
    def charger_id(self) -> int | None:
        """Of the one that is being tested."""
        return self._running.config.charger.id if self._running else None

    async def start(self, request: ChargerTestRequest) -> str | None:
        await self._controller.catch_up()
        evses = [e for e in self._controller.engine.evses.values() if e.config.charger.id == request.charger_id]
        chosen = (e for e in evses if e.config.session and request.connector in (None, e.config.number))
        evse = next(chosen, None)
        if evse is None:
            return "plug a car into it and start a charge first"
        if obstacle := self._obstacle(evse, evses, anyway=request.anyway):
            return obstacle
        self._running, probe = evse, ChargerProbe(self._services, self._controller, evse, self._site_id)
        try:
            await self._services.pool.execute(
                """insert into charger_tests (charger_id, connector, started_at, steps) values ($1, $2, $3, '[]')
                   on conflict (charger_id) do update
                   set (connector, started_at, ended_at, doing, steps) = ($2, $3, null, null, '[]')""",
                request.charger_id,
                evse.config.number,
                self._services.clock.now(),
            )
        except BaseException:
            self._running = None
            raise
        self._tasks.spawn_logged("testing a charger", self._run(probe, request))
        return None

    def _obstacle(self, evse: EvseState, of_its_charger: list[EvseState], *, anyway: bool) -> str | None:
        engine, now = self._controller.engine, self._controller.now()
        powered = engine.powered(now)
        if self._running:
            return f"{name_of(self._running)} is being tested, and a site has one test at a time"
        if not (evse.config.session and evse.config.session.allowed):
            return "start the charge with a card that is accepted"
        if any(other.is_emergency for other in powered):
            return "an emergency vehicle is charging on the site"
        if anyway:
            return None
        if any(other.config.session for other in of_its_charger if other is not evse):
            return "its restart would disturb the car on another of its connectors; wait for that, or give --anyway"
        room = AvailableCurrent(engine.capacity.at(now).present)
        for other in powered:
            room.take(other.lines, 0 if other is evse else reserved_amps(other))
        if (free := room.free(evse.lines)) < (rating := evse.config.max_amps):
            return (
                f"if it fails it draws {rating:g} A for up to three minutes, and only {max(0, free)} A can be freed; "
                "give --anyway if the fuse can bear that, or if the car takes less"
            )
        return None

    async def _run(self, probe: ChargerProbe, request: ChargerTestRequest) -> None:
        async def tell(doing: str | None) -> None:
            await self._services.pool.execute(
                "update charger_tests set doing = $2, steps = $3, ended_at = $4 where charger_id = $1",
                request.charger_id,
                doing,
                [step._asdict() for step in procedure.steps],
                None if doing else self._services.clock.now(),
            )

        procedure = ChargerTestProcedure(probe, tell, by_hand=request.power_cut)
        try:
            with probe.in_charge():
                await procedure.run()
                probe.evse.charger.tested(procedure.found)
            await self._controller.store_now()
            self._services.bus.publish(SITE_CHANGED, self._site_id)  # for the others of its model
            await tell(None)
        finally:
            self._running = None
