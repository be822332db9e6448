import asyncio
import random

from csms.roaming.ocpi.objects.types import Party, timestamp
from csms.roaming.ocpi.sync import Key, publish, withdraw_others, writing
from tests.support.servers.ocpi_partner import Answer
from tests.support.waiting import until


async def listed(partner, module="tariffs", headers=None, **params):
    answer = await partner.call("GET", module, "SENDER", params=params, headers=headers)
    assert answer.code == 1000, answer
    return answer


def ids(answer):
    return [each.get("uid") or each["id"] for each in answer.data]


def following(partner, answer):
    return partner.send("GET", answer.headers["Link"].partition(">")[0][1:])


def pushed(partner, module, method="PUT"):
    return [each.path.removeprefix("DE/ALP/") for each in partner.asked(method, module)]


async def withdraw(services, module, keys, peer_id=None):
    async with writing(services, module) as writer:
        await writer.withdraw(keys, peer_id)


async def peer_id(alpha, name="PARTNER"):
    return await alpha.db.fetchval("select id from peers where provider_id = $1", name)


async def test_a_peer_that_pulls_misses_no_change(modules, alpha, new_partner, clock):
    async def put(*names, price=0, **whom):
        return await publish(alpha.services, modules.tariffs, [modules.ours(id=n, price=price) for n in names], **whom)

    alpha.services.bus.publish(modules.topic, 0)
    await clock.sleep(1)
    assert modules.refreshes == []
    modules.at_refresh = [modules.ours(id=name) for name in "ABCDEF"]
    partner = await new_partner(interfaces=[])
    first = await listed(partner, limit=2, date_from="2020-01-01T00:00:00Z")
    assert (ids(first), first.headers["X-Total-Count"], first.headers["X-Limit"]) == (["A", "B"], "6", "2")
    assert "date_from=2020" in first.headers["Link"]
    modules.at_refresh, stamp = [], first.data[0]["last_updated"]
    alpha.services.bus.publish(modules.topic, 7)
    await until(lambda: modules.refreshes[-1] == [7])

    await put(*"ABCDEF")
    assert {each["last_updated"] for each in (await listed(partner)).data} == {stamp}
    assert [len((await listed(partner, **{end: stamp})).data) for end in ("date_from", "date_to")] == [6, 0]

    # Between two pages, one that was read changes and one leaves the list.
    await put("A", price=1)
    await withdraw(alpha.services, modules.tariffs, [Key("b")])
    second = await following(partner, first)
    third = await following(partner, second)
    last = await following(partner, third)
    assert ids(second) + ids(third) + ids(last) == [*"CDEFA"]
    assert (last.data[0]["price"], "Link" in last.headers) == (1, False)

    assert ids(await listed(partner, offset=3)) == [*"EF"]
    assert ids(await listed(partner, limit=2)) == [*"AC"]
    await withdraw(alpha.services, modules.tariffs, [Key("A")])
    assert ids(await listed(partner, limit=2, offset=2)) == [*"DE"]
    assert ids(await listed(partner, limit=0)) == ids(await listed(partner, offset=50)) == []

    # A change that has its time, and has not committed yet.
    async with writing(alpha.services, modules.tariffs) as writer:
        await writer.publish([modules.ours(id="C", price=2)])
        reading = asyncio.ensure_future(listed(partner, limit=1))
        while not await writer.db.fetchval("select true from pg_locks where not granted and locktype = 'advisory'"):
            assert not reading.done()
    assert (await reading).data[0]["price"] == 2
    since = timestamp(clock.now())
    await put("D", price=3)
    assert "D" in ids(await listed(partner, date_from=since))

    other = await new_partner("OTHER", parties=["BE*OTH EMSP"])
    own = await put("c", "Z", price=9, peer_id=await peer_id(alpha, "OTHER"))
    assert [each["price"] for each in (await listed(other)).data] == [3, 0, 0, 9, 9]
    assert ids(await listed(partner)) == [*"CDEF"]
    await until(lambda: "Z" in pushed(other, "tariffs"))
    await withdraw(alpha.services, modules.tariffs, own, await peer_id(alpha, "OTHER"))
    await until(lambda: other.asked("DELETE", "tariffs") and pushed(other, "tariffs")[-1] == "C")
    assert pushed(other, "tariffs", "DELETE") == ["Z"]  # neither A nor B, which went before it came
    assert [each["price"] for each in (await listed(other)).data] == [2, 3, 0, 0]
    await withdraw_others(alpha.services, modules.tariffs, [Key("D")])
    assert ids(await listed(other)) == ["D"]
    await publish(alpha.services, modules.tokens, [modules.ours(uid="T", type="RFID", valid=True)])
    assert ids(await listed(other, "tokens")) == []  # it has no chargers


