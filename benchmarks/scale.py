"""One process under 10,000 chargers on managed sites. Loopback only: python -m benchmarks.scale [CHARGERS]"""

import asyncio
import contextlib
import gc
import random
import resource
import statistics
import sys
import time
from collections.abc import Awaitable, Callable, Sequence

import uvloop

from benchmarks.light_charger import PASSWORD, Charger
from benchmarks.server import Server, running_server

CHARGERS_A_SITE, SHARE_AMPS = 200, 16
REPORT_SECONDS, PACED_ROUNDS, AUTHORIZING = 10, 6, 0.02
FLAT_OUT_READINGS, OLD_READINGS, SOAK_ROUNDS = 100_000, 10_000_000, 10


async def for_each(chargers: Sequence[Charger], work: Callable[[Charger], Awaitable[object]]) -> None:
    gate = asyncio.Semaphore(200)

    async def one(charger: Charger) -> None:
        async with gate:
            await work(charger)

    await asyncio.gather(*map(one, chargers))


async def register(server: Server, chargers: Sequence[Charger]) -> None:
    for site in range(len(chargers) // CHARGERS_A_SITE):
        await server.ask("POST /sites", name=f"s{site}", limit_amps=SHARE_AMPS * CHARGERS_A_SITE, policy="equal")
    rows = (f"{charger.name},s{n // CHARGERS_A_SITE},{PASSWORD}" for n, charger in enumerate(chargers))
    await server.upload("POST /charger-imports", ["id,site,password", *rows])
    await server.upload("POST /token-imports", ["id,driver", *(f"{c.name},{c.name}" for c in chargers)])


async def plug_in(server: Server, chargers: Sequence[Charger]) -> None:
    async def one(charger: Charger) -> None:
        await charger.connect(server.port)
        charger.amps = 0
        await charger.boot_and_start()

    await for_each(chargers, one)
    while any(charger.amps != SHARE_AMPS for charger in chargers):  # noqa: ASYNC110
        await asyncio.sleep(1)
    await asyncio.sleep(6)  # until the controllers have nothing left to do


async def flat_out(server: Server, chargers: Sequence[Charger], what: str) -> None:
    async def stream(charger: Charger) -> None:
        for _ in range(min(FLAT_OUT_READINGS // len(chargers), 50)):
            await charger.report()

    cpu, began, before = server.cpu_seconds(), time.monotonic(), sum(charger.readings for charger in chargers)
    await asyncio.gather(*map(stream, chargers))
    count = sum(charger.readings for charger in chargers) - before
    micros, rate = (server.cpu_seconds() - cpu) * 1e6 / count, count / (time.monotonic() - began)
    print(f"{len(chargers)} chargers, {what}, flat out: {micros:.0f} µs of CPU a reading, {rate:.0f} a second")


async def paced(server: Server, chargers: Sequence[Charger]) -> None:
    """A reply is timed from when its call was due, so a stall counts for every call that it holds up."""
    readings: list[float] = []
    authorizations: list[float] = []
    began, cpu, chance = time.monotonic(), server.cpu_seconds(), random.Random(1)

    async def live(charger: Charger, offset: float) -> None:
        for due in (began + 1 + offset + n * REPORT_SECONDS for n in range(PACED_ROUNDS)):
            await asyncio.sleep(due - time.monotonic())
            await charger.report()
            readings.append((asked := time.monotonic()) - due)
            if chance.random() < AUTHORIZING:
                await charger.call("Authorize", idTag=charger.name)
                authorizations.append(time.monotonic() - asked)

    await asyncio.gather(*(live(charger, chance.uniform(0, REPORT_SECONDS)) for charger in chargers))
    cores = (server.cpu_seconds() - cpu) / (time.monotonic() - began)
    print(f"{len(chargers)} chargers, every {REPORT_SECONDS} s: {cores:.2f} cores")
    for name, seconds in {"a reading": readings, "Authorize": authorizations}.items():
        marks = statistics.quantiles(seconds, n=100)
        print(f"  the reply to {name}: median {marks[49] * 1000:.0f} ms, 99th percentile {marks[98] * 1000:.0f} ms")


async def restart(server: Server, chargers: Sequence[Charger]) -> None:
    async def come_back(charger: Charger) -> None:
        while True:
            await asyncio.sleep(random.uniform(1, 5))
            with contextlib.suppress(OSError):
                await charger.connect(server.port)
                await charger.report()
                return

    began = time.monotonic()
    await server.stop()
    stopped = time.monotonic()
    await asyncio.gather(server.start(), *map(come_back, chargers))
    print(f"stopped in {stopped - began:.1f} s; all were back {time.monotonic() - stopped:.1f} s after the new start")
    await asyncio.sleep(30)  # their limits are sent again


async def add_old_readings(server: Server) -> None:
    count = await server.query("select count(*) from sessions")
    await server.query(
        f"""insert into readings (charger_id, session_id, evse_number, at, digest, energy_wh, power_w,
                                  amps_l1, amps_l2, amps_l3)
            select charger_id, id, 1, started_at - n * interval '10 s', n, 1000, 11040, 16, 16, 16
            from generate_series({OLD_READINGS // count}, 1, -1) n, lateral (select * from sessions offset 0) s"""
    )
    for statement in ("vacuum analyze readings", "checkpoint"):
        await server.query(statement)
    size = await server.query("select pg_total_relation_size('readings') / count(*) from readings")
    print(f"{size} bytes stored for a reading, with its index")


async def soak(server: Server, chargers: Sequence[Charger]) -> None:
    async def leave(charger: Charger) -> None:
        await charger.stop()
        charger.drop()

    tenth = len(chargers) // SOAK_ROUNDS
    for first in range(0, len(chargers), tenth):
        await for_each(chargers[first : first + tenth], leave)
        await asyncio.sleep(1)
        await plug_in(server, chargers[first : first + tenth])
        await for_each(chargers, Charger.report)
        print(f"{server.resident_mib():.0f} MiB after {first + tenth} have left and come back with a new car")


async def main(count: int = 10_000) -> None:
    chargers = [Charger(f"CP{n}") for n in range(count)]
    few = count // 10 // CHARGERS_A_SITE * CHARGERS_A_SITE or CHARGERS_A_SITE
    async with asyncio.timeout(1800), running_server() as server:
        await register(server, chargers)
        idle_mib = server.resident_mib()
        await plug_in(server, chargers[:few])
        await flat_out(server, chargers[:few], "an empty database")
        await plug_in(server, chargers[few:])
        print(f"{(server.resident_mib() - idle_mib) * 1024 / count:.0f} KiB a charger", flush=True)
        await flat_out(server, chargers, "an empty database")
        await paced(server, chargers)
        await restart(server, chargers)
        stored = await server.query("select count(*) from readings where edge is null")
        if stored != sum(charger.readings for charger in chargers):
            raise SystemExit("some readings were answered but not stored")
        await add_old_readings(server)
        await flat_out(server, chargers, f"{OLD_READINGS // 10**6} million readings")
        await soak(server, chargers)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    gc.disable()  # a pause of the chargers' own would count as the server's
    uvloop.run(main(*map(int, sys.argv[1:])))
