"""The end of a month of 100,000 charging sessions, by the commands that an operator types. Loopback only."""

import asyncio
import json
import os
import sys
import tempfile
import time
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import psutil

from benchmarks.server import cpu_seconds
from csms import app
from csms.common.clock import Clock
from csms.db.embedded.cluster import private_cluster
from csms.db.pool import Pool
from csms.listeners.ports import listening
from csms.settings import Settings

SESSIONS, DRIVERS, CHARGERS, DAYS = 100_000, 5000, 1000, 28
# Eight hours with a reading each hour, at any time of the day. The car is full after five. Every tenth is a guest.
_FILL = """
    with made as (
        insert into sessions (charger_id, site_id, transaction_id, opening, closing, occupies, token_status, userid,
                              driver_id, peer_id, started_at, ended_at, received_at, end_received_at, meter_start_wh,
                              energy_wh, tariff_version_id, flags)
        select 1 + n % $4, 1, n, n, n, false, 'accepted', 'T' || n % $3, case when n % 10 > 0 then 1 + n / 10 % $3 end,
               case when n % 10 = 0 then 1 end, at - interval '8 hours', at, at, at, 0, 5 * (1001 + n % 4000), 1,
               case when n % 1000 = 1 then '{meter-jump}' else '{}' end::text[]
        from generate_series(0, $1 - 1) n, cast($2::timestamptz + $5::interval * n / $1 as timestamptz) at returning *)
    insert into readings (charger_id, session_id, evse_number, digest, at, energy_wh)
    select charger_id, id, 1, 0, started_at + interval '1 hour' * hour, energy_wh * least(hour, 5) / 5
    from made, generate_series(1, 8) hour"""


class Operator:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    async def types(self, line: str) -> bytes:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("CSMS_")}
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "csms", *line.split()),
            stdout=asyncio.subprocess.PIPE,
            env=environment | {"CSMS_DATA_DIR": str(self.folder)},
            cwd=self.folder,
        )
        output, _ = await process.communicate()
        if process.returncode:
            raise SystemExit(f"csms {line} failed")
        return output

    async def times(self, line: str) -> bytes:
        began, cpu = time.monotonic(), cpu_seconds(psutil.Process())
        output = await self.types(line)
        took, cpu = time.monotonic() - began, cpu_seconds(psutil.Process()) - cpu
        print(f"{took:5.1f} s, {cpu:4.1f} s of CPU: csms {line}", flush=True)
        return output


async def fill(operator: Operator, pool: Pool, url: str, first: date) -> None:
    (operator.folder / "chargers.csv").write_text("\n".join(["id,site", *(f"CP{n},yard" for n in range(CHARGERS))]))
    (operator.folder / "drivers.csv").write_text("\n".join(["name", *(f"Flat {n}" for n in range(DRIVERS))]))
    for line in [
        "tariff add t --currency EUR --per-kwh 0.31 --night-per-kwh 0.19 --idle-per-hour 1 --vat 19",
        "site add yard --tariff t --timezone UTC",
        "provider set --timezone UTC --legal-name Alpha --address Town --vat-id NO1",
        "charger import chargers.csv",
        "driver import drivers.csv",
        f"peer add BETA --url {url}/nobody/ --send-key {'a' * 16} --accept-key {'b' * 16} --invoicing monthly",
    ]:
        await operator.types(line)
    start = datetime(first.year, first.month, 1, tzinfo=UTC)
    await pool.execute(_FILL, SESSIONS, start, DRIVERS, CHARGERS, timedelta(DAYS), timeout=600)
    await pool.execute("analyze")


async def measure(folder: Path, database_url: str) -> None:
    settings, operator = Settings(data_dir=folder, ocpp_port=0, http_port=0), Operator(folder)
    first = (datetime.now(UTC).date().replace(day=1) - timedelta(40)).replace(day=1)
    month = f"{first:%Y-%m}"
    with listening(settings) as ports:
        async with app.running(settings, ports, database_url, Clock()) as services:
            print(f"Storing {SESSIONS:,} charging sessions, and billing all but the last day's", flush=True)
            await fill(operator, services.pool, ports.addresses.api_url, first)
            cpu = cpu_seconds(psutil.Process())
            for day in range(1, DAYS, 3):
                await operator.types(f"session reprice --from {month}-{day:02} --to {month}-{day + 2:02} --json")
            each = (cpu_seconds(psutil.Process()) - cpu) / await services.pool.fetchval("select count(*) from bills")
            print(
                f"{each * 1000:5.2f} ms of CPU to price and bill each, which is otherwise done as it ends", flush=True
            )
            await services.pool.execute("analyze")

            await operator.times(f"month close {month} --anyway")
            lines = json.loads(await operator.times(f"statement --month {month} --json"))
            await operator.times(f"statement --month {month} --page statements.html")
            await operator.times(f"ledger list --month {month} --csv")
            invoices = json.loads(await operator.types("invoice list --json"))
            stated = sum(Decimal(line["gross"]) for line in lines) + sum(Decimal(each["amount"]) for each in invoices)
            billed = await services.pool.fetchrow("select count(*), sum(gross) from bills")
            if tuple(billed or ()) != (SESSIONS - SESSIONS // 1000, stated):
                raise SystemExit("the statements and invoices do not add up to one bill for each charging session")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="fairamp-bench-") as name:
        Path(name).chmod(0o711)  # under root, the database runs as another account
        with private_cluster(Path(name) / "postgres") as cluster_url:
            asyncio.run(measure(Path(name), cluster_url))
