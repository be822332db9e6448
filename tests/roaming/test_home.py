import asyncio
import uuid

import pytest
from aiohttp import web

from tests.support.clients.stranger import OUR_KEY
from tests.support.provider import Refused
from tests.support.waiting import until


@pytest.fixture(autouse=True)
async def chargers_and_cards(alpha):
    await alpha.yard(2)


async def test_a_repeated_request_gets_the_first_reply_also_after_a_restart(alpha, gamma, new_stranger):
    reqid = str(uuid.uuid4())
    replies = await asyncio.gather(*(gamma.post("authorize-req", userid="T0", reqid=reqid) for _ in range(3)))
    await alpha.restart()
    assert [*replies, await gamma.post("authorize-req", userid="T0", reqid=reqid)] == [replies[0]] * 4
    assert await alpha.db.fetchval("select count(*) from authorizations") == 1
    assert (await gamma.post("authorize-req", userid="T1", reqid=reqid))["status"] == 409
    assert (await (await new_stranger("DELTA")).post("authorize-req", userid="T1", reqid=reqid))["status"] == "accepted"


async def test_each_answer_about_a_token(alpha, gamma):
    await alpha.run("token block", id="T1")
    await alpha.run("priority grant", token="T0", level=2)
    replies = [await gamma.post("authorize-req", userid=userid) for userid in ("t0", "T1", "T9")]
    assert [(r["status"], r.get("priority"), "authid" in r) for r in replies] == [
        ("accepted", "2", True),
        ("blocked", None, False),
        ("unknown", None, False),
    ]
    level_only = await gamma.post("authorize-req", userid="T0", scope="priority")
    assert (level_only["priority"], "authid" in level_only) == ("2", False)
    assert (await gamma.post("authorize-req", key=OUR_KEY, userid="T0"))["status"] == 401


async def test_a_peer_that_guesses_is_slowed(gamma):
    statuses = [(await gamma.post("authorize-req", userid=f"X{n}"))["status"] for n in range(260)]
    assert set(statuses[:200]) == {"unknown"}
    assert 429 in statuses


async def test_an_invoice_counts_once_whatever_its_reqid(alpha, gamma):
    await gamma.bill("b1")
    replies = await asyncio.gather(*(gamma.invoice("i1", ["b1"]) for _ in range(3)))
    assert [reply["status"] for reply in replies] == ["accepted"] * 3
    assert "different invoice" in (await gamma.invoice("i1", ["b1"], "2.40"))["reason"]
    assert "another invoice" in (await gamma.invoice("i2", ["b1"]))["reason"]
    assert await alpha.column("peer balance", "payable", id="GAMMA") == ["1.20"]
    assert await alpha.column("invoice list", "state") == ["disputed", "accepted"]


async def test_bills_that_cannot_be_fetched_get_a_503_that_is_not_kept(gamma):
    await gamma.bill("b1")
    gamma.scripted["bill-req"], reqid = [web.Response(status=500)], str(uuid.uuid4())
    assert [(await gamma.invoice("i1", ["b1"], reqid=reqid))["status"] for _ in range(2)] == [503, "accepted"]


async def test_a_disputed_invoice_is_judged_afresh_and_cannot_be_paid_meanwhile(alpha, gamma):
    reply = await gamma.invoice("i1", ["b1"])
    assert (reply["status"], reply["billids"]) == ("disputed", ["b1"])
    with pytest.raises(Refused, match="is disputed"):
        await alpha.run("invoice pay", id=1, reference="r")
    await gamma.bill("b1")
    assert (await gamma.invoice("i1", ["b1"]))["status"] == "accepted"
    assert await alpha.column("invoice list", "reason") == [None]


async def test_an_authid_is_good_only_for_the_peer_that_got_it(gamma, new_stranger):
    delta = await new_stranger("DELTA")
    delta.bills.append(await gamma.bill("b1"))
    assert "never given" in (await delta.invoice("i1", ["b1"]))["reason"]


async def test_a_large_invoice_is_fetched_in_parts(alpha, gamma):
    billids = [(await gamma.bill(f"b{n}"))["billid"] for n in range(60)]
    assert (await gamma.invoice("i1", billids, "72.00"))["status"] == "accepted"
    assert [len(request["billids"]) for request in gamma.asked("bill-req")] == [50, 10]
    assert len((await alpha.run("invoice show", id=1))["bills"]) == 60


async def test_a_payment_is_made_once_and_an_objection_to_it_is_shown(alpha, gamma):
    await gamma.bill("b1")
    await gamma.invoice("i1", ["b1"])
    gamma.scripted["payment-res"] = [{"status": "disputed", "reason": "nothing came"}]
    results = await asyncio.gather(
        *(alpha.run("invoice pay", id=1, reference="r") for _ in range(2)), return_exceptions=True
    )
    assert sorted(type(result).__name__ for result in results) == ["Refused", "dict"]
    await until(lambda: alpha.column("invoice list", "reason"), ["our payment is disputed: nothing came"])
    assert [(p["invoiceid"], p["amount"], p["reference"]) for p in gamma.asked("payment-res")] == [("i1", "1.20", "r")]
