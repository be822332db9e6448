import json

import pytest

from tests.support.clients.wire import WireCharger
from tests.support.debits import CREDITOR_ID, IBAN, OUR_IBAN
from tests.support.money import charge, page_text, picked
from tests.support.provider import Refused
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until


@pytest.fixture
def clock():
    return LoopClock("2026-11-10T08:00")


async def test_an_employer_pays_for_what_began_while_it_was_the_payer(alpha, wire, clock, driver, user):
    await alpha.yard(2, per_kwh="0.50")
    await alpha.run("provider set", legal_name="Alpha", address="Street 1", country="DE", vat_id="DE1", vat="20")
    await alpha.run("driver add", name="Acme", prepaid=True, address="Works 1")
    await alpha.run("driver set", name="Driver 0", paid_by="acme", employer_email="fleet@example.org")
    await alpha.run("driver set", name="Driver 1", paid_by="Acme", address="Home 7", iban="DE89370400440532013000")
    await alpha.run("fee add", name="Card", driver="Driver 1", amount="1")
    for name, payer in (("Acme", "Driver 0"), ("Driver 0", "Driver 1"), ("Acme", "Acme")):
        with pytest.raises(Refused, match="must be another driver"):
            await alpha.run("driver set", name=name, paid_by=payer)
    assert "credit" in (await alpha.run("driver status", name="Driver 0"))["cannot_charge"]
    await alpha.run("driver pay", name="Acme", amount="15")
    assert (await alpha.run("driver status", name="Driver 0"))["cannot_charge"] is None

    await clock.jump(22 * 86_400)
    await alpha.run("driver set", name="Driver 0", paid_by="")
    charger = await wire()
    await charge(charger, "T0", 10_000, "2026-11-11T10:00:00Z", "2026-11-11T12:00:00Z")
    await charge(charger, "T1", 20_000, "2026-11-12T10:00:00Z", "2026-11-12T12:00:00Z")
    await alpha.run("month close", month="2026-11")
    (invoice,) = await alpha.run("invoice to-drivers")
    shown = await alpha.run("invoice show", id=invoice["number"])
    assert picked([shown], "driver", "amount", "owed") == [("Acme", "19.20", "4.20")]
    assert picked(shown["bills"], "charged_by", "gross") == [("Driver 0", "6.00"), ("Driver 1", "12.00")]
    assert shown["items"][0]["description"] == "Card (Driver 1)"
    await alpha.run("session correct", id=1, kwh="5")
    assert picked(await alpha.run("bill list", month="2026-12"), "driver", "charged_by", "gross") == [
        ("Acme", "Driver 0", "3.00"),
        ("Acme", "Driver 0", "-6.00"),
    ]

    report = await alpha.run("driver report", name="Driver 0", month="2026-11")
    assert picked(report, "place", "kwh", "gross") == [("yard", "10.000", "6.00")]
    assert "Total, EUR 10.000 5.00 1.00 6.00" in await page_text(alpha, "/drivers/Driver 0/reports/2026-11/page")
    employee, employer, admin = await driver("Driver 1"), await driver("Acme"), await user()
    history = (await employee.get("/me/history")).text
    assert "Acme pays for your charging" in history
    assert invoice["number"] not in history
    assert (await employee.get("/me/reports/2026-11/csv")).text.count("CP0") == 1
    assert f"quoting {invoice['payment_reference']}" in (await employer.get("/me/history")).text
    await alpha.run("driver set", name="Acme", iban=IBAN, mandate="M1", mandate_date="2026-10-01")
    assert "Please pay €4.20" in (await employer.get("/me/history")).text  # we cannot collect yet
    await alpha.run("provider set", iban=OUR_IBAN, creditor_id=CREDITOR_ID)
    assert "€1.20 will be collected" in (await employer.get("/me/history")).text  # less the correction
    await alpha.run("debit create")
    await alpha.run("debit return", id=1, number=invoice["number"], reason_code="MD01")
    assert "Please pay €4.20" in (await employer.get("/me/history")).text
    assert (await employee.get(f"/me/invoices/{invoice['id']}")).status == 404
    async with employer.http.get(f"{alpha.api_url}/me/invoices/{invoice['id']}") as response:
        assert (response.content_type, (await response.read())[:5]) == ("application/pdf", b"%PDF-")
    for path in ("/driver-invoices?unpaid=yes", f"/invoices/{invoice['id']}", "/drivers/Acme"):
        assert invoice["number"] in (await admin.get(path)).text

    exported = json.loads(await alpha.download("driver export", name="Acme"))
    assert picked(exported["invoices"], "number", "amount") == [(invoice["number"], "19.20")]
    assert not any("userid" in each["bill"] for each in exported["bills"])
    with pytest.raises(Refused, match="pays for Driver 1"):
        await alpha.run("driver erase", name="Acme", anyway=True)
    erased = await alpha.run("driver erase", name="Driver 1")
    left = await alpha.run("driver show", name=erased["now_called"])
    assert (erased["invoices_kept"], left["address"], left["iban"], left["paid_by"]) == (1, None, None, None)
    await alpha.run("driver erase", name="Acme", anyway=True)
    assert (await alpha.run("invoice show", id=invoice["id"]))["buyer"] == shown["buyer"]


async def test_an_employer_pays_for_roaming_and_its_drivers_share_its_credit(alpha, beta, wire, clock, stack):
    await alpha.yard(2, per_kwh="0.50")
    await beta.yard(per_kwh="0.25")
    await alpha.pair(beta)
    await alpha.run("driver add", name="Acme", prepaid=True)
    await alpha.run("driver pay", name="Acme", amount="10")
    for name in ("Driver 0", "Driver 1"):
        await alpha.run("driver set", name=name, paid_by="Acme")
    await clock.jump(7200)
    stack.push_async_callback((abroad := await WireCharger(beta, "CP0", "1.6").connect()).drop)
    await charge(abroad, "ALPHA*T0", 10_000, clock.stamp(60), clock.stamp(1))
    bills = await until(lambda: alpha.run("bill list", driver="Acme"))
    assert picked(bills, "charged_by", "gross") == [("Driver 0", "3.00")]
    assert await alpha.column("driver charges", "cost", name="Driver 0") == ["3.00"]
    assert await alpha.run("driver charges", name="Acme") == []

    for n in range(2):  # each car has used 3.60 of the 7.00 that is left
        await (charger := await wire(f"CP{n}")).start(f"T{n}")
        await clock.jump(1800)
        await charger.report(7000)
    await until(lambda: alpha.db.fetchval("select count(*) from sessions where not allowed"), 2)
