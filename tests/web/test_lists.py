import base64

import pytest
from yarl import URL

from csms.admin_modules import OPERATIONS
from csms.cli.calling import call
from csms.cli.manifest import manifest
from csms.operations.pagination import Paging
from tests.support.provider import Refused, upload
from tests.support.virtual_time import outside
from tests.support.waiting import until


async def pages(alpha, path, **query):
    url = URL(f"/api/v1{path}").with_query(query)
    while url:
        async with alpha.http.get(url, headers={"Authorization": f"Bearer {alpha.key}"}) as response:
            yield await response.json()
            url = response.links["next"]["url"].relative() if "next" in response.links else None


async def test_rows_that_come_and_go_between_pages_shift_nothing(alpha):
    for name in ("b", "C 50%", "d_&+", "É", "f"):
        await alpha.run("charger add", id=name)
    whole, seen = await alpha.column("charger list", "id"), []
    async for page in pages(alpha, "/chargers", limit=1):
        seen += [charger["id"] for charger in page]
        await alpha.run("charger remove", id=seen[-1])
        await alpha.run("charger add", id=f"a{len(seen)}")
    assert seen == whole


async def test_each_list_is_the_same_in_pages_and_takes_any_search_or_cursor(alpha, wire):
    await alpha.yard(3, per_kwh="0.3")
    for n in range(3):
        await (await wire(f"CP{n}")).charge(f"T{n}", 1000)
    await until(alpha.billing_caught_up)
    long_enough = set()
    for o in OPERATIONS:
        if issubclass(o.input, Paging) and not any(field.is_required() for field in o.input.model_fields.values()):
            whole = await alpha.run(o.command)
            assert [row async for page in pages(alpha, o.path, limit=2) for row in page] == whole, o.command
            assert await alpha.run(o.command, search="%'\\") == [], o.command
            long_enough |= {o.command.split()[0]} if len(whole) > 2 else set()
    assert long_enough >= {"session", "bill", "ledger", "token", "driver", "event", "audit", "statement"}

    for search, chargers in [("cp1", ["CP1"]), ("river 2", ["CP2"]), ("t0", ["CP0"]), ("_", [])]:
        assert await alpha.column("session list", "charger", search=search) == chargers
    assert await alpha.column("session list", "charger", driver="driver 1") == ["CP1"]
    assert await alpha.column("statement", "driver", search="RIVER 1") == ["Driver 1"]
    for position in (b"-1", b"9223372036854775808", b"true", b'"\\u0000"', b"[]", b"\xff"):
        for command in ("session list", "charger list", "site list"):
            with pytest.raises(Refused, match="is not a cursor"):
                await alpha.run(command, cursor=base64.urlsafe_b64encode(position).decode().rstrip("="))


async def test_a_command_prints_a_whole_list_or_the_latest_of_a_history(alpha, monkeypatch):
    async def count(words, **fields):
        return len(await outside(call, manifest()["commands"][words], fields))

    monkeypatch.setenv("CSMS_DATA_DIR", str(alpha.data_dir))
    await alpha.run("driver import", file=upload("name\n" + "\n".join(f"D{n}" for n in range(1005))))
    await alpha.db.execute(
        "insert into audit_entries (at, api_key_id, operation, details) select now(), 1, 'x', '{}' from drivers"
    )
    assert [len(page) async for page in pages(alpha, "/drivers")] == [1000, 5]
    assert [await count("driver list"), await count("driver list", limit="1002")] == [1005, 1002]
    assert [await count("audit list"), await count("audit list", all=True)] == [100, 1006]