async def test_pushes_go_to_whom_they_are_for(modules, alpha, new_partner, clock):
    def location(status):
        return modules.ours(id="L/1", evses=[{"uid": "E1", "status": status}, {"uid": "E2", "status": "AVAILABLE"}])

    def routed(partner, module):
        return [each.headers["OCPI-to-party-id"] for each in partner.asked("PUT", module)]

    platform = await new_partner(parties=["FR*ONE EMSP", "FR*TWO EMSP", "FR*CPO CPO"])
    hub = await new_partner("HUB", parties=["NL*HUB HUB"])
    await publish(alpha.services, modules.locations, [location("AVAILABLE")])
    await publish(alpha.services, modules.sessions, [modules.ours(id="S")], await peer_id(alpha), Party("FR", "TWO"))
    await until(
        lambda: routed(hub, "locations") and len(routed(platform, "locations") + routed(platform, "sessions")) == 3
    )
    assert routed(platform, "locations") + routed(platform, "sessions") == ["ONE", "TWO", "TWO"]
    assert routed(hub, "locations") + routed(hub, "sessions") == ["HUB"]
    for party, seen in (("ONE", []), ("TWO", ["S"])):
        headers = {"OCPI-from-country-code": "FR", "OCPI-from-party-id": party}
        assert ids(await listed(platform, "sessions", headers)) == seen
    assert (await hub.call("GET", "locations", "SENDER", "l%2F1/e2")).data["uid"] == "E2"
    assert (await hub.call("GET", "locations", "SENDER", "L%2F1/E3")).status == 404

    hub.answers["PATCH", "locations"] = Answer(code=2003, status=404)
    await publish(alpha.services, modules.locations, [location("CHARGING")])
    await until(lambda: len(platform.asked("PATCH", "locations")) == len(hub.asked("PUT", "locations")) == 2)
    assert (pushed(platform, "locations", "PATCH"), len(routed(platform, "locations"))) == (["L/1/E1"] * 2, 2)

    # A dead link delays no other, is left alone more and more, and then gets only the present state.
    hub.answers["PUT", "locations"] = hub.answers["PATCH", "locations"] = Answer(code=None, status=503)
    for number, status in enumerate(("BLOCKED", "RESERVED", "OUTOFORDER"), start=2):
        await publish(alpha.services, modules.locations, [location(status)])
        await until(lambda number=number: len(platform.asked("PATCH", "locations")) == 2 * number)
    await clock.sleep(30)
    assert len(hub.asked("PUT", "locations")) < 10
    assert any("pushing locations" in each for each in (await alpha.run("peer check", id="HUB"))["advice"])
    hub.answers.clear()
    hub.requests.clear()
    await until(lambda: hub.asked("PUT", "locations"))
    await clock.sleep(1)
    assert [each.body["evses"][0]["status"] for each in hub.asked("PUT", "locations")] == ["OUTOFORDER"]
    assert not any(await alpha.column("peer modules", "error", id="HUB"))

    assert await alpha.run("peer push", id="HUB") == {"our_objects": 1}
    await until(lambda: len(hub.asked("PUT", "locations")) == 2)
    await alpha.run("peer remove", id="HUB")
    await publish(alpha.services, modules.locations, [location("AVAILABLE")])
    await until(lambda: len(platform.asked("PATCH", "locations")) == 10)
    assert len(hub.asked("PUT", "locations")) == 2


async def test_a_blocked_token_waits_for_nothing(modules, alpha, partner, clock):
    def put(*names, valid=True):
        tokens = [modules.ours(uid=name, type="RFID", valid=valid) for name in names]
        return publish(alpha.services, modules.tokens, tokens)

    async def answer(asked):
        await clock.sleep(0.05)
        return Answer(code=2001) if asked.path.endswith("/T99") else None

    partner.answers["PUT", "tokens"] = answer
    await put(*(f"T{n}" for n in range(100)))
    await until(lambda: pushed(partner, "tokens"))
    await put("T50", valid=False)
    await until(lambda: len({*pushed(partner, "tokens")}) == 100)
    assert pushed(partner, "tokens").index("T50") < 40
    assert len(pushed(partner, "tokens")) == 100
    assert partner.asked("PUT", "tokens")[0].query == {"type": "RFID"}

    partner.answers.clear()
    await until(lambda: pushed(partner, "tokens").count("T99") == 2)
    await alpha.run("peer suspend", id="PARTNER")
    partner.requests.clear()
    await put("NEW")
    await withdraw(alpha.services, modules.tokens, [Key("T1", "RFID")])
    await clock.sleep(2)
    assert [(each.body["uid"], each.body["valid"]) for each in partner.asked("PUT", "tokens")] == [("T1", False)]
    assert ids(await listed(partner, "tokens")) == ["T1", "T50"]
    await alpha.run("peer resume", id="PARTNER")
    await clock.sleep(2)
    assert pushed(partner, "tokens") == ["T1", "NEW"]


async def test_a_peer_ends_up_with_all_that_we_publish(modules, alpha, partner, clock):
    chance, ours, theirs, faults = random.Random(1), {}, {}, [None, None, Answer(code=2001), Answer(None, None, 503)]

    def answer(asked):
        fault = chance.choice(faults)
        if not fault or chance.random() < 0.3:  # only its answer is lost
            theirs[asked.body["uid"]] = asked.body["valid"], asked.body["price"]
        return fault

    partner.answers["PUT", "tokens"] = answer
    for price, event in enumerate(("", "suspend", "restart", "resume", "", "unregister", "register", "")):
        if event in ("restart", "register"):
            await (alpha.restart if event == "restart" else partner.register)()
        elif event:
            await alpha.run(f"peer {event}", id="PARTNER")
        changed = {f"T{n}": (chance.random() < 0.6, price) for n in chance.sample(range(40), 15)}
        tokens = [modules.ours(uid=uid, type="RFID", valid=valid, price=price) for uid, (valid, _) in changed.items()]
        await publish(alpha.services, modules.tokens, tokens)
        await withdraw(alpha.services, modules.tokens, [Key(gone := chance.choice([*changed]), "RFID")])
        ours |= changed | {gone: (False, price)}
        await clock.sleep(chance.choice((0.01, 1)))
    faults[:] = [None]
    await clock.jump(3600)
    await until(lambda: theirs == ours)
    await until(lambda: alpha.db.fetchval("select count(*) = 0 from ocpi_push_queue"))
    assert not any(await alpha.column("peer modules", "error", id="PARTNER"))
