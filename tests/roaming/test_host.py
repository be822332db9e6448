import asyncpg
import pytest
from aiohttp import web

from tests.support.waiting import until


@pytest.fixture
async def charger(alpha, wire):
    await alpha.yard(per_kwh="0.25")
    return await wire()


@pytest.fixture
async def invoice(gamma, charger):
    await charger.charge(gamma.card(), 4000)
    return (await until(lambda: gamma.asked("payment-req")))[0]


async def test_the_bill(gamma, invoice):
    (bill,) = (await gamma.post("bill-req", billids=invoice["billids"]))["bills"]
    assert (invoice["invoiceid"], invoice["amount"], invoice["currency"]) == ("ALPHA-000001", "1.20", "EUR")
    assert (bill["userid"], bill["cpid"], bill["energy_wh"], bill["amount_excl_vat"]) == ("U1", "CP0", 4000, "1.00")
    assert bill["tariff"] == gamma.asked("authorize-req")[0]["tariff"]
    assert [(line["quantity"], line["unit_price"], line["amount"]) for line in bill["lines"]] == [("4", "0.25", "1.20")]


async def test_an_invoice_is_retried_unchanged_also_over_a_restart(alpha, gamma, charger, clock):
    gamma.scripted["payment-req"] = [web.Response(status=503), web.Response(status=401)]
    await charger.charge(gamma.card(), 4000)
    await until(lambda: alpha.db.fetchval("select attempts from outbox"))
    await alpha.restart()
    await until(lambda: alpha.column("invoice list", "state"), ["accepted"])
    assert gamma.asked("payment-req") == [gamma.asked("payment-req")[0]] * 3
    assert await alpha.db.fetchval("select count(*) from outbox") == 0


async def test_a_silent_peer_delays_no_other_peers_invoice(alpha, gamma, new_stranger, charger):
    delta = await new_stranger("DELTA")
    await charger.start(gamma.card())
    gamma.answering.clear()
    await charger.stop(2000)
    await until(lambda: gamma.asked("payment-req"))
    await charger.charge(delta.card(), 4000)
    await until(lambda: alpha.column("invoice list", "state"), ["accepted", "open"])


async def test_a_dispute_is_shown(alpha, gamma, charger):
    gamma.scripted["payment-req"] = [{"status": "disputed", "reason": "too dear"}]
    await charger.charge(gamma.card(), 4000)
    await until(lambda: alpha.column("invoice list", "reason"), ["too dear"])


async def test_only_right_payments_count_and_each_only_once(alpha, gamma, invoice, clock):
    async def pay(paymentid, amount, **changes):
        fields = {"invoiceid": invoice["invoiceid"], "currency": "EUR", "paid_at": clock.stamp(), "reference": "r"}
        return (await gamma.post("payment-res", paymentid=paymentid, amount=amount, **fields | changes))["status"]

    wrong = [
        ("1.00", {}),
        ("1.21", {}),
        ("1.20", {"currency": "NOK"}),
        ("1.20", {"invoiceid": "x"}),
        ("-1", {"partial": True}),
    ]
    assert [await pay("p", amount, **changes) for amount, changes in wrong] == ["disputed"] * 5
    assert [await pay("p1", "1.00", partial=True) for _ in range(2)] == ["accepted"] * 2
    assert await alpha.column("peer balance", "receivable", id="GAMMA") == ["0.20"]
    assert [await pay("p1", "0.20"), await pay("p2", "0.20"), await pay("p3", "0.20")] == [
        "disputed",
        "accepted",
        "disputed",
    ]
    assert await alpha.column("invoice list", "state") == ["paid"]


async def test_a_peer_sees_and_pays_only_its_own(new_stranger, invoice, clock):
    delta = await new_stranger("DELTA")
    assert (await delta.post("bill-req", billids=invoice["billids"]))["bills"] == []
    assert (await delta.post("bill-req"))["bills"] == []
    payment = {key: invoice[key] for key in ("invoiceid", "amount", "currency")}
    assert (await delta.post("payment-res", paymentid="p", paid_at=clock.stamp(), reference="r", **payment))[
        "status"
    ] == "disputed"


async def test_bills_by_cursor_and_no_invoice_for_nothing(alpha, gamma, charger):
    for wh in (1000, 0, 3000):
        await charger.charge(gamma.card(), wh)
    await until(lambda: alpha.column("invoice list", "number"), ["ALPHA-000002", "ALPHA-000001"])
    first = await gamma.post("bill-req", limit=2)
    second = await gamma.post("bill-req", limit=2, after=first["next"])
    assert ([bill["energy_wh"] for bill in first["bills"] + second["bills"]], second["next"]) == ([1000, 0, 3000], None)


async def test_the_mobile_flow(alpha, gamma, new_stranger, charger):
    async def ask(action, peer=gamma, **changes):
        return await peer.post(
            "authorize-req", **{"userid": "U7", "authid": "a1", "cpid": "CP0", "action": action} | changes
        )

    assert (await ask("quote"))["tariff"]["currency"] == "EUR"
    assert [(await ask("start", **wrong))["status"] for wrong in ({"cpid": "CP9"}, {"connector": 9})] == [
        "unknown",
        "unavailable",
    ]
    assert (await ask("start"))["status"] == "accepted"
    assert await charger.start(charger.sent("RemoteStartTransaction")[0]["idTag"]) == "Accepted"
    assert ((await alpha.session())["token"], (await alpha.session())["provider"]) == ("U7", "GAMMA")
    assert (await ask("stop", await new_stranger("DELTA")))["status"] == "unknown"
    assert (await ask("stop"))["status"] == "accepted"
    assert charger.sent("RemoteStopTransaction") == [{"transactionId": charger.transaction}]


@pytest.mark.parametrize("table", ["bills", "invoices", "ledger_entries"])
async def test_the_books_cannot_be_rewritten(alpha, invoice, table):
    for statement in (f"update {table} set currency = 'NOK'", f"delete from {table}"):
        with pytest.raises(asyncpg.RaiseError, match="append-only"):
            await alpha.db.execute(statement)
