import asyncio
import re

from chargepoint_sim.car import Car
from tests.support.waiting import until


class Yard:
    """Simulated chargers on a managed site, and the most that their cars have drawn together."""

    def __init__(self, alpha, simulated, stack):
        self._alpha, self._simulated, self._stack = alpha, simulated, stack
        self.chargers, self.most_amps = [], 0
        stack.callback(asyncio.create_task(self._keep_looking()).cancel)

    async def _keep_looking(self):
        while True:
            await asyncio.sleep(1)
            self.drawn()

    async def connect(self, *faults, version="1.6", **parts):
        charger = self._simulated(f"CP{len(self.chargers)}", version, faults=faults, meter_seconds=10, **parts)
        await self._stack.enter_async_context(charger.connected())
        self.chargers.append(charger)
        await self.until(lambda: len(charger.hardware.profiles.held), len(charger.hardware.connectors))
        await self.passes(8)  # until then it counts at its rating
        return charger

    async def plug_in(self, number, connector=1, **car):
        await self.chargers[number].plug_in(Car(**{"follow_seconds": 0} | car), f"T{number}", connector)

    def drawn(self):
        amps = [round(c.drawn_amps, 1) for each in self.chargers for c in each.hardware.connectors.values()]
        self.most_amps = max(self.most_amps, sum(amps))
        return amps

    async def draws(self, *amps):
        await self.until(self.drawn, [*amps])

    async def until(self, probe, expected=...):
        return await until(probe, expected, seconds=600)

    async def passes(self, seconds):
        await asyncio.sleep(seconds)

    async def alerts(self):
        return {alert["condition"]: alert["text"] for alert in await self._alpha.run("alert list")}

    async def alerted(self, condition):
        await self.until(lambda: self._alpha.db.fetchval("select true from alerts where condition = $1", condition))
        return (await self.alerts())[condition]

    async def learnt(self, charger="CP0"):
        habits = await self._alpha.run("charger steering", id=charger)
        return {habit["name"]: habit["value"] for habit in habits if habit["source"] == "learnt"}

    async def explained(self, session):
        said = await self._alpha.run("session explain", id=session)
        return re.sub(r"\d\d:\d\d", "TIME", said["explanation"])
