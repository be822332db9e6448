"""Runs a scenario: connects its chargers, takes its steps on time, and prints what the connectors do."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from chargepoint_sim.charger import Charger
from chargepoint_sim.protocol.uplink import CONNECTION_ERRORS
from chargepoint_sim.protocol.websocket import ConnectionRejected
from chargepoint_sim.scenario import Scenario, Step

_CONNECTING_AT_ONCE = 50
_MAX_SHOWN_SINGLY = 10
_LAST_MESSAGES_SECONDS = 30


@dataclass
class Summary:
    """The result of a scenario. `undelivered` counts messages, and `refused` has a line for each refused token."""

    chargers: int
    energy_wh: int = 0
    undelivered: int = 0
    refused: list[str] = field(default_factory=list)


class ScenarioRunner:
    """Runs a scenario until its time is up or `finished` is set. It passes each line of progress to `say`."""

    def __init__(self, scenario: Scenario, base_url: str, say: Callable[[str], None]) -> None:
        self._scenario, self._say = scenario, say
        self._chargers = {spec.id: spec.build(base_url) for spec in scenario.charger}
        self._summary = Summary(len(self._chargers))
        self._connecting, self._booted = asyncio.Semaphore(_CONNECTING_AT_ONCE), asyncio.Barrier(len(self._chargers))
        self.finished = asyncio.Event()

    async def run(self) -> Summary:
        """Run to the end. If a charger cannot connect, raise an exception group with `ConnectionRejected`."""
        async with asyncio.TaskGroup() as group:
            printer = group.create_task(self._print_states())
            steps: dict[str, list[Step]] = {charger_id: [] for charger_id in self._chargers}
            for step in sorted(self._scenario.step, key=lambda step: step.at):
                steps[step.charger].append(step)
            await asyncio.wait(
                [group.create_task(self._run_charger(self._chargers[name], own)) for name, own in steps.items()]
            )
            printer.cancel()
        return self._summary

    async def _run_charger(self, charger: Charger, steps: list[Step]) -> None:
        connectors = charger.hardware.select(None)
        first_wh = sum(connector.metered_wh for connector in connectors)
        try:
            async with contextlib.AsyncExitStack() as stack:
                async with self._connecting:
                    await stack.enter_async_context(charger.connected())
                if await self._booted.wait() == 0 and self._scenario.seconds:
                    asyncio.get_running_loop().call_later(self._scenario.seconds, self.finished.set)
                await self._take_steps(charger, steps)
                await self.finished.wait()
                await self._unplug_all(charger)
        except* CONNECTION_ERRORS as errors:
            error: BaseException = errors
            while isinstance(error, BaseExceptionGroup):
                error = error.exceptions[0]
            raise ConnectionRejected(f"{charger.id}: {str(error) or type(error).__name__}") from None
        self._summary.energy_wh += sum(connector.metered_wh for connector in connectors) - first_wh
        self._summary.undelivered += len(charger.uplink.queue)

    async def _take_steps(self, charger: Charger, steps: list[Step]) -> None:
        began = time.monotonic()
        for step in steps:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.finished.wait(), max(0.001, began + step.at - time.monotonic()))
                return
            match step.do:
                case "plug-in":
                    await self._plug_in(charger, step)
                case "unplug":
                    await charger.unplug(step.connector)
                case "offline":
                    charger.go_offline()
                case "online":
                    charger.uplink.allowed.set()
                case "reboot":
                    await charger.reboot()

    async def _plug_in(self, charger: Charger, step: Step) -> None:
        status = await charger.plug_in(step.car(), step.token, step.connector)
        if status not in (None, "Accepted"):
            self._summary.refused.append(f"{charger.id}: the token is refused: {status}")
            if len(self._scenario.step) == 1:  # nothing else is to happen
                self.finished.set()

    async def _unplug_all(self, charger: Charger) -> None:
        """Unplug a charger's cars, and give its last messages some time to be delivered."""
        charger.uplink.allowed.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LAST_MESSAGES_SECONDS):
                for connector in charger.hardware.select(None):
                    if connector.car:
                        await charger.unplug(connector.number)
                for event in [*charger.uplink.queue]:
                    await event.done.wait()

    async def _print_states(self) -> None:
        few, shown = len(self._chargers) <= _MAX_SHOWN_SINGLY, dict[str, str]()
        while True:
            await asyncio.sleep(0.2 if few else 2)
            for subject, state in (self._connector_states() if few else self._fleet_state()).items():
                if shown.get(subject) != state:
                    shown[subject] = state
                    self._say(f"{subject}: {state}")

    def _connector_states(self) -> dict[str, str]:
        return {
            f"{charger.id}/{c.number}": f"{c.status}, offered {c.offered_amps:.0f} A, drawing {c.drawn_amps:.0f} A"
            + ("" if charger.uplink.online.is_set() else ", offline")
            for charger in self._chargers.values()
            for c in charger.hardware.select(None)
        }

    def _fleet_state(self) -> dict[str, str]:
        chargers = self._chargers.values()
        online = sum(charger.uplink.online.is_set() for charger in chargers)
        # Not in amps, which do not add up over cars that use different phases.
        connectors = [c for charger in chargers for c in charger.hardware.select(None) if c.transaction]
        kw = [c.car.watts / 1000 if c.drawn_amps and c.car else 0 for c in connectors]
        return {"fleet": f"{online} of {len(chargers)} online, {len(kw)} cars drawing {sum(kw):.0f} kW"}
