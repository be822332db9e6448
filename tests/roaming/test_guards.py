"""What keeps a driver from paying too much at a peer's, and an invoice from going out incomplete."""

import pytest

from tests.support.money import charge, page_text, picked
from tests.support.provider import Refused
from tests.support.waiting import until

QUOTE = {
    "currency": "EUR",
    "elements": [{"price_components": [{"type": "ENERGY", "price": 0.25, "vat": 20, "step_size": 1}]}],
}


async def test_a_bill_above_its_quote_reaches_no_driver_until_a_person_accepts_it(alpha, gamma):
    await alpha.yard()
    authid = (await gamma.post("authorize-req", userid="T0", tariff=QUOTE))["authid"]
    await gamma.bill("b1", authid=authid, amount_excl_vat="2.00", amount="2.40")
    verdict = await gamma.invoice("i1", ["b1"], "2.40")
    assert verdict["reason"].endswith(
        "held for review: the tariff that was quoted gives 1.00 EUR without VAT, not 2.00"
    )
    assert await alpha.run("bill list") == []
    await alpha.run("invoice accept", id=1)
    assert await alpha.column("statement", "gross") == ["2.40"]


async def test_under_reverse_charge_our_driver_is_billed_our_vat(alpha, gamma):
    await alpha.yard()
    await gamma.bill("b1", amount="1.00", reverse_charge=True)
    assert "which VAT to bill our driver" in (await gamma.invoice("i1", ["b1"], "1.00"))["reason"]
    with pytest.raises(Refused, match="provider set --vat"):
        await alpha.run("invoice accept", id=1)
    await alpha.run("provider set", vat="25")
    await gamma.bill("b2")
    assert (await gamma.invoice("i1", ["b1"], "1.00"))["status"] == "accepted"
    await gamma.invoice("i2", ["b2"])
    assert await alpha.column("bill list", "gross", driver="Driver 0") == ["1.20", "1.25"]


async def test_paper_needs_both_parties_and_a_second_credit_takes_no_good_bill(alpha, gamma, wire, clock):
    await alpha.yard(per_kwh="0.25")
    await charge(await wire(), "GAMMA*U1", 4000, clock.stamp(60), clock.stamp())
    await until(lambda: alpha.column("invoice list", "state"), ["accepted"])
    for command, fields, missing in [
        ("provider set", {"legal_name": "Alpha AS", "address": "Road 1"}, "set with --legal-name --address --vat-id"),
        ("provider set", {"vat_id": "NO1"}, "provider set with --vat-id"),
        (
            "peer set",
            {"id": "GAMMA", "legal_name": "Gamma BV", "address": "Weg 2"},
            "GAMMA with --legal-name --address",
        ),
    ]:
        with pytest.raises(Refused, match=missing):
            await alpha.run("invoice print", id=1)
        await alpha.run(command, **fields)
    page = await page_text(alpha, "/invoices/1/page")
    assert "Alpha AS Road 1 To Gamma BV Weg 2" in page
    await alpha.run("provider set", legal_name="Renamed AS", address="Road 9")
    assert await page_text(alpha, "/invoices/1/page") == page

    with pytest.raises(Refused, match="is in dispute; name one with --bill, or give --all"):
        await alpha.run("invoice credit", id=1)
    assert (await alpha.run("invoice credit", id=1, all=True))["state"] == "credited"


async def test_a_blocked_card_is_stopped_at_a_peer(alpha, beta, wire):
    await alpha.yard(per_kwh="0.25")
    await beta.yard()
    await alpha.pair(beta)
    charger = await wire()
    assert await charger.start("BETA*T0") == "Accepted"
    assert picked(await beta.run("roam list"), "driver", "peer", "refused") == [("Driver 0", "ALPHA", False)]
    await beta.run("token block", id="T0")
    await until(lambda: beta.column("roam list", "stop"), ["accepted"])
    assert charger.sent("RemoteStopTransaction") == [{"transactionId": charger.transaction}]
    await charger.stop(2000)
    await until(lambda: beta.run("roam list"), [])


async def test_a_peer_that_does_not_stop_a_blocked_card_is_an_alert(alpha, gamma, clock):
    await alpha.yard()
    await gamma.bill("b1")
    gamma.scripted["authorize-req"] = [{"status": "unavailable"}, {"status": "unknown"}]
    await alpha.run("token block", id="T0")
    await until(lambda: alpha.column("roam list", "stop"), ["unavailable"])
    for _ in range(2):
        await clock.jump(200)
    await until(lambda: alpha.column("alert list", "condition"), ["refused-token-at-peer"])
    assert [request["cpid"] for request in gamma.asked("authorize-req")] == ["*", "*"]
    await gamma.invoice("i1", ["b1"])
    await until(lambda: alpha.run("alert list"), [], seconds=120)
