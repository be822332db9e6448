import re

import pytest
from aiohttp import web

from tests.support.money import page_text, picked
from tests.support.provider import Refused
from tests.support.waiting import until


@pytest.fixture
async def charger(alpha, wire):
    await alpha.yard(per_kwh="0.25")
    return await wire()


async def test_a_driver_scans_a_peers_charger(alpha, beta, charger):
    await beta.yard(2)
    await alpha.pair(beta)
    (code,) = await alpha.column("charger code", "url", id="CP0")
    assert (await beta.run("roam quote", code="alpha*cp0", token="T0"))["prices"] == "0.30 EUR a kWh"
    await beta.run("roam start", code=code, token="T0")
    assert await charger.start(charger.sent("RemoteStartTransaction")[0]["idTag"]) == "Accepted"
    await beta.run("token block", id="T1")
    for verb, fields, cause in [
        ("stop", {"token": "T1"}, "with that driver's car on it"),
        ("start", {"token": "T1"}, "refused: blocked"),
        ("start", {"code": code.replace("ispcp", "other")}, "we do not roam with"),
        ("start", {"code": "hello"}, "not a charger's code"),
    ]:
        with pytest.raises(Refused, match=cause):
            await beta.run(f"roam {verb}", **{"code": code, "token": "T0"} | fields)
    with pytest.raises(Refused, match="no car is charging there on that token"):
        await alpha.run("roam stop", code=code, token="T0")  # ALPHA's T0 is somebody else
    await beta.run("roam stop", code=code, token="T0")
    await charger.stop(5000)
    await until(lambda: beta.column("statement", "roaming"), ["1.20"])


async def test_printed_codes(alpha, charger):
    assert "CP0 Connector 1" in await page_text(alpha, "/charger-labels", site="yard")
    await alpha.run("token add", id="<b>", driver="Flat <1>")
    await alpha.run("token block", id="T0")
    advice = "Show this card to charge. Keep it safe: anybody can use it."
    assert await page_text(alpha, "/token-cards") == "Cards ALPHA Flat <1> ALPHA*<b> " + advice


async def test_a_label_is_in_the_providers_language_and_a_card_in_its_drivers(alpha, charger):
    await alpha.run("provider set", name="Quay Estate", language="nb")
    await alpha.run("token add", id="T9", driver="Flat 9")
    await alpha.run("driver set", name="Flat 9", language="de")
    labels, cards = [(await alpha.download(f"{noun} print")).decode() for noun in ("charger", "token")]
    assert re.findall(r'<figure lang="(\w+)"', labels + cards) == ["nb", "nb", "de"]
    assert "Quay Estate" in labels


async def test_guests_while_their_home_or_the_charger_is_offline(alpha, gamma, charger, clock):
    async def visit(user, minutes_ago, reply=None):
        gamma.scripted["authorize-req"] = [reply or web.Response(status=503)]
        status = await charger.start(gamma.card(user), at=clock.stamp(minutes_ago))
        await charger.stop(2000)
        await until(alpha.billing_caught_up)
        (session, *_), bills = await alpha.run("session list"), (await gamma.post("bill-req"))["bills"]
        return status, session["flags"], session["bill"] and bills[-1].get("offline", False)

    held = ["not-authorized"]
    assert await visit("U1", 60, {"status": "accepted"}) == ("Accepted", [], False)
    assert await visit("U2", 60) == ("Invalid", [], True)
    assert await visit("U1", 1) == ("Invalid", held, None)
    await alpha.run("peer set", id="GAMMA", allow_offline=True)
    assert await visit("U1", 1) == ("Accepted", [], True)
    assert await visit("U2", 1) == ("Invalid", held, None)
    assert await visit("U1", 60, {"status": "blocked"}) == ("Blocked", held, None)
    assert await visit("U1", 1) == ("Invalid", held, None)


async def test_a_priority_authority(alpha, beta, gamma, charger, wire, clock):
    await alpha.pair(beta, priority_authority=True)
    await beta.run("priority grant", token="alpha*t0", level=2)
    await beta.run("priority grant", token="GAMMA*U1", level=1)
    await charger.start("T0")
    await until(lambda: alpha.column("session list", "priority"), ["2"])
    await beta.run("priority revoke", token="ALPHA*T0")
    await clock.jump(331)
    await until(lambda: alpha.column("session list", "priority"), [None])
    await charger.stop(2000)

    await alpha.run("group add", name="staff")
    await alpha.run("bay add", charger="CP0", group=["staff"])
    assert [await charger.authorize(gamma.card(user)) == "Accepted" for user in ("U1", "U2")] == [True, False]
    await alpha.run("priority cap", site="yard", level=3)
    await charger.start(gamma.card(), at=clock.stamp())
    assert picked(await alpha.run("session list"), "token", "priority") == [("U1", "3"), ("T0", "2")]


async def test_a_silent_authority_delays_nobody(alpha, new_stranger, charger):
    authority = await new_stranger("STATE", priority_authority=True)
    authority.answering.clear()
    assert await charger.start("T0") == "Accepted"
    (asked,) = await until(lambda: authority.asked("authorize-req"))
    assert (asked["userid"], asked["scope"], (await alpha.session())["priority"]) == ("ALPHA*T0", "priority", None)
    authority.answering.set()
    await until(lambda: alpha.column("session list", "priority"), ["1"])


async def test_no_peer_disputes_or_credits_what_is_anothers(alpha, gamma, new_stranger, charger):
    delta = await new_stranger("DELTA")
    await charger.charge(gamma.card(), 4000)
    (gammas,) = await until(lambda: gamma.asked("payment-req"))
    delta.scripted["payment-req"] = [{"status": "disputed", "reason": "no", "billids": gammas["billids"]}]
    await charger.charge(delta.card(), 4000)
    await until(lambda: alpha.column("invoice list", "state"), ["disputed", "accepted"])
    assert [each["billid"] for each in (await alpha.run("invoice show", id=2))["disputed"]] != gammas["billids"]

    await gamma.bill("b1")
    await gamma.invoice("i1", ["b1"])
    await delta.bill("c1", credits="b1", amount="-1.20", amount_excl_vat="-1.00")
    assert "credits no bill" in (await delta.invoice("i1", ["c1"], "-1.20"))["reason"]
    assert await alpha.column("peer balance", "payable", id="GAMMA") == ["1.20"]
