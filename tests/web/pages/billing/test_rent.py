import pytest

from tests.support.debits import CREDITOR_ID, IBAN, OUR_IBAN
from tests.support.money import charge, picked
from tests.support.pdfs import pdf_text, qr_codes
from tests.support.provider import Refused, upload
from tests.support.sample_data.bank_files import camt, transfer
from tests.support.virtual_time import LoopClock


@pytest.fixture
def clock():
    return LoopClock("2027-01-04T12:00")


async def test_the_rent_list_is_recorded_once_and_asked_for_in_no_other_way(alpha, wire, user, driver, clock):
    await alpha.yard(4, per_kwh="0.30")
    details = {"legal_name": "Alpha eG", "address": "Weg 1, Berlin", "country": "DE", "vat_id": "DE123456789"}
    await alpha.run("provider set", **details, iban=OUR_IBAN, creditor_id=CREDITOR_ID)
    charger, mandate = await wire(), {"iban": IBAN, "mandate": "M", "mandate_date": "2026-10-01"}
    for n, reference in enumerate(["=W1", "=w1", "", "W4"]):
        await alpha.run("driver set", name=f"Driver {n}", reference=reference, with_rent=n < 3, **mandate)
        await charge(charger, f"T{n}", 10_000, f"2026-12-0{n + 1}T10:00:00Z", f"2026-12-0{n + 1}T12:00:00Z")
    await alpha.run("driver pay", name="Driver 1", amount="1")
    await alpha.run("month close", month="2026-12")
    await alpha.run("driver set", name="Driver 0", with_rent=False)  # the invoice has already said so

    assert (await alpha.download("rent export", month="2026-12", decimal_comma=True)).decode().splitlines() == [
        "reference;driver;invoice;net;vat;amount;add_to_rent;currency",
        "'=W1;Driver 0|Driver 1;ALPHA-000001|ALPHA-000002;6,00;1,20;7,20;6,20;EUR",
        ";Driver 2;ALPHA-000003;3,00;0,60;3,60;3,60;EUR",
    ]
    everybody = await alpha.download("rent export", month="2026-12", all=True)
    assert b"W4,Driver 3,ALPHA-000004,3.00,0.60,3.60,0.00,EUR" in everybody
    pdf = await alpha.download("invoice print", id="ALPHA-000001")
    assert "€3.60 will be added to your rent" in pdf_text(pdf)
    assert (qr_codes(pdf), "IBAN" in pdf_text(pdf)) == ([], False)
    assert picked((await alpha.run("debit create", dry_run=True))["debits"], "driver") == [("Driver 3",)]
    await clock.go_to("2027-02-01T12:00")
    assert await alpha.column("reminder list", "note", limit=3) == ["it is paid with the rent"] * 3

    assert "€3.60 will be added to your rent" in (await (await driver("Driver 0")).get("/me/history")).text
    staff = await user()
    assert "Rent list as CSV" in (await staff.get("/months/2026-12")).text
    assert "7.20,6.20" in (await staff.get("/months/2026-12/rent")).html
    assert "needs your own numbers for: Owed by drivers" in (await staff.get("/months/2026-12/journal")).text
    await staff.post("/do/journal.set", account="vat-charged", number="1776")
    assert "Saved: VAT charged" in (await staff.get("/account-numbers")).text
    await alpha.run("rent pay", month="2026-12", dry_run=True)
    paid = await alpha.run("rent pay", month="2026-12", without=["driver 2"])
    assert picked(paid, "driver", "amount") == [("Driver 0", "3.60"), ("Driver 1", "2.60")]
    rents = [transfer("403.60", f"Rent, ALPHA-00000{n + 1}", name=f"Driver {n}", day="2027-02-01") for n in (1, 2)]
    assert (await alpha.run("bank import", file=upload(camt(rents))))["booked"] == 0
    assert await alpha.column("bank list", "suggestions") == [[], []]
    await alpha.run("driver pay", name="Driver 0", amount="-3.60", invoice="ALPHA-000001")
    assert picked(await alpha.run("rent pay", month="2026-12"), "driver") == [("Driver 2",)]
    with pytest.raises(Refused, match="nothing is left"):
        await alpha.run("rent pay", month="2026-12")

    await alpha.db.execute("insert into reminders (invoice_id, sent, reminded_on, blocks) values (4, 1, now(), true)")
    await alpha.run("driver pay", name="Driver 3", amount="1")
    charger = await wire()
    assert await charger.authorize("T3") == "Blocked"
    await alpha.run("driver set", name="Driver 3", with_rent=True)
    assert await charger.authorize("T3") == "Accepted"
    await alpha.run("driver pay", name="Driver 3", amount="0.50")
    assert await charger.authorize("T3") == "Accepted"
