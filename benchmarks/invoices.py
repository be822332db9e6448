"""Closing a month for 5,000 drivers, and making their PDFs while chargers report. Loopback only.

An argument gives another number of drivers.
"""

import asyncio
import statistics
import sys
import time
from datetime import UTC, date, datetime, timedelta

from benchmarks.light_charger import PASSWORD, Charger
from benchmarks.server import Server, running_server

BILLS_EACH, CHARGERS, DAYS, MAX_SECONDS = 15, 100, 28, 1800
IBAN, CREDITOR_ID = "DE89370400440532013000", "DE98ZZZ09999999999"


async def fill(server: Server, drivers: int, first: date) -> None:
    """Each bill has two lines, and each invoice a QR code."""
    seller = {"legal_name": "Elm Court Ltd", "address": "Elm Road 1, 10115 Berlin", "vat_id": "DE136695976"}
    await server.ask("PATCH /provider", **seller, iban=IBAN, creditor_id=CREDITOR_ID, timezone="UTC")
    await server.ask("POST /tariffs", name="t", currency="EUR", per_kwh="0.31", start_fee="0.50", vat="19")
    await server.ask("POST /sites", name="yard", tariff="t", timezone="UTC")
    rows = (f"CP{n},yard,{PASSWORD}" for n in range(CHARGERS))
    await server.upload("POST /charger-imports", ["id,site,password", *rows])
    rows = (f'Flat {n},"Elm Road {n}, 10115 Berlin"' for n in range(drivers))
    await server.upload("POST /driver-imports", ["name,address", *rows])
    await server.upload("POST /token-imports", ["id,driver", *(f"CP{n},Flat {n % drivers}" for n in range(CHARGERS))])
    bills = drivers * BILLS_EACH
    await server.query(
        f"""insert into sessions (charger_id, site_id, transaction_id, opening, closing, occupies, token_status, userid,
                                  driver_id, started_at, ended_at, received_at, end_received_at, meter_start_wh,
                                  energy_wh, tariff_version_id, flags)
            select 1 + n % {CHARGERS}, 1, 'old' || n, n, n, false, 'accepted', 'T' || n % {drivers}, 1 + n % {drivers},
                   at - interval '4 hours', at, at, at, 0, 5 * (1001 + n % 4000), 1, '{{}}'
            from generate_series(0, {bills - 1}) n,
                 cast(timestamptz '{first}T00:00Z' + interval '{DAYS} days' * n / {bills} as timestamptz) at"""
    )
    await server.query("analyze")
    for day in range(0, DAYS, 2):
        await server.ask(
            "POST /repricings", **{"from": f"{first + timedelta(day)}", "to": f"{first + timedelta(day + 1)}"}
        )
    await server.query("analyze")
    if await server.query("select count(*) from bills") != bills:
        raise SystemExit("not every charging session was billed")


async def report_each_second(charger: Charger, delay: float, replies: list[float]) -> None:
    await asyncio.sleep(delay)
    while True:
        began = time.monotonic()
        await charger.report()
        replies.append(1000 * (time.monotonic() - began))
        await asyncio.sleep(1)


def print_step(name: str, seconds: float, cpu: float, replies: list[float]) -> None:
    median, p99 = statistics.median(replies), statistics.quantiles(replies, n=100, method="inclusive")[-1]
    times = f"{median:.0f} ms at the median, {p99:.0f} ms at the 99th percentile, {max(replies):.0f} ms at most"
    print(f"{name}: {seconds:.1f} s, {cpu:.1f} s of CPU. Chargers waited {times}", flush=True)
    replies.clear()


async def wait_for_documents(server: Server) -> None:
    async with asyncio.timeout(MAX_SECONDS):
        while (await server.ask("GET /invoice-documents"))["to_make"]:  # noqa: ASYNC110 (as `month close` does)
            await asyncio.sleep(0.5)


async def measure(drivers: int) -> None:
    first = (datetime.now(UTC).date().replace(day=1) - timedelta(40)).replace(day=1)
    async with running_server() as server:
        print(f"Billing {drivers * BILLS_EACH:,} charging sessions of {drivers:,} drivers", flush=True)
        await fill(server, drivers, first)
        chargers, replies = [Charger(f"CP{n}") for n in range(CHARGERS)], list[float]()
        for charger in chargers:
            await charger.connect(server.port)
            await charger.boot_and_start()
        reporting = [asyncio.create_task(report_each_second(c, n / CHARGERS, replies)) for n, c in enumerate(chargers)]
        for name, step in (
            ("Before", lambda: asyncio.sleep(5)),
            ("Closing the month", lambda: server.ask(f"POST /months/{first:%Y-%m}/close")),
            ("Making the PDFs", lambda: wait_for_documents(server)),
        ):
            began, cpu = time.monotonic(), server.cpu_seconds()
            await step()
            print_step(name, time.monotonic() - began, server.cpu_seconds() - cpu, replies)
        for task, charger in zip(reporting, chargers, strict=True):
            task.cancel()
            charger.drop()
        made, size = await server.query("select array[count(*), avg(length(pdf))::int] from invoice_documents")
        if made != drivers:
            raise SystemExit(f"only {made} PDFs were made")
        print(f"{made:,} PDFs of {size / 1000:.1f} kB each")


if __name__ == "__main__":
    asyncio.run(measure(int(sys.argv[1]) if sys.argv[1:] else 5000))
