import pytest

from tests.support.money import charge, page_text, picked
from tests.support.pdfs import attached_xml, pdf_text, xml_values
from tests.support.provider import Refused
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until


@pytest.fixture
def clock():
    return LoopClock("2026-11-29T12:00")


@pytest.fixture
async def charger(alpha, beta, wire):
    await alpha.run("provider set", timezone="UTC", legal_name="Alpha AS", address="Road 1, Town", vat_id="NO1")
    await alpha.yard(per_kwh="0.25", timezone="UTC")
    await beta.yard(2)
    await alpha.pair(beta, legal_name="Beta GmbH", address="Weg 2", vat_id="DE2", payment_days=14)
    return await wire()


async def guest(charger, token, wh):
    return await charge(charger, f"BETA*{token}", wh, charger.clock.stamp(60), charger.clock.stamp())


async def invoice_states(*providers):
    """Each one's invoices, oldest first."""
    return [picked((await each.run("invoice list"))[::-1], "amount", "owed", "state") for each in providers]


async def disputes(*providers):
    return [await each.column("alert list", "subject", search="invoice-disputed") for each in providers]


async def test_daily_and_monthly_invoices_with_reverse_charge(alpha, beta, charger, clock):
    await alpha.run("peer set", id="BETA", invoicing="daily")
    await guest(charger, "T0", 4000)
    await guest(charger, "T1", 1000)
    assert await alpha.run("invoice list") == []
    await clock.go_to("2026-11-30T00:06")
    await until(lambda: invoice_states(alpha, beta), [[("1.50", "1.50", "accepted")]] * 2)
    page = await page_text(alpha, "/invoices/1/page")
    for text in (
        "Invoice ALPHA-000001",
        "Alpha AS Road 1 Town Norway",
        "Beta GmbH Weg 2 Germany",
        "Our VAT id NO1 Your VAT id DE2",
        "Due 14 Dec 2026",
    ):
        assert text in page
    assert "20% 1.25 0.25 1.50" in page

    await alpha.run("peer set", id="BETA", invoicing="monthly", reverse_charge=True)
    await beta.run("peer set", id="ALPHA", resale_vat="19")
    await clock.go_to("2026-11-30T12:00")
    await guest(charger, "T0", 8000)
    await clock.go_to("2026-12-01T00:06")
    await until(lambda: beta.column("invoice list", "amount"), ["2.00", "1.50"])
    await until(lambda: alpha.run("invoice progress"), {"made": 2, "to_make": 0, "waiting": 0})
    pdf = await alpha.download("invoice print", id=2)
    assert "Reverse charge" in pdf_text(pdf)
    assert xml_values(attached_xml(pdf), "CountryID", "CategoryCode") == ["NO", "DE", "AE", "AE"]
    lines = await beta.run("statement", month="2026-11")
    assert picked(lines, "driver", "vat", "gross", "roaming") == [
        ("Driver 0", "0.58", "3.58", "3.58"),
        ("Driver 1", "0.05", "0.30", "0.30"),
    ]
    with pytest.raises(Refused, match="needs both VAT ids"):
        await beta.run("peer set", id="ALPHA", reverse_charge=True)


async def test_a_dispute_names_its_bills_and_the_rest_is_paid(alpha, beta, charger, clock):
    await alpha.run("peer set", id="BETA", invoicing="monthly")
    await beta.run("token block", id="T1")
    await guest(charger, "T0", 4000)
    for session, wh in [(2, 2000), (3, 1000)]:
        assert await guest(charger, "T1", wh) == "Blocked"
        await alpha.run("session approve", id=session)
    await alpha.run("invoice issue", peer="BETA")
    await until(lambda: invoice_states(alpha, beta), [[("2.10", "2.10", "disputed")], [("2.10", "1.20", "disputed")]])
    await clock.go_to("2026-11-29T12:10")
    await until(lambda: disputes(alpha, beta), [["ALPHA-000001 to BETA"], ["ALPHA-000001 from ALPHA"]])
    await beta.run("invoice pay", id="alpha-000001", reference="first", amount="1.00")
    await beta.run("invoice pay", id=1, reference="second")
    await until(lambda: invoice_states(alpha), [[("2.10", "0.90", "disputed")]])
    found = await beta.run("peer reconcile", id="ALPHA")
    assert picked(found, "kind", "ours", "theirs") == [("disputed", None, "0.60"), ("disputed", None, "0.30")]

    await beta.run("invoice accept", id=1, bill=[found[0]["billid"]])
    credited = await alpha.run("invoice credit", id="ALPHA-000001", bill=[found[1]["billid"]])
    assert credited["new_credit_notes"] == ["ALPHA-000002"]
    await until(lambda: beta.column("invoice list", "state"), ["credited", "accepted"])
    await alpha.run("invoice resend", id=1)
    await until(
        lambda: invoice_states(alpha, beta), [[("2.10", "0.60", "accepted"), ("-0.30", "0.00", "credited")]] * 2
    )
    assert await beta.run("peer reconcile", id="ALPHA") == []
    assert picked(await beta.run("statement"), "driver", "gross") == [("Driver 0", "1.20"), ("Driver 1", "0.60")]
    assert "Corrects Invoice ALPHA-000001" in await page_text(alpha, "/invoices/ALPHA-000002/page")
    await clock.go_to("2026-11-29T12:20")
    await until(lambda: disputes(alpha, beta), [[], []])


