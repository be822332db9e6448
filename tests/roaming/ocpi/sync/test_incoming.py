import asyncio
from datetime import datetime, timedelta

from csms.common.errors import Unavailable
from csms.roaming.ocpi.sync import copies, received
from tests.support.servers.ocpi_partner import Answer
from tests.support.waiting import until

EARLY, LATER, LATEST = (f"2020-01-0{day}T00:00:00Z" for day in (1, 2, 3))


def theirs(at=EARLY, **fields):
    return {"country_code": "FR", "party_id": "PAR", "last_updated": at} | fields


async def test_a_peer_writes_its_own_objects(modules, alpha, new_partner, clock, monkeypatch):
    partner = await new_partner(interfaces=[])

    async def write(method, path, body=None, module="locations", **options):
        answer = await partner.call(method, module, "RECEIVER", path, body, **options)
        return answer.status, answer.code

    async def read(path, module="locations", **options):
        return (await partner.call("GET", module, "RECEIVER", path, **options)).data

    assert await write("PATCH", "FR/PAR/L1", {"last_updated": EARLY}) == (404, 2003)
    assert await write("PUT", "FR/PAR/L1/E1", {"uid": "E1", "last_updated": EARLY}) == (404, 2003)
    assert await write("PUT", "fr/par/l1", theirs(id="L1", name="Yard")) == (201, 1000)
    assert await write("PUT", "FR/PAR/L1", theirs(LATER, id="l1", name="Quay")) == (200, 1000)
    assert await write("PUT", "FR/PAR/L1", theirs(id="L1", name="Outdated")) == (200, 1000)
    assert await write("PUT", "BE/OTH/L1", theirs(id="L1", country_code="BE", party_id="OTH")) == (404, 2000)
    assert await write("DELETE", "FR/PAR/L1") == (405, 2000)
    for method, path, body in (
        ("PUT", "L2", theirs(id="L1")),
        ("PUT", "L1", theirs(LATEST, id="L1", party_id="OTH")),
        ("PUT", "L1/E1", {"uid": "E2", "last_updated": LATEST}),
        ("PUT", "L1/E1", {"uid": "E1"}),
        ("PATCH", "L1", {"name": "No time"}),
        ("PATCH", "L1", {"price": "dear", "last_updated": LATEST}),
        ("PATCH", "L1", {"id": "L2", "last_updated": LATEST}),
    ):
        assert await write(method, f"FR/PAR/{path}", body) == (200, 2001), body
    assert ((await read("FR/PAR/L1"))["name"], modules.stored) == ("Quay", ["L1", "l1"])

    evses = (write("PUT", f"FR/PAR/L1/E{n}", {"uid": f"E{n}", "last_updated": EARLY}) for n in range(5))
    assert await asyncio.gather(*evses) == [(201, 1000)] * 5
    assert await write("PUT", "FR/PAR/L1/e1/1", {"id": "1", "amps": 16, "last_updated": EARLY}) == (201, 1000)
    await write("PATCH", "FR/PAR/L1/E1/1", {"amps": 32, "last_updated": LATEST})
    await write("PATCH", "FR/PAR/L1/E2", {"status": "CHARGING", "last_updated": LATER})  # older only than its Location
    await write("PATCH", "FR/PAR/L1", {"name": None, "last_updated": LATEST})
    location, evse = await read("FR/PAR/L1"), await read("FR/PAR/L1/E1")
    assert (len(location["evses"]), location["last_updated"], "name" in location) == (5, LATEST, False)
    assert (evse["last_updated"], evse["connectors"][0]["amps"]) == (LATEST, 32)
    assert (await read("FR/PAR/L1/E2"))["status"] == "CHARGING"

    await write("PUT", "FR/PAR/S", theirs(id="S", charging_periods=[{"start_date_time": EARLY}]), "sessions")
    for added in ([{"start_date_time": LATER}], [{"start_date_time": LATER}], [], None):
        await write("PATCH", "FR/PAR/S", {"charging_periods": added, "last_updated": LATER}, "sessions")
    assert [each["start_date_time"] for each in (await read("FR/PAR/S", "sessions"))["charging_periods"]] == [
        EARLY,
        LATER,
    ]

    app = {"params": {"type": "APP_USER"}}
    assert await write("PUT", "FR/PAR/T", theirs(uid="T", type="RFID"), "tokens", **app) == (200, 2001)
    assert await write("PUT", "FR/PAR/T", theirs(uid="T", type="APP_USER"), "tokens", **app) == (201, 1000)
    assert await write("GET", "FR/PAR/T", None, "tokens") == (404, 2004)
    assert await write("PUT", "FR/PAR/T", theirs(uid="T", type="RFID"), "tokens") == (201, 1000)
    assert len(await received(alpha.db, modules.theirs["tokens"], "t")) == 2

    monkeypatch.setattr(copies, "MAX_OBJECTS", 1)
    assert await write("PUT", "FR/PAR/A", theirs(id="A"), "tariffs") == (201, 1000)
    assert await write("PUT", "FR/PAR/B", theirs(id="B"), "tariffs") == (200, 2000)
    assert await write("PUT", "FR/PAR/A", theirs(id="A", price=1), "tariffs") == (200, 1000)
    assert [await write("DELETE", "FR/PAR/a", None, "tariffs") for _ in range(2)] == [(200, 1000), (404, 2000)]
    assert await write("PUT", "FR/PAR/B", theirs(id="B"), "tariffs") == (201, 1000)

    await alpha.run("peer unregister", id="PARTNER")
    kept = "select array(select distinct module from ocpi_received order by 1) = '{sessions,tariffs}'"
    await until(lambda: alpha.db.fetchval(kept))


