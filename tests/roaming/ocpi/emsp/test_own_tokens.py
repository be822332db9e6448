import re

from csms.accounts.peers import find_peer
from csms.roaming.ocpi.emsp.tokens import publishing
from csms.roaming.ocpi.emsp.tokens.identity import own_token, own_userid, was_whitelisted
from csms.roaming.ocpi.transport.links import link_of
from tests.support.waiting import until


def pushed(partner):
    return {each.body["uid"]: (each.body["valid"], each.body["whitelist"]) for each in partner.asked("PUT", "tokens")}


async def test_only_cards_that_may_roam_are_published_and_they_follow_the_decision(alpha, new_partner, clock):
    await alpha.run("site add", name="yard")
    await alpha.run("token add", id="04:a1:b2:c3", driver="Flat 1")
    await alpha.run("token add", id="PREPAID", driver="Flat 2")
    await alpha.run("driver set", name="Flat 2", prepaid=True)
    await alpha.run("token add", id="ENDING", valid_until=clock.stamp(minutes_ago=-2))
    for kept in ({"pin": "73915"}, {}, {"id": "VID:001A2B3C4D5E"}, {"id": "4711"}, {"id": "X" * 37}, {"id": "Müller"}):
        await alpha.run("token add", driver="Flat 1", **kept)
    await alpha.run("token add", id="LOCAL", site=["yard"])
    partner = await new_partner()
    usual = "ALLOWED_OFFLINE"
    expected = {"04A1B2C3": (True, usual), "PREPAID": (False, "NEVER"), "ENDING": (True, usual)}

    async def pulled():
        tokens = (await partner.call("GET", "tokens", "SENDER")).data
        return {each["uid"]: (each["valid"], each["whitelist"]) for each in tokens}

    assert await pulled() == expected
    contract_id = (await alpha.run("token show", id="04A1B2C3"))["contract_id"]
    assert re.fullmatch("DE-ALP-C[0-9A-F]{8}", contract_id)
    assert contract_id in [each["contract_id"] for each in (await partner.call("GET", "tokens", "SENDER")).data]

    link = await link_of(alpha.db, await find_peer(alpha.db, "PARTNER"))
    assert not await was_whitelisted(alpha.db, link, "04A1B2C3", clock.now())
    for settings, whitelist in (({"offline_cap": "0"}, "NEVER"), ({"whitelist": True}, "ALLOWED")):
        await alpha.run("peer set", id="PARTNER", **settings)
        await until(lambda: pushed(partner).get("04A1B2C3"), (True, whitelist), seconds=5)
    before = clock.now()
    await clock.sleep(3)
    await alpha.run("token block", id="04A1B2C3")
    await until(lambda: pushed(partner)["04A1B2C3"], (False, "ALLOWED"), seconds=5)
    times = before, clock.now()
    await clock.sleep(1)
    assert [await was_whitelisted(alpha.db, link, "04A1B2C3", at) for at in times] == [True, False]
    assert not await was_whitelisted(alpha.db, link, "PREPAID", before)
    await alpha.run("peer suspend", id="PARTNER")
    await until(lambda: pushed(partner)["ENDING"], (False, "NEVER"), seconds=5)
    await alpha.run("peer resume", id="PARTNER")
    await alpha.run("peer set", id="PARTNER", whitelist=False, offline_cap="100")
    await alpha.run("token unblock", id="04A1B2C3")
    await until(pulled, expected, seconds=10)

    await alpha.run("driver erase", name="Flat 1")
    await alpha.run("token remove", id="PREPAID")
    await alpha.run("token set", id="LOCAL", site=[])
    await clock.jump(300)
    await until(pulled, expected | {"04A1B2C3": (False, usual), "ENDING": (False, usual), "LOCAL": (True, usual)})


async def test_real_time_authorization_tells_nothing_of_secrets(alpha, partner, new_partner, clock):
    async def ask(uid, body=None, asker=partner, **params):
        return await asker.call("POST", "tokens", "SENDER", f"{uid}/authorize", body, params=params)

    await alpha.yard()
    await alpha.run("token add", id="LOCAL", site=["yard"])
    await alpha.run("token add", id="OLD", valid_until="2020-01-01")
    await alpha.run("token add", id="LOST", blocked=True)
    await alpha.run("token add", id="BROKE", driver="Flat 2")
    await alpha.run("driver set", name="Flat 2", prepaid=True)
    pin, app = await alpha.run("token add", pin="73915"), await alpha.run("token add", driver="Flat 3")

    place = {"location_id": "L1", "evse_uids": ["E1"]}
    info = (await ask("t0", place)).data
    assert (info["allowed"], info["location"], info["token"]["uid"]) == ("ALLOWED", place, "T0")
    assert info["authorization_reference"] == await alpha.db.fetchval("select authid from authorizations")
    assert [(await ask(uid)).data["allowed"] for uid in ("OLD", "LOST", "BROKE")] == ["EXPIRED", "BLOCKED", "NO_CREDIT"]
    link = await link_of(alpha.db, await find_peer(alpha.db, "PARTNER"))
    stand_in = await own_token(alpha.db, link, app["id"], clock.now())
    assert (stand_in.type, stand_in.uid) == ("APP_USER", app["contract_id"].replace("-", ""))
    secrets = "NOBODY", "LOCAL", "73915", pin["id"], app["id"], stand_in.uid
    answers = [await ask(uid, type=kind) for uid in secrets for kind in ("RFID", "APP_USER")]
    answers.append(await ask("T0", asker=await new_partner("NOHOST", parties=["BE*OTH EMSP"])))
    assert {(each.status, each.code, each.data) for each in answers} == {(404, 2004, None)}

    assert await own_userid(alpha.db, link, stand_in.for_cdr()) == f"DE*ALP*{stand_in.uid}"
    start = """insert into authorizations (kind, userid, token_id, peer_id, authid, created_at, expires_at)
               select 'given', uid, id, $2, 'a1', $3, 'infinity' from tokens where uid = $1"""
    await alpha.db.execute(start, app["id"], link.peer.id, clock.now())
    assert (await ask(stand_in.uid, type="APP_USER")).data["authorization_reference"] == "a1"
    assert await own_userid(alpha.db, link, stand_in.for_cdr()) == app["id"]

    assert [(await ask(f"N{n}")).status for n in range(200)][-1] == 429
    assert (await ask("T0")).data["allowed"] == "ALLOWED"

    await until(lambda: pushed(partner).get("BROKE"))
    await alpha.run("peer unregister", id="PARTNER")
    await alpha.run("driver erase", name="Flat 2")
    kept = "select count(*) from (select card from published_cards union select lower(key) from ocpi_published) cards"
    assert await alpha.db.fetchval(f"{kept} where card = 'broke'") == 0


async def test_a_block_overtakes_a_long_first_publishing(alpha, new_partner, monkeypatch):
    cards, order, publish = [f"CARD{n}" for n in range(6)], [], publishing._publish

    async def watched(services, us, special, changed, now):
        await publish(services, us, special, changed, now)
        order.extend(row["card"].upper() for row in changed)
        if len(order) == 1:
            await alpha.run("token block", id=order[0])

    for name, value in {"_publish": watched, "BATCH": 1, "_LEAST_PER_SEARCH": 2, "_PER_SEARCH": 4}.items():
        monkeypatch.setattr(publishing, name, value)
    for card in cards:
        await alpha.run("token add", id=card)
    tokens = (await (await new_partner()).call("GET", "tokens", "SENDER")).data
    assert {each["uid"]: each["valid"] for each in tokens} == {card: card != order[0] for card in cards}
    assert order[2] == order[0]
