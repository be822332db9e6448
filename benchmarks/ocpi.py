"""One server pulls 100,000 tokens and as many locations from another, while both serve chargers.

Loopback only: python -m benchmarks.ocpi [OBJECTS]
"""

import asyncio
import contextlib
import json
import statistics
import sys
import time
from collections.abc import AsyncIterator, Mapping, Sequence

import uvloop

from benchmarks.light_charger import Charger
from benchmarks.scale import CHARGERS_A_SITE, plug_in, register
from benchmarks.server import Server, running_server

REPORT_SECONDS, ROWS_AN_IMPORT = 2, 10_000
TIME = "2026-01-01T00:00:00Z"

Fleets = Mapping[str, tuple[Server, Sequence[Charger]]]


def location() -> str:
    """With two EVSEs. `@` stands for its number."""
    connector = {"id": "1", "standard": "IEC_62196_T2", "format": "SOCKET", "power_type": "AC_3_PHASE"}
    rating = {"max_voltage": 230, "max_amperage": 32, "tariff_ids": ["day"], "last_updated": TIME}
    evse = {"status": "AVAILABLE", "capabilities": ["RFID_READER"], "last_updated": TIME}
    evses = [evse | {"uid": f"@-{n}", "evse_id": f"NL*BET*E@*{n}", "connectors": [connector | rating]} for n in (1, 2)]
    owner = {"country_code": "NL", "party_id": "BET", "id": "L@", "publish": True, "last_updated": TIME}
    place = {"name": "Car park @", "address": "Quay @", "city": "Town", "country": "NLD", "time_zone": "Europe/Berlin"}
    return json.dumps(owner | place | {"coordinates": {"latitude": "52.@", "longitude": "5.@"}, "evses": evses})


async def add_locations(server: Server, count: int) -> None:
    """They are stored as published, since no installation has that many sites."""
    await server.query(
        f"""insert into ocpi_published (module, key, type, document, digest, last_updated, position, is_binding)
            select 'locations', 'L' || n, '', replace('{location()}', '@', n)::jsonb, 'x', '{TIME}',
                   nextval('ocpi_positions'), false
            from generate_series(1, {count}) number, lpad(number::text, 6, '0') n"""
    )


async def link(puller: Server, sender: Server) -> None:
    await puller.ask("PATCH /provider", country="DE", party_id="ALP")
    await sender.ask("PATCH /provider", country="NL", party_id="BET")
    invitation = await puller.ask("POST /peer-invitations", id="BETA", protocol="ocpi", url=sender.api_url)
    await sender.ask("POST /peer-registrations", id="ALPHA", **{n: invitation[n] for n in ("versions_url", "token")})
    await sender.query("update ocpi_links set endpoints = '{}'")  # so that it pushes nothing


@contextlib.asynccontextmanager
async def measured(what: str, fleets: Fleets) -> AsyncIterator[None]:
    """A reply is timed from when its call was due, so a stall counts for every call that it holds up."""
    replies: dict[str, list[float]] = {name: [] for name in fleets}
    memory = {name: [server.resident_mib()] for name, (server, _) in fleets.items()}
    cpu = {name: server.cpu_seconds() for name, (server, _) in fleets.items()}
    began, is_over = time.monotonic(), asyncio.Event()

    async def report(name: str, charger: Charger, due: float) -> None:
        while not is_over.is_set():
            await asyncio.sleep(due - time.monotonic())
            await charger.report()
            replies[name].append(time.monotonic() - due)
            due += REPORT_SECONDS

    async def watch_memory() -> None:
        while not is_over.is_set():
            await asyncio.sleep(0.25)
            for name, (server, _) in fleets.items():
                memory[name].append(server.resident_mib())

    async with asyncio.TaskGroup() as group:
        group.create_task(watch_memory())
        for name, (_, chargers) in fleets.items():
            for number, charger in enumerate(chargers):
                group.create_task(report(name, charger, began + REPORT_SECONDS * number / len(chargers)))
        yield
        print(f"{what}: {time.monotonic() - began:.1f} s")
        cpu = {name: server.cpu_seconds() - cpu[name] for name, (server, _) in fleets.items()}
        is_over.set()
    for name, seconds in replies.items():
        print(
            f"  {name}: {cpu[name]:.1f} s of CPU; {memory[name][0]:.0f} MiB before and {max(memory[name]):.0f} at most;"
            f" a charger's reply: median {statistics.median(seconds) * 1000:.0f} ms, worst {max(seconds) * 1000:.0f} ms"
        )


async def main(count: int = 100_000) -> None:
    async with asyncio.timeout(1800), running_server() as puller, running_server() as sender:
        fleets = {
            name: (server, [Charger(f"{name}{n}") for n in range(CHARGERS_A_SITE)])
            for name, server in {"puller": puller, "sender": sender}.items()
        }
        for server, chargers in fleets.values():
            await register(server, chargers)
        cards = [f"{n:014X},Driver {n // 10}" for n in range(count - CHARGERS_A_SITE)]
        for first in range(0, len(cards), ROWS_AN_IMPORT):
            await sender.upload("POST /token-imports", ["id,driver", *cards[first : first + ROWS_AN_IMPORT]])
        await asyncio.gather(*(plug_in(*fleet) for fleet in fleets.values()))
        async with measured(f"{CHARGERS_A_SITE} chargers each, and no link", fleets):
            await asyncio.sleep(5)
        async with measured(f"registering, until {count:,} tokens are published and pulled", fleets):
            await link(puller, sender)
            while not await puller.query("select pulled_at from ocpi_pulls where module = 'tokens'"):  # noqa: ASYNC110
                await asyncio.sleep(1)
        await add_locations(sender, count)
        await puller.query("delete from ocpi_received")
        for module, new in (("tokens", count), ("locations", count), ("locations", 0)):
            async with measured(f"pulling {count:,} {module}, {'all' if new else 'none'} of them new", fleets):
                (pulled,) = (await puller.ask("POST /peers/BETA/pull", module=module))["modules"]
            assert (pulled["read"], pulled["changed"], pulled["error"]) == (count, new, None), pulled


if __name__ == "__main__":
    uvloop.run(main(*map(int, sys.argv[1:])))
