import json
import re

import asyncpg
import pytest

from csms.db.pool import transaction
from csms.maintenance.backup.create import our_tables
from csms.maintenance.retention.service import unlock_append_only
from tests.support.provider import Refused
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until


@pytest.fixture
def clock():
    return LoopClock("2026-11-15T12:00")  # so that a statement of this month has the charging of an hour ago


async def tables_that_mention(provider, pattern):
    return {
        table
        for table in await our_tables(provider.db)
        if any(re.search(pattern, row[0], re.I) for row in await provider.db.fetch(f"select t::text from {table} t"))
    }


async def test_a_driver_is_exported_then_erased_and_the_books_stay(alpha, wire, clock):
    name, personal = "Flat Twelve", "twelve|CAFE1234"
    await alpha.yard(per_kwh="0.25")
    await alpha.run("driver add", name=name, email="twelve@example.org", reference="door twelve", group=["staff"])
    await alpha.run("token add", id="CAFE1234", driver=name, note="twelve's spare")
    await alpha.run("token set", id="T0", driver=name)
    await alpha.run("priority grant", token="cafe1234", level="3")
    await alpha.run("driver link", name=name)
    charger = await wire()
    await charger.authorize("CAFE1234")
    await charger.start("CAFE1234")
    await charger.report(3000)
    with pytest.raises(Refused, match="is charging"):
        await alpha.run("driver erase", name=name, anyway=True)
    await charger.stop(5000)
    await until(alpha.billing_caught_up)
    with pytest.raises(Refused, match=r"owes 1\.20 EUR"):
        await alpha.run("driver erase", name=name)
    await alpha.run("driver pay", name=name, amount="1.20", reference="from twelve")

    exported = json.loads(await alpha.download("driver export", name=name))
    assert exported["driver"]["email"] == "twelve@example.org"
    assert [token["id"] for token in exported["tokens"]] == ["T0", "CAFE1234"]
    assert [reading["energy_wh"] for reading in exported["sessions"][0]["readings"]] == [3000]
    assert (exported["bills"][0]["bill"]["amount"], exported["payments"][0]["amount"]) == ("1.20", "1.20")

    ledger = await alpha.db.fetch("table ledger_entries")
    await alpha.run("driver erase", name=name, dry_run=True)
    assert {"audit_entries", "bills", "events", "payments"} < await tables_that_mention(alpha, personal)
    erased = await alpha.run("driver erase", name=name)
    assert (erased["sessions"], erased["tokens_erased"], erased["tokens_blocked"]) == (1, 1, 1)
    assert await tables_that_mention(alpha, personal) == set()
    assert [await charger.authorize(token) for token in ("T0", "CAFE1234")] == ["Blocked", "Invalid"]
    await alpha.run("session reprice", **{"from": clock.stamp(3000)[:10], "to": clock.stamp(-3000)[:10]})
    assert await alpha.db.fetch("table ledger_entries") == ledger
    assert await alpha.column("statement", "driver") == [erased["now_called"]]

    for statement in (
        "update bills set net = net + 1, gross = gross + 1",
        """update bills set document = document || '{"amount": "0"}'""",
        "update payments set amount = 0",
        "delete from payments",
        "delete from ledger_entries",
    ):
        with pytest.raises(asyncpg.RaiseError, match="append-only"):
            async with transaction(alpha.db) as db:
                await unlock_append_only(db)
                await db.execute(statement)
    with pytest.raises(asyncpg.RaiseError, match="append-only"):
        await alpha.db.execute("delete from audit_entries")