async def test_a_number_that_is_unknown_or_not_unique_is_refused(alpha, beta, charger):
    await guest(charger, "T0", 4000)
    await until(lambda: invoice_states(alpha), [[("1.20", "1.20", "accepted")]])
    with pytest.raises(Refused, match="there is no invoice ALPHA-000002"):
        await alpha.run("invoice show", id="ALPHA-000002")
    await alpha.db.execute(
        """insert into invoices (direction, peer_id, invoiceid, billids, amount, currency, issued_at)
           select 'received', peer_id, invoiceid, billids, amount, currency, issued_at from invoices"""
    )
    with pytest.raises(Refused, match=r"give the id, 1 \(sent, BETA\) or 2 \(received, BETA\)"):
        await alpha.run("invoice show", id="ALPHA-000001")


async def test_a_write_off_a_late_payment_and_a_refund(alpha, beta, charger):
    await guest(charger, "T0", 4000)
    await until(lambda: invoice_states(alpha), [[("1.20", "1.20", "accepted")]])
    assert (await alpha.run("invoice write-off", id=1, reason="insolvent"))["state"] == "written-off"
    assert await alpha.column("peer balance", "receivable", id="BETA") == ["0.00"]
    await beta.run("invoice pay", id=1, reference="after all")
    await until(lambda: invoice_states(alpha, beta), [[("1.20", "0.00", "paid")]] * 2)
    await alpha.run("session correct", id=1, kwh=1)
    after = [("1.20", "-1.20", "credited"), ("-1.20", "0.00", "credited"), ("0.30", "0.30", "accepted")]
    await until(lambda: invoice_states(alpha, beta), [after] * 2)
    for invoice in (1, 3):
        await beta.run("invoice pay", id=invoice, reference="set off")
    await until(lambda: alpha.run("invoice list", unsettled=True), [])
    balances = {row["account"]: row["balance"] for row in await alpha.run("ledger balances")}
    assert {name: each for name, each in balances.items() if each != "0.00"} == {
        "bank": "0.30",
        "revenue": "-0.25",
        "vat-charged": "-0.05",
    }
    assert await beta.column("statement", "owes") == ["0.30"]


async def test_reconciling_lists_each_kind_of_difference(alpha, gamma):
    await alpha.yard()
    changed, gone, _ = [await gamma.bill(billid) for billid in ("b1", "b2", "b3")]
    await gamma.invoice("i1", ["b1", "b2"], "2.40")
    await gamma.bill("free", amount="0.00", amount_excl_vat="0.00")
    changed["amount"] = "1.21"
    gamma.bills.remove(gone)
    assert picked(await alpha.run("peer reconcile", id="GAMMA"), "billid", "kind", "ours", "theirs") == [
        ("b1", "changed", "1.20", "1.21"),
        ("b2", "unknown-to-peer", "1.20", None),
        ("b3", "not-invoiced", None, "1.20"),
    ]


async def test_a_payment_counts_once_and_only_for_what_is_owed(alpha, gamma, wire, clock):
    await alpha.yard(per_kwh="0.25")
    await charge(await wire(), "GAMMA*U1", 4000, clock.stamp(60), clock.stamp())
    await until(lambda: invoice_states(alpha), [[("1.20", "1.20", "accepted")]])
    usual = {"invoiceid": "ALPHA-000001", "currency": "EUR", "paid_at": clock.stamp(), "reference": "r"}

    async def objection(paymentid, amount, **fields):
        return (await gamma.post("payment-res", paymentid=paymentid, amount=amount, **usual | fields)).get("reason")

    assert await objection("p1", "1.20", currency="NOK") == "the invoice is in EUR"
    assert await objection("p1", "1.20", invoiceid="ALPHA-000002") == "the invoice is unknown"
    assert [await objection("p1", amount) for amount in ("1.21", "1.00", "-0.10")] == ["1.20 EUR is owed"] * 3
    assert [await objection("p1", "1.00", partial=True) for _ in range(2)] == [None, None]
    assert await objection("p1", "0.20") == "this paymentid was used for a different payment"
    assert await invoice_states(alpha) == [[("1.20", "0.20", "accepted")]]


async def test_what_cannot_be_done_to_an_invoice_changes_nothing(alpha, beta, charger):
    await guest(charger, "T0", 4000)
    await until(lambda: invoice_states(alpha, beta), [[("1.20", "1.20", "accepted")]] * 2)
    for provider, command, fields, cause in [
        (alpha, "invoice pay", {"reference": "r"}, "for the peer to report"),
        (beta, "invoice pay", {"reference": "r", "amount": "1.21"}, "part of the 1.20 EUR"),
        (beta, "invoice pay", {"reference": "r", "amount": "-1"}, "part of the 1.20 EUR"),
        (beta, "invoice write-off", {"reason": "r"}, "this is for one that we sent"),
        (alpha, "invoice resend", {}, "not disputed"),
        (alpha, "invoice credit", {"bill": ["other"]}, "has no bill other"),
    ]:
        with pytest.raises(Refused, match=cause):
            await provider.run(command, id=1, **fields)
    assert await invoice_states(alpha, beta) == [[("1.20", "1.20", "accepted")]] * 2
