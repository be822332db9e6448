"""How long a page of each long list takes over HTTP, with 10,000 chargers and a million charging sessions."""

import asyncio
import statistics
import tempfile
import time
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp

from csms import app
from csms.common.clock import Clock
from csms.db.embedded.cluster import private_cluster
from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from csms.listeners.ports import listening
from csms.settings import Settings

SESSIONS, RUNS = 1_000_000, 9

# 100 sites of 100 chargers, and 20,000 drivers. Each charging session has a bill, a ledger entry and an event.
# The first is the only one of its charger, its driver and its site: the worst case for a list that is newest first.
_FILL = f"""
set session_replication_role = replica;  -- no checks of foreign keys, which would take most of the time
insert into sites (name, timezone, phases, voltage, policy) select 'site-' || n, 'UTC', 3, 230, 'fair'
    from generate_series(1, 101) n;
insert into circuits (site_id, limit_amps) select id, '{{400,400,400}}' from sites order by id;
insert into chargers (ocpp_id, circuit_id, security_profile, vendor, model)
    select 'CP-' || n || '-', case n when 1 then 101 else n % 100 + 1 end, 0, 'Maker', 'Box'
    from generate_series(1, 10000) n;
insert into evses (charger_id, number, max_amps) select id, 1, 32 from chargers order by id;
insert into drivers (name) select 'Flat ' || n || '.' from generate_series(1, 20000) n;
insert into tokens (uid) select upper(left(md5(id::text), 14)) from drivers order by id;
insert into token_holders select id, '-infinity', id from drivers;
insert into sessions (charger_id, evse_id, site_id, transaction_id, opening, occupies, userid, token_id, driver_id,
                      started_at, ended_at, received_at, meter_start_wh, energy_wh, flags, bill_id)
    select c, c, case n when 1 then 101 else c % 100 + 1 end, n, n, false, upper(left(md5(d::text), 14)), d, d,
           at, at + interval '2 h', at, 0, 10000,
           case when n % 50000 = 1 then '{{timed-out}}' else '{{}}' end::text[], n
    from generate_series(1, {SESSIONS}) n,
         lateral (select case n when 1 then 1 else n % 9999 + 2 end, case n when 1 then 1 else n % 19999 + 2 end,
                         timestamptz '2020-01-01' + n * interval '30 s') x (c, d, at);
insert into bills (direction, billid, driver_id, session_id, issued_at, month, energy_wh, currency,
                   net, vat, gross, document)
    select 'sent', id, driver_id, id, ended_at, date_trunc('month', ended_at), energy_wh, 'EUR', 2.5, 0.5, 3,
           jsonb_build_object('userid', userid, 'cpid', charger_id::text, 'start', started_at, 'end', ended_at)
    from sessions order by id;
insert into ledger_entries (at, month, debit, credit, amount, currency, driver_id, bill_id)
    select issued_at, month, 'drivers', 'sales', net, 'EUR', driver_id, id from bills order by id;
insert into events (position, kind, at, site_id, charger_id, session_id, details)
    select id, 'session.started', started_at, site_id, charger_id, id, '{{}}' from sessions order by id;
analyze;
"""

_QUERIES = [
    *(f"chargers?{query}" for query in ("", "search=cp-9999-", "search=nothing", "site=site-50")),
    *(f"sessions?{query}" for query in ("", "cursor=NTAwMDAw", "flagged=true", "active=true")),
    *(f"sessions?{query}" for query in ("site=site-50", "site=site-101", "charger=CP-1-", "driver=Flat 1.")),
    *(f"sessions?search={text}" for text in ("cp-1-", "cp", "flat 77", "flat", "c4ca42", "nothing")),
    *(f"bills?{query}" for query in ("", "month=2020-02", "driver=Flat 1.", "search=flat 77")),
    *(f"ledger?{query}" for query in ("", "month=2020-06", "search=flat 1.")),
    *(f"events?{query}" for query in ("", "type=alert", "site=site-101", "search=cp-1-")),
    *(f"{name}?{query}" for name in ("drivers", "tokens") for query in ("", "search=flat 19999")),
]


_PAGES = [
    *("/", "/sites/site-50", "/chargers", "/chargers?search=cp-9999-", "/chargers/CP-50-", "/sessions", "/flagged"),
    *("/sessions?search=flat 77", "/sessions/500000", "/drivers", "/drivers/Flat 77.", "/cards", "/bills", "/months"),
    *("/statements?month=2020-02", "/do/session.start"),
]


async def _milliseconds(http: aiohttp.ClientSession, path: str, key: str) -> float:
    times = []
    for _ in range(RUNS):
        began = time.perf_counter()
        async with http.get(path, headers={"Authorization": f"Bearer {key}"}, raise_for_status=True) as response:
            await response.read()
        times.append(time.perf_counter() - began)
    return statistics.median(times) * 1000


async def _time_pages(http: aiohttp.ClientSession, key: str) -> None:
    headers = {"Authorization": f"Bearer {key}"}
    await http.post("/api/v1/users", json={"name": "keeper", "role": "admin"}, headers=headers)
    async with http.post("/api/v1/users/keeper/link", headers=headers, raise_for_status=True) as response:
        await http.get(urlsplit((await response.json())["link"]).path, raise_for_status=True)
    for path in _PAGES:
        print(f"{await _milliseconds(http, path, ''):6.0f} ms  the page {path}", flush=True)


async def measure(folder: Path, database_url: str) -> None:
    print(f"Storing {SESSIONS:,} charging sessions; this takes a few minutes", flush=True)
    async with connect(database_url) as db:
        await migrate(db, migrations_folder())
        await db.execute(_FILL)
        await db.execute("insert into event_cursors select unnest('{billing,roaming,notify}'::text[]), $1", SESSIONS)
    settings = Settings(data_dir=folder, ocpp_port=0, http_port=0)
    with listening(settings) as ports:
        async with (
            app.running(settings, ports, database_url, Clock()),
            aiohttp.ClientSession(ports.addresses.api_url, cookie_jar=aiohttp.CookieJar(unsafe=True)) as http,
        ):
            await asyncio.sleep(15)  # the sites' controllers are starting
            key = (folder / "admin.key").read_text().strip()
            limited = {"name": "three sites", "role": "viewer", "site": ["site-1", "site-2", "site-101"]}
            async with http.post("/api/v1/keys", json=limited, headers={"Authorization": f"Bearer {key}"}) as response:
                limited_key = (await response.json())["key"]
            for query in _QUERIES:
                print(f"{await _milliseconds(http, f'/api/v1/{query}&limit=100', key):6.0f} ms  {query}", flush=True)
            for name in ("chargers", "sessions", "events"):
                taken = await _milliseconds(http, f"/api/v1/{name}?limit=100", limited_key)
                print(f"{taken:6.0f} ms  {name}, for a key with three sites")
            for path in ("/api/v1/sites", "/api/v1/status", "/metrics"):
                print(f"{await _milliseconds(http, path, key):6.0f} ms  {path}, whole")
            await _time_pages(http, key)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="fairamp-bench-") as name:
        Path(name).chmod(0o711)  # under root, the database runs as another account
        with private_cluster(Path(name) / "postgres") as url:
            asyncio.run(measure(Path(name), url))
