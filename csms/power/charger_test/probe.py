"""What a test can do to its charger, and see of it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterator
from datetime import timedelta
from typing import NamedTuple

from csms.fleet.commands import CommandOutcome, Reset, Schedule, Trigger
from csms.fleet.dispatch import send
from csms.fleet.topics import CHARGER_REFUSED
from csms.metering.model import BUILDING_MEASURED, BuildingReading
from csms.power.control.engine import allotted_amps
from csms.power.evse.demand import START_UP_SECONDS
from csms.power.evse.measured_current import MeasuredCurrent, measured_current, on_any_phases, phases_in, supply_volts
from csms.power.evse.state import EvseState
from csms.power.model.schedule import constant, then
from csms.power.runtime.controller import Controller
from csms.services import Services
from csms.sessions.energy.points import Reading
from csms.sessions.energy.readings import MEASURED

_ASK_EVERY_SECONDS = 5
_READING_SECONDS, _REGISTER_SECONDS = 150, 60
_FIRST_PERIOD_SECONDS = 85  # its fall is sent early, for a wrong clock
_MAX_REFUSAL = timedelta(minutes=8)  # in case the server stops meanwhile


class Stopped(Exception):
    """The test cannot go on."""


class Alone(NamedTuple):
    amps: float  # the mean
    had_a_charge: bool  # a transaction ran while it had no server


class ChargerProbe:
    def __init__(self, services: Services, controller: Controller, evse: EvseState, site_id: int) -> None:
        assert evse.config.session
        self._services, self._controller, self._engine = services, controller, controller.engine
        self.evse, self._site_id, self._session_id = evse, site_id, evse.config.session.id
        self._readings: list[tuple[float, Reading]] = []  # since the latest limit, by the ticks of their arrival
        self._meters: dict[int, tuple[float, ...]] = {}
        self._register: tuple[float, float] | None = None  # the latest, and its tick
        self._count = len(evse.config.phases)  # of those over which its energy is spread

    @contextlib.contextmanager
    def in_charge(self) -> Iterator[None]:
        bus = self._services.bus
        leave = [
            bus.subscribe(MEASURED, self._measured, key=self.evse.config.charger.id),
            bus.subscribe(BUILDING_MEASURED, self._building_measured, key=self._site_id),
        ]
        self._give(constant(self.evse.offer(self._controller.now())[0]))
        try:
            yield
        finally:
            self._give(None)
            for unsubscribe in leave:
                unsubscribe()

    @property
    def site_phases(self) -> int:
        return self._engine.site.phases

    @property
    def has_its_car(self) -> bool:
        return self.evse.config.session is not None and self.evse.config.session.id == self._session_id

    @property
    def meter_amps(self) -> tuple[float, ...] | None:
        """On each phase of the nearest meter above it."""
        return next((self._meters[circuit] for circuit, _ in self.evse.lines if circuit in self._meters), None)

    @property
    def peak_amps(self) -> float:
        return max((draw.min_amps for _, reading in self._readings if (draw := self._current_in(reading))), default=0)

    async def make_room(self) -> None:
        def others_are_down() -> bool:
            now = self._controller.now()
            others = allotted_amps((e for e in self._engine.powered(now) if e is not self.evse), now)
            room = self._engine.capacity.at(now).present
            return all(others[line] <= max(0, room[line] - self.evse.config.max_amps) for line in self.evse.lines)

        await self.wait_for(others_are_down, "other chargers hold current that they do not give up; see csms status")

    async def measure(self, amps: int, *, first: int | None = None) -> MeasuredCurrent:
        """Give it a limit, and see what its car then draws. It is nothing if 0 A has ended the charge.

        With `first`, it has that for a while, and must go on to `amps` by itself.
        """
        evse, clock, wait = self.evse, self._services.clock, 0 if first is None else _FIRST_PERIOD_SECONDS
        schedule = (
            then(constant(first), clock.now() + timedelta(seconds=wait), constant(amps)) if first else constant(amps)
        )
        changed = clock.tick() + wait

        def is_set() -> bool:
            limit = evse.active_profile
            return (limit.delivered and not limit.unconfirmed and limit.confirmed == schedule) or not self.has_its_car

        self._give(schedule)
        await self.wait_for(is_set, f"it could not be given {amps} A; see csms status")
        self._readings, settled = [], max(changed, clock.tick()) + START_UP_SECONDS
        while self.has_its_car and not (draw := self._draw_since(settled)):
            if clock.tick() > settled + _READING_SECONDS:
                raise Stopped("it sends too few readings; see csms site set --meter-seconds")
            await self._ask_for_a_reading()
        if self.has_its_car and draw:
            return draw
        if amps:
            raise Stopped("the charge has ended; start it again, and repeat the test")
        return MeasuredCurrent(0, 0)

    async def reset(self) -> None:
        answer = await send(self._services, self.evse.config.charger.id, Reset(hard=True))
        if answer.outcome in (CommandOutcome.REFUSED, CommandOutcome.NOT_SENT):
            raise Stopped(f"it {answer.cause}; repeat the test with --power-cut")

    @contextlib.asynccontextmanager
    async def refusing_it(self) -> AsyncIterator[asyncio.Event]:
        """Its next connections. The event is set once it has tried one."""
        services, charger, knocked = self._services, self.evse.config.charger, asyncio.Event()
        self._before, self._boots, self._began = self._register, charger.boots, services.clock.now()
        unsubscribe = services.bus.subscribe(CHARGER_REFUSED, lambda _: knocked.set(), key=charger.id)
        refuse = "update chargers set refused_until = $2 where id = $1"
        await services.pool.execute(refuse, charger.id, self._began + _MAX_REFUSAL)
        try:
            yield knocked
        finally:
            unsubscribe()
            await services.pool.execute(refuse, charger.id, None)
        self._let_in = services.clock.now()

    async def drawn_alone(self) -> Alone:
        """By its register, once it is back and has sent what it had queued."""
        evse, clock = self.evse, self._services.clock
        await self.wait_for(lambda: evse.config.charger.online, "it has not connected again", seconds=600)
        await self.wait(START_UP_SECONDS)
        if evse.config.charger.boots == self._boots:
            raise Stopped("it came back without having restarted")
        await self._ask_for_a_reading()
        ((wh, had_a_charge),) = await self._services.pool.fetch(
            """select max(greatest(meter_stop_wh::float8, (select max(energy_wh) from readings
                                                           where session_id = s.id and at >= $3))),
                      coalesce(bool_or(started_at < $4 and coalesce(ended_at, 'infinity') > $4), false)
               from sessions s where evse_id = $1 and id >= $2""",
            evse.config.id,
            self._session_id,
            self._began,
            self._let_in - timedelta(seconds=START_UP_SECONDS),
        )
        if wh is None or self._before is None or wh < self._before[0]:
            raise Stopped("its energy register does not show what it drew")
        return Alone(self._mean_amps(wh - self._before[0], clock.tick() - self._before[1]) / self._count, had_a_charge)

    async def wait(self, seconds: float) -> None:
        end = self._services.clock.tick() + seconds
        await self.wait_for(lambda: self._services.clock.tick() >= end, "", seconds=seconds + 10)

    async def wait_for(self, is_so: Callable[[], bool], otherwise: str, seconds: float = 60) -> None:
        deadline = self._services.clock.tick() + seconds
        while not is_so():
            if any(evse.is_emergency for evse in self._engine.evses.values()):
                raise Stopped("an emergency vehicle has come")
            if self._services.clock.tick() > deadline:
                raise Stopped(otherwise)
            await self._services.clock.sleep(0.5)

    def _give(self, limit: Schedule | None) -> None:
        self.evse.test_limit = limit
        self._controller.stepper.wake()

    async def _ask_for_a_reading(self) -> None:
        """One that takes no such question has its own interval."""
        config = self.evse.config
        await send(
            self._services, config.charger.id, Trigger("meter", config.number), timedelta(seconds=_ASK_EVERY_SECONDS)
        )
        await self.wait(_ASK_EVERY_SECONDS)

    def _measured(self, news: tuple[int, Reading]) -> None:
        if news[0] == self.evse.config.number:
            self._readings.append((monotonic := self._services.clock.tick(), reading := news[1]))
            if reading.energy_wh is not None:
                self._register, self._count = (reading.energy_wh, monotonic), phases_in(reading, self.evse.config)

    def _building_measured(self, reading: BuildingReading) -> None:
        self._meters[reading.circuit_id] = reading.amps

    def _current_in(self, reading: Reading) -> MeasuredCurrent | None:
        return measured_current(reading, self.evse.config, self._engine.site.voltage)

    def _draw_since(self, settled: float) -> MeasuredCurrent | None:
        readings = [(monotonic, reading) for monotonic, reading in self._readings if monotonic >= settled]
        if draws := [draw for _, reading in readings if (draw := self._current_in(reading))]:
            return draws[-1]
        marks = [(monotonic, reading.energy_wh) for monotonic, reading in readings if reading.energy_wh is not None]
        if not marks or (seconds := marks[-1][0] - marks[0][0]) < _REGISTER_SECONDS:
            return None
        return on_any_phases(self._mean_amps(marks[-1][1] - marks[0][1], seconds), self._count)

    def _mean_amps(self, wh: float, seconds: float) -> float:
        """Added up over the phases."""
        return wh * 3600 / (seconds * supply_volts(self.evse.config, self._engine.site.voltage))
