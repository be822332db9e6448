"""An estate as its fuse sees it: simulated chargers on rotated phases, and a building."""

import asyncio
from datetime import datetime

from tests.support.waiting import until

STEP_SECONDS, _LOOK_SECONDS = 120, 5


class Estate:
    """Time passes in steps. Between two the server catches up, and within each the fuse is looked at every 5 s."""

    def __init__(self, provider, clock, fuse_amps):
        self._provider, self._clock, self._fuse_amps = provider, clock, fuse_amps
        self.chargers, self.wiring = {}, {}  # by id; the wiring has the supply's phase, from 0, on each terminal
        self.building_amps, self.meter_key, self.has_server = [0, 0, 0], None, True
        self.peak_amps, self._have_current = [0, 0, 0], set()

    def load(self):
        """What really flows in each phase now."""
        amps = [*self.building_amps]
        for name, charger in self.chargers.items():
            if drawn := charger.connector().drawn_amps:
                for phase in self.wiring[name][: charger.connector().car.phases]:
                    amps[phase] += drawn
        return amps

    def metered_wh(self):
        return {name: charger.connector().metered_wh for name, charger in self.chargers.items()}

    def online(self):
        return len(self._online())

    def _online(self):
        return [charger.uplink for charger in self.chargers.values() if charger.uplink.online.is_set()]

    def is_before(self, moment):
        return self._clock.now() < datetime.fromisoformat(f"{moment}Z")

    async def step(self):
        # A car that goes on waiting has nothing new to report, and the test is the shorter for it.
        had_current = self._have_current
        self._have_current = {
            each for each in self.chargers.values() if each.connector().offered_amps or each.connector().drawn_amps
        }
        await asyncio.gather(*(charger.report() for charger in had_current | self._have_current))
        if self.has_server:
            # A queue that emptied by one reading a step would pass for a charger whose clock is slow.
            await until(lambda: not any(uplink.queue for uplink in self._online()), seconds=90)
            headers = {"Authorization": f"Bearer {self.meter_key}"}
            async with self._provider.http.post("/meter", json={"amps": self.load()}, headers=headers) as response:
                assert response.status == 204
            await self._provider.run("site watch", name="estate")  # it waits for the controller
        for _ in range(STEP_SECONDS // _LOOK_SECONDS):
            load = self.load()
            assert max(load) <= self._fuse_amps, f"{load} A at {self._clock.now()}"
            self.peak_amps = [*map(max, self.peak_amps, load)]
            await self._clock.jump(_LOOK_SECONDS)

    async def steps_until(self, probe):
        async def after_a_step():
            await self.step()
            return probe()

        return await until(after_a_step, seconds=60)
