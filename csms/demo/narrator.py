"""Prints the demo's steps and the cars' currents, and waits for each step to happen."""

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
    """Prints what the host reports, unless `quiet`. It keeps the steps and the highest total current for `--json`."""

    def __init__(self, host: Provider, chargers: Mapping[str, Charger], limit_amps: int, *, quiet: bool) -> None:
        self._host, self._chargers, self._limit_amps, self._quiet = host, chargers, limit_amps, quiet
        self._started_at = time.monotonic()
        self._shown: list[float | None] = [None] * len(chargers)
        self._latest, self._changed_at = self._shown, self._started_at
        self.steps: list[str] = []
        self.peak_amps = 0.0

    def say(self, text: str) -> None:
        """Print a line."""
        if not self._quiet:
            print(text, flush=True)

    def step(self, text: str) -> None:
        """Announce the next numbered step."""
        self.steps.append(text)
        self.say(f"\n{len(self.steps)}. {text}")

    def heading(self) -> None:
        """Print the heading of the table of currents."""
        self.say(" " * 9 + "".join(f"{name:>12}" for name in self._chargers) + f"{'total':>12}")

    async def until(self, what: str, probe: Callable[[], Awaitable[T | None]]) -> T:
        """Poll until `probe` returns something true, and return that. `what` names the step if it times out."""
        deadline = time.monotonic() + _STEP_SECONDS
        while not (found := await probe()):
            if time.monotonic() > deadline:
                raise Failure("demo-step-timed-out", step=what, seconds=_STEP_SECONDS)
            await asyncio.sleep(_POLL_SECONDS)
        return found

    async def until_drawn(self, what: str, is_expected: Callable[[list[float]], bool]) -> None:
        """Print the cars' currents, from the server's meter readings, until `is_expected` accepts them."""

        async def probe() -> bool:
            (site,) = await self._host.ask("GET /status")
            cars = {car["charger"]: car["drawn_amps"] or 0 for car in site["cars"]}
            amps = [cars.get(charger.id) for charger in self._chargers.values()]
            # The chargers report one after another. Waiting for steady readings prints each change once.
            if amps != self._latest:
                self._latest, self._changed_at = amps, time.monotonic()
            if time.monotonic() < self._changed_at + _STEADY_SECONDS:
                return False
            if amps != self._shown:
                self._print_row(amps)
            return is_expected([each or 0 for each in amps])

        await self.until(what, probe)

    async def track_peak(self) -> None:
        """Keep `peak_amps` up to date. It reads the simulated cars, so it does not rely on the server's figures."""
        while True:
            self.peak_amps = max(self.peak_amps, sum(each.connector().drawn_amps for each in self._chargers.values()))
            await asyncio.sleep(0.02)

    def _print_row(self, amps: list[float | None]) -> None:
        self._shown = amps
        total = sum(each or 0 for each in amps)
        cells = "".join(f"{'-' if each is None else f'{each:g} A':>12}" for each in amps)
        filled = round(total / 2)
        bar = "#" * filled + "." * (self._limit_amps // 2 - filled)
        load = f"{total:g} of {self._limit_amps} A"
        self.say(f"{self._changed_at - self._started_at:7.1f} s{cells}{load:>12}  {bar}")
