import io
import zipfile

import pytest

from csms.billing.pdfs import renderer, store
from tests.support.money import charge
from tests.support.pdfs import IBAN, attached_xml, pdf_text, qr_codes, xml_values
from tests.support.provider import Refused
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until

DETAILS = {"legal_name": "Elm Court Ltd", "address": "Elm Road 1, Berlin", "vat_id": "DE136695976", "iban": IBAN}


@pytest.fixture
def clock():
    return LoopClock("2027-01-02T12:00")


async def documents(alpha, month):
    return [*(await alpha.run("month show", month=month))["documents"].values()]


async def advice(alpha):
    return await alpha.column("alert list", "text", search="invoice-details-missing")


async def test_pdfs_wait_for_our_details_and_then_say_what_was_true_at_issue(alpha, wire, clock):
    await alpha.yard(3, per_kwh="0.30")
    charger = await wire()
    await alpha.run("driver set", name="Driver 1", email="one@example.org", language="de")
    await alpha.run(
        "driver set", name="Driver 1", iban="DE02120300000000202051", mandate="M1", mandate_date="2026-10-01"
    )
    await alpha.run("driver pay", name="Driver 0", amount="1")
    for token, month in [("T0", 11), ("T0", 12), ("T1", 12), ("T2", 12)]:
        await charge(charger, token, 10_000, f"2026-{month}-03T10:00:00Z", f"2026-{month}-03T12:00:00Z")
    await alpha.run("month close", month="2026-12")
    await until(lambda: documents(alpha, "2026-12"), [0, 0, 3])
    await clock.jump(300)
    (text,) = await until(lambda: advice(alpha))
    assert "provider set with --legal-name --address --vat-id" in text
    with pytest.raises(Refused, match="provider set with --legal-name --address --vat-id"):
        await alpha.run("invoice print", id="ALPHA-000001")

    await alpha.run("driver pay", name="Driver 0", amount="6.20")
    await alpha.run("provider set", timezone="Pacific/Auckland")  # where the day of issue would be another
    await alpha.run("driver erase", name="Driver 2", anyway=True)
    await alpha.run("provider set", **DETAILS, creditor_id="DE98ZZZ09999999999")
    await until(lambda: documents(alpha, "2026-12"), [3, 0, 0])
    november, december, by_debit = [await alpha.download("invoice print", id=f"alpha-00000{n}") for n in (1, 2, 3)]
    assert "Total €3.60 Already paid or credited -€1.00 To pay €2.60" in pdf_text(november)
    assert "Issued 2 Jan 2027" in pdf_text(november)
    assert "Energy 10 kWh 0.30 20% 3.00" in pdf_text(november)
    assert "T0" not in pdf_text(november) + attached_xml(november).decode()
    reference = (await alpha.run("driver invoices", name="Driver 0"))[0]["payment_reference"]
    assert qr_codes(december) == [f"BCD\n002\n1\nSCT\n\nElm Court Ltd\n{IBAN}\nEUR3.6\n\n{reference}"]
    assert "€2.60 from earlier months is still unpaid" in pdf_text(december)
    assert xml_values(attached_xml(december), "CountryID", "DuePayableAmount") == ["DE", "DE", "3.60"]
    assert "Rechnung ALPHA-000003" in pdf_text(by_debit)
    assert xml_values(attached_xml(by_debit), "CreditorReferenceID", "DirectDebitMandateID") == [
        "DE98ZZZ09999999999",
        "M1",
    ]

    await alpha.run("provider set", legal_name="Renamed Ltd")
    in_english = pdf_text(await alpha.download("invoice print", id=3, language="en"))
    assert "€3.60 will be collected on or after 16 Jan 2027 from your account …2051." in in_english
    assert "Renamed" not in in_english
    assert await alpha.download("invoice print", id=3) == by_debit
    packed = zipfile.ZipFile(io.BytesIO(await alpha.download("invoice pack", month="2026-12", without_email=True)))
    assert packed.namelist() == ["ALPHA-000002.pdf", "ALPHA-000004.pdf"]
    assert packed.read("ALPHA-000002.pdf") == december
    await clock.jump(300)
    await until(lambda: advice(alpha), [])


@pytest.mark.slow
@pytest.mark.logs_faults
async def test_a_process_makes_many_and_neither_a_bad_invoice_nor_its_death_holds_up_the_rest(
    alpha, wire, clock, monkeypatch
):
    async def spoiled(db, invoice_id):
        content = await invoice_content(db, invoice_id)
        return content._replace(totals=None) if content.number == "ALPHA-000002" else content

    async def killed_at_the_fourth(self, content):
        if content.number == "ALPHA-000004":
            self._process.kill()
        return await render(self, content)

    invoice_content, render = store.invoice_content, renderer.PdfRenderer.render
    await alpha.yard(6, per_kwh="0.30")
    await alpha.run("provider set", **DETAILS)
    charger = await wire()
    for n in range(6):
        await charge(charger, f"T{n}", 10_000, f"2026-12-0{n + 1}T10:00:00Z", f"2026-12-0{n + 1}T12:00:00Z")
    with monkeypatch.context() as patch:
        patch.setattr(store, "invoice_content", spoiled)
        patch.setattr(renderer.PdfRenderer, "render", killed_at_the_fourth)
        await alpha.run("month close", month="2026-12")
        await until(lambda: documents(alpha, "2026-12"), [4, 0, 2])
        patch.setattr(renderer.PdfRenderer, "render", render)
        await clock.jump(300)
        (text,) = await until(lambda: alpha.column("alert list", "text", search="invoice-pdf-fails"))
        assert "ALPHA-000002" in text
    assert "Invoice ALPHA-000006" in pdf_text(await alpha.download("invoice print", id=6))
    await clock.jump(86_400)
    await until(lambda: documents(alpha, "2026-12"), [6, 0, 0])


async def test_an_owners_invoice_waits_for_that_owners_details_and_is_for_nobody_else(alpha, clock):
    await alpha.run("provider set", **DETAILS, timezone="UTC")
    keys = {}
    for owner in ("elm", "oak"):
        await alpha.run("owner add", name=owner, legal_name=f"{owner} ltd", address="Road 1")
        keys[owner] = (await alpha.run("key add", name=owner, role="admin", owner=owner))["key"]
    await alpha.run("driver add", name="Flat 12", owner="elm")
    await alpha.run(
        "fee add", name="Parking", driver="Flat 12", amount="5", currency="EUR", owner="elm", first_month="2026-12"
    )
    await alpha.run("month close", month="2026-12", api_key=keys["elm"])
    with pytest.raises(Refused, match="csms owner set elm with --country"):
        await alpha.run("invoice print", id=1, api_key=keys["elm"])
    await until(lambda: alpha.run("invoice progress"), {"made": 0, "to_make": 0, "waiting": 1})
    assert await alpha.run("invoice progress", api_key=keys["oak"]) == {"made": 0, "to_make": 0, "waiting": 0}
    await alpha.run("provider set", country="NO", api_key=keys["elm"])
    pdf = await alpha.download("invoice print", id=1, owner="elm")
    assert xml_values(attached_xml(pdf), "CountryID", "DuePayableAmount") == ["NO", "NO", "5.00"]
    assert "elm ltd" in pdf_text(pdf)
    assert "Parking 5.00" in pdf_text(pdf)
    with pytest.raises(Refused, match="there is no invoice 1"):
        await alpha.run("invoice print", id=1, api_key=keys["oak"])
