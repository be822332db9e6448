import asyncio
import json

import pytest
from aiohttp import web

from tests.support.provider import Refused
from tests.support.waiting import until


@pytest.fixture(autouse=True)
async def chargers_and_cards(alpha):
    await alpha.yard(2)


async def test_own_tokens_in_every_form(alpha, wire, version):
    charger = await wire(version=version)
    forms = ["T0", "t0", "alpha*T0", await alpha.card("T0")]
    assert [await charger.authorize(form) for form in [*forms, "T9", "ALPHA*T9", "{", ""]] == ["Accepted"] * 4 + [
        "Invalid"
    ] * 4
    await alpha.run("token block", id="T0")
    assert [await charger.authorize(form) for form in forms] == ["Blocked"] * 4


async def test_guests_tokens_in_every_form(alpha, beta, wire, version):
    await alpha.pair(beta, card_prefix=["04b"])
    await beta.run("token add", id="04B1")
    charger = await wire(version=version)
    respelt = json.dumps({"srv": beta.ispcp_url.replace("http:", "HTTP:").rstrip("/"), "id": "04B1"})
    forms = [await beta.card("04B1"), respelt, "BETA*04B1", "beta*04b1", "04B1"]
    assert [await charger.authorize(form) for form in [*forms, "BETA*04B2", "04B2"]] == ["Accepted"] * 5 + [
        "Invalid"
    ] * 2
    await beta.run("token block", id="04B1")
    assert [await charger.authorize(form) for form in forms] == ["Blocked"] * 5
    assert await charger.start(forms[0]) == "Blocked"


async def test_a_card_chooses_neither_an_address_nor_a_priority(alpha, gamma, new_stranger, wire):
    charger, unregistered = await wire(), await new_stranger("DELTA", registered=False)
    assert await charger.authorize(unregistered.card()) == "Invalid"
    gamma.scripted["authorize-req"] = [
        web.Response(status=307, headers={"Location": unregistered.url + "authorize-req"})
    ]
    assert await charger.authorize(gamma.card()) == "Invalid"
    assert unregistered.seen == []
    assert await charger.start(gamma.card()) == "Accepted"
    assert (await alpha.session())["priority"] is None


async def test_an_old_address_still_selects_its_peer(alpha, gamma, new_stranger, wire):
    moved = await new_stranger(registered=False)
    await alpha.run("peer set", id="GAMMA", url=moved.url, trust_priority=True)
    assert await (await wire()).start(gamma.card()) == "Accepted"
    assert (len(gamma.seen), len(moved.seen), (await alpha.session())["priority"]) == (0, 1, "1")


async def test_a_plain_number_goes_only_where_it_should(alpha, new_stranger, wire):
    one, two = await new_stranger("ONE", card_prefix=["04", "T"]), await new_stranger("TWO", card_prefix=["04A"])
    charger = await wire()
    await alpha.run("token block", id="T0")
    assert [await charger.authorize(number) for number in ("T0", "99", "04B", "04A")] == [
        "Blocked",
        "Invalid",
        "Accepted",
        "Invalid",
    ]
    assert [[body["userid"] for _, body in peer.seen] for peer in (one, two)] == [["04B", "04A"], ["04A"]]


async def test_an_authid_covers_one_charging_session(alpha, gamma, wire):
    charger = await wire()
    gamma.scripted["authorize-req"] = [{"authid": "same"}] * 2
    assert await charger.authorize(gamma.card()) == "Accepted"
    await charger.charge(gamma.card(), 100)
    assert len(gamma.seen) == 1
    assert await charger.start(gamma.card()) == "Invalid"


@pytest.mark.parametrize(
    "reply", [{"authid": None}, {"status": "perhaps"}, {"reqid": "another"}, web.Response(text="<html>")]
)
async def test_an_invalid_reply_is_a_refusal(gamma, wire, reply):
    gamma.scripted["authorize-req"] = [reply]
    assert await (await wire()).authorize(gamma.card()) == "Invalid"


async def test_a_silent_home_holds_up_nobody_else(gamma, wire):
    gamma.answering.clear()
    guest = asyncio.create_task((await wire("CP0")).authorize("GAMMA*U1"))
    await until(lambda: gamma.seen)
    assert await (await wire("CP1")).authorize("T0") == "Accepted"
    assert not guest.done()
    assert await guest == "Invalid"


async def test_guessing_at_one_charger_is_slowed(gamma, wire, clock):
    gamma.scripted["authorize-req"] = [{"status": "unknown"}] * 20
    charger = await wire()
    assert {await charger.authorize(f"GAMMA*{n}") for n in range(25)} == {"Invalid"}
    assert len(gamma.seen) == 20
    assert await (await wire("CP1")).authorize("GAMMA*U1") == "Accepted"
    await clock.jump(7)
    assert await charger.authorize("GAMMA*U1") == "Accepted"


async def test_a_remote_start_token_is_good_once_on_one_evse_for_a_few_minutes(alpha, wire, clock):
    charger, other = await wire("CP0"), await wire("CP1")

    async def new_token():
        await alpha.run("session start", charger="CP0", token="T0", connector=1)
        return charger.sent("RemoteStartTransaction")[-1]["idTag"]

    token = await new_token()
    assert [await other.authorize(token), await charger.authorize(token.lower())] == ["Invalid", "Accepted"]
    assert [await charger.start(token, evse=evse) for evse in (2, 1, 1)] == ["Invalid", "Accepted", "Invalid"]
    token = await new_token()
    await clock.jump(301)
    assert await charger.start(token, at=clock.stamp()) == "Invalid"
    token = await new_token()
    await alpha.run("token block", id="T0")
    assert await charger.authorize(token) == "Blocked"
    with pytest.raises(Refused, match="T0 is refused: blocked"):
        await new_token()


async def test_a_grant_ends_by_itself_or_by_revocation(alpha, wire, clock):
    await (await wire()).start("T0")
    await alpha.run("priority grant", token="T0", level=3, valid_until=clock.stamp(minutes_ago=-1))
    await until(lambda: alpha.column("session list", "priority"), ["3"])
    await clock.jump(61)
    await until(lambda: alpha.column("session list", "priority"), [None])
    await alpha.run("priority grant", token="T0", level=2)
    assert await alpha.column("priority list", "level") == ["2"]
    await alpha.run("priority revoke", token="T0")
    assert await alpha.run("priority list") == []
