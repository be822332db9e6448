"""Two real servers that are peers, and simulated chargers at the first, for the claims that need them."""

import asyncio
import contextlib
import json
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple

from chargepoint_sim.charger import Charger
from chargepoint_sim.identity import Identity
from csms.demo.providers import Provider, running_providers

LIMIT_AMPS = 32
PATIENCE_SECONDS = 60


class Pair(NamedTuple):
    host: Provider
    home: Provider
    chargers: list[Charger]

    async def card(self, token: str) -> str:
        """Of one of home's drivers."""
        return json.dumps(await self.home.ask(f"GET /tokens/{token}/card"), separators=(",", ":"))

    async def newest_session(self) -> Any:
        return (await self.host.ask("GET /sessions"))[0]

    def drawn(self) -> list[float]:
        return [charger.connector().drawn_amps for charger in self.chargers]


@contextlib.asynccontextmanager
async def pair(*versions: str) -> AsyncIterator[Pair]:
    async with running_providers("ALPHA", "BETA") as (host, home), contextlib.AsyncExitStack() as stack:
        keys = [secrets.token_hex(24) for _ in range(2)]
        for ours, theirs, (send, accept) in ((host, home, keys), (home, host, keys[::-1])):
            terms = {"url": theirs.addresses.ispcp_url, "send_key": send, "accept_key": accept}
            await ours.ask("POST /peers", id=theirs.name, trust_priority=True, **terms)
        await host.ask("POST /tariffs", name="day", currency="EUR", per_kwh="2", vat="20")
        await host.ask("POST /sites", name="yard", limit_amps=LIMIT_AMPS, policy="equal", tariff="day")
        chargers = []
        for number, version in enumerate(versions, start=1):
            added = await host.ask("POST /chargers", id=f"CP{number}", site="yard")
            chargers.append(Charger(added["url"], Identity(added["password"]), version, meter_seconds=1))
            await stack.enter_async_context(chargers[-1].connected())
        yield Pair(host, home, chargers)


async def seconds_until(probe: Callable[[], object | Awaitable[object]]) -> float:
    """Infinite if it does not come true in time."""
    began = time.monotonic()
    while (seconds := time.monotonic() - began) < PATIENCE_SECONDS:
        if await found if isinstance(found := probe(), Awaitable) else found:
            return seconds
        await asyncio.sleep(0.02)
    return float("inf")
