import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from csms.events.log import Event, EventType, append
from csms.web import streams
from tests.support.waiting import until


@pytest.fixture
def get(alpha, stack):
    async def begin(path, key=None, **headers):
        headers["Authorization"] = f"Bearer {key or alpha.key}"
        return await stack.enter_async_context(alpha.http.get(path, headers=headers))

    return begin


async def frame(response):
    lines = (await response.content.readuntil(b"\n\n")).decode().splitlines()
    return dict(line.split(": ", 1) for line in lines if line)


async def events(response, count):
    found = []
    while len(found) < count:
        if "data" in (fields := await frame(response)):
            found.append(json.loads(fields["data"]))
            assert found[-1]["id"] == int(fields["id"])
    return found


async def test_a_stream_resumes_across_a_restart_with_no_gap_and_no_repeat(alpha, get, clock):
    async def happen(numbers):
        for n in numbers:
            await append(alpha.db, Event(EventType.ALERT_OPENED, clock.now(), details={"n": n, "text": "a\n\ndata: b"}))
        await clock.jump(1)

    await happen([-1])
    await until(lambda: alpha.run("event list"))
    first = await get("/api/v1/events/stream")
    assert (first.content_type, await frame(first)) == ("text/event-stream", {"id": "1"})
    await happen(range(3))
    seen = await events(first, 2)
    await alpha.restart()
    await happen(range(3, 250))
    seen += await events(await get("/api/v1/events/stream?after=0", **{"Last-Event-ID": str(seen[-1]["id"])}), 248)
    assert [event["data"]["n"] for event in seen] == [*range(250)]
    assert (await get("/api/v1/events/stream?after=9999")).status == 409


async def test_a_stream_shows_only_what_its_key_may_see_and_ends_with_it(alpha, get, clock, monkeypatch):
    monkeypatch.setattr(streams, "MAX_STREAMS", 1)
    for name in ("yard", "other"):
        await alpha.run("site add", name=name)
    key = (await alpha.run("key add", name="screen", role="viewer", site=["yard"]))["key"]
    stream = await get("/api/v1/events/stream", key)
    second = await get("/api/v1/events/stream", key)
    assert (second.status, second.headers["Retry-After"]) == (429, "15")
    for kind, site_id in [
        (EventType.ALERT_OPENED, 2),
        (EventType.MONTH_CLOSED, None),
        (EventType.PRIORITY_CLAIMED, 1),
        (EventType.ALERT_CLEARED, 1),
    ]:
        await append(alpha.db, Event(kind, clock.now(), site_id))
    await clock.jump(1)
    (event,) = await events(stream, 1)
    assert (event["type"], await alpha.run("event list", api_key=key)) == ("alert.cleared", [event])
    both = await get("/api/v1/events?type=alert&type=month.closed")
    assert len(await both.json()) == 3

    await alpha.run("key revoke", name="screen")
    await append(alpha.db, Event(EventType.ALERT_OPENED, clock.now(), 1))
    await clock.jump(1)
    assert b"data" not in await stream.read()


async def test_metrics_need_a_key_and_name_no_charger_or_driver(alpha, get, wire, clock):
    async def scrape(key=None):
        families = text_string_to_metric_families(await (await get("/metrics", key)).text())
        return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}

    async def energy():
        return (await scrape()).get(("fairamp_energy_wh_total", "yard"))

    await alpha.yard(2, limit_amps=32)
    await alpha.run("charger set", id="CP0", shared_cap_amps=16)
    await alpha.run("site add", name='o"ther')
    await (await wire()).charge("T0", 5000)
    await append(alpha.db, Event(EventType.SESSION_ENDED, clock.now(), 1, 1, 1))
    await until(energy, 5000)
    metrics = await scrape()
    assert metrics["fairamp_chargers", "online", "yard"] == metrics["fairamp_sessions_total", "yard"] == 1
    assert metrics["fairamp_circuit_limit_amps", "", "L1", "yard"] == 32
    assert metrics["fairamp_database_bytes",] > 0
    assert [labels for labels in metrics if {"CP0", "CP1", "T0", "Driver 0"} & {*labels}] == []
    key = (await alpha.run("key add", name="theirs", role="viewer", site=['o"ther']))["key"]
    assert await scrape(key) == {("fairamp_sessions_active", 'o"ther'): 0}
    assert (await get("/metrics", "wrong")).status == 401
