"""Tells what the servers report, and waits for each step to really happen."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

from chargepoint_sim.charger import Charger
from csms.common.errors import Failure
from csms.demo.providers import Provider

T = TypeVar("T")

_STEP_SECONDS = 20
_POLL_SECONDS = 0.1
_STEADY_SECONDS = 0.6


class Narrator:
    def __init__(self, host: Provider, bays: Mapping[str, Charger], limit_amps: int, *, quiet: bool) -> None:
        self._host, self._bays, self._limit_amps, self._quiet = host, bays, limit_amps, quiet
        self._began = time.monotonic()
        self._shown: list[float | None] = [None] * len(bays)
        self._latest, self._changed = self._shown, self._began
        self.steps: list[str] = []
        self.peak_amps = 0.0

    def say(self, text: str = "") -> None:
        if not self._quiet:
            print(text, flush=True)

    def step(self, text: str) -> None:
        self.steps.append(text)
        self.say(f"\n{len(self.steps)}. {text}")

    def heading(self) -> None:
        self.say(" " * 9 + "".join(f"{name:>12}" for name in self._bays) + f"{'total':>12}")

    async def until(self, what: str, probe: Callable[[], Awaitable[T | None]]) -> T:
        deadline = time.monotonic() + _STEP_SECONDS
        while not (found := await probe()):
            if time.monotonic() > deadline:
                raise Failure(f"the demo failed: {what} did not happen within {_STEP_SECONDS} s")
            await asyncio.sleep(_POLL_SECONDS)
        return found

    async def until_drawn(self, what: str, fits: Callable[[list[float]], bool]) -> None:
        """Show what the cars draw, by the meter readings that the server holds, until it fits."""

        async def probe() -> bool:
            (site,) = await self._host.ask("GET /status")
            cars = {car["charger"]: car["drawn_amps"] or 0 for car in site["cars"]}
            amps = [cars.get(charger.id) for charger in self._bays.values()]
            # The chargers report one after another. Waiting until they agree makes one line of one change.
            if amps != self._latest:
                self._latest, self._changed = amps, time.monotonic()
            if time.monotonic() < self._changed + _STEADY_SECONDS:
                return False
            if amps != self._shown:
                self._show(amps)
            return fits([each or 0 for each in amps])

        await self.until(what, probe)

    async def watch_the_fuse(self) -> None:
        """Looks at the cars themselves, so that it does not depend on what the server believes."""
        while True:
            self.peak_amps = max(self.peak_amps, sum(charger.connector().drawn_amps for charger in self._bays.values()))
            await asyncio.sleep(0.02)

    def _show(self, amps: list[float | None]) -> None:
        self._shown = amps
        total = sum(each or 0 for each in amps)
        cells = "".join(f"{'-' if each is None else f'{each:g} A':>12}" for each in amps)
        filled = round(total / 2)
        bar = "#" * filled + "." * (self._limit_amps // 2 - filled)
        self.say(f"{self._changed - self._began:7.1f} s{cells}{f'{total:g} of {self._limit_amps} A':>12}  {bar}")