async def test_pulls_keep_our_copy_whole(modules, alpha, new_partner, clock):
    async def known():
        return await alpha.db.fetchval("select array(select key from ocpi_received order by 1)")

    async def state(module):
        return next(each for each in await alpha.run("peer modules", id="PARTNER") if each["module"] == module)

    def unavailable():
        raise Unavailable("database-unavailable")

    partner = await new_partner(registered=False)
    partner.page_size, modules.before_storing_cdrs = 2, unavailable
    bad = [theirs(id="X", price="dear"), theirs(id="Y", party_id="OTH"), {"id": None}]
    partner.lists = {
        "locations": [theirs(id="A"), *bad, theirs(id="B", name="\0 \ud83d \\u0000 \U0001f697"), theirs(id="C")],
        "cdrs": [theirs(id="R")],
    }
    await partner.register()
    await clock.sleep(1)
    assert await known() == [*"ABC"]
    (stored,) = await received(alpha.db, modules.theirs["locations"], "b")
    assert stored.object.name == "\ufffd \ufffd \\u0000 \U0001f697"
    assert "skipped: 3. The first: X: price" in (await state("locations"))["error"]
    assert ((await state("cdrs"))["pulled_at"], modules.cdrs) == (None, [])
    modules.before_storing_cdrs = lambda: None
    await until(lambda: modules.cdrs)

    partner.requests.clear()
    partner.lists["locations"] = [theirs(id="A"), theirs(id="B", price="dear"), theirs(clock.stamp(), id="D")]
    pulled_at = datetime.fromisoformat((await state("locations"))["pulled_at"])
    await alpha.restart()
    await clock.sleep(1)
    (asked,) = partner.asked("GET", "locations")
    assert abs(pulled_at - datetime.fromisoformat(asked.query["date_from"]) - timedelta(minutes=15)).total_seconds() < 1
    assert (await known(), (await state("locations"))["their_objects"]) == ([*"ABCD"], 4)

    # Nothing is removed after half a list, or because it slipped between two pages once.
    def half(asked):
        return Answer(code=3000) if "offset" in asked.query else partner.usual_answer(asked)

    def once_without_a(asked):
        partner.answers.clear()
        return [theirs(id="D")]

    partner.answers["GET", "locations"] = half
    results = (await alpha.run("peer pull", id="PARTNER"))["modules"]
    assert [each["module"] for each in results if "3000" in (each["error"] or "")] == ["locations"]
    assert await known() == [*"ABCD"]
    partner.answers["GET", "locations"] = once_without_a
    (result,) = (await alpha.run("peer pull", id="PARTNER", module="locations"))["modules"]
    assert [result[name] for name in ("read", "changed", "removed", "skipped")] == [3, 0, 1, 1]
    assert await known() == [*"ABD"]

    partner.lists["locations"] = [theirs(id="A")]
    await clock.jump(25 * 3600)
    await until(lambda: alpha.db.fetchval("select count(*) = 1 from ocpi_received"))
    assert all("date_from" in each.query for each in partner.asked("GET", "sessions"))


async def test_a_block_is_neither_kept_out_nor_undone(modules, alpha, partner, clock):
    def token(uid, at, **fields):
        return theirs(at, uid=uid, type="RFID", **fields)

    def push(body):
        return partner.call("PUT", "tokens", "RECEIVER", f"FR/PAR/{body['uid']}", body)

    async def overtaken(_):
        await clock.sleep(0.01)
        await push(token("SAME-SECOND", EARLY, valid=False))
        partner.answers.clear()
        return partner.lists["tokens"]

    await clock.sleep(1)
    await push(token("AHEAD", (clock.now() + timedelta(hours=2)).isoformat(), valid=True))
    await push(blocked := token("AHEAD", clock.stamp(), valid=False))
    await push(token("UNREADABLE", EARLY, valid=True))
    unreadable = token("UNREADABLE", LATER, valid=False, price="dear")
    partner.lists["tokens"] = [blocked, token("SAME-SECOND", EARLY, valid=True), unreadable]
    partner.answers["GET", "tokens"] = overtaken
    await alpha.run("peer pull", id="PARTNER", module="tokens")
    kept = await alpha.db.fetch("select key, valid from partner_tokens")
    assert dict(kept) == {"AHEAD": False, "SAME-SECOND": False}

    # This peer does not move a Location's time with its EVSE's, and its last push is lost.
    await partner.call("PUT", "locations", "RECEIVER", "FR/PAR/L", theirs(id="L"))
    await partner.call("PUT", "locations", "RECEIVER", "FR/PAR/L/E", {"uid": "E", "last_updated": LATER})
    partner.lists["locations"] = [theirs(id="L", evses=[{"uid": "E", "status": "BLOCKED", "last_updated": LATEST}])]
    await alpha.run("peer pull", id="PARTNER", module="locations")
    assert (await partner.call("GET", "locations", "RECEIVER", "FR/PAR/L/E")).data["status"] == "BLOCKED"
