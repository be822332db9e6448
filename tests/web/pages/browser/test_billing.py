"""Reviewing a charging session, settling invoices, closing a month, and printing."""

import re

import pytest
from playwright.async_api import expect

from tests.support.clients.browser import check_page, press
from tests.support.money import charge, picked
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until

pytestmark = pytest.mark.slow

DETAILS = {"legal_name": "Alpha Charging AS", "address": "Storgata 1, 7011 Trondheim", "vat_id": "NO999999999MVA"}
RAW = re.compile(r"[0-9a-f]{8}-[0-9a-f]{4}|[A-Z]+_[A-Z]+|csms |authid|meter-jump|no-driver|\bNone\b")


@pytest.fixture
def clock():
    return LoopClock("2026-12-02T12:00")


async def check(page, name):
    await check_page(page, name)
    assert not RAW.search(await page.locator("main").inner_text())


async def test_a_month_with_only_loose_ends_is_mended_closed_and_printed(alpha, wire, desk, new_page):
    await alpha.yard(per_kwh="0.25", timezone="Europe/Oslo")
    await alpha.run("token add", id="LOOSE")
    charger = await wire()
    await charge(charger, "T0", 100_000, "2026-11-20T17:00:07Z", "2026-11-20T18:00:00Z")
    await charge(charger, "LOOSE", 2000, "2026-11-21T22:00:00Z", "2026-11-22T06:00:00Z")
    page = await desk("/months")
    await the_month_has_a_row_and_a_checklist(page)
    await correct_shows_the_flag_and_the_present_values(alpha, page)
    await closing_says_what_it_does(alpha, page)
    await alpha.run("provider set", **DETAILS, name="Solsiden", payment_details="IBAN NO93 8601 1117 947")
    await reads_well_on_paper_and_on_a_phone(alpha, new_page, "month print", month="2026-11")


async def the_month_has_a_row_and_a_checklist(page):
    await expect(page.get_by_role("row", name="November 2026")).to_contain_text("2 loose ends")
    await check(page, "months")
    await press(page, "November 2026", exact=True)
    await expect(page.locator(".checklist > li", has_text="to do").locator("h3")).to_contain_text(
        ["Our details", "Held for review", "Drivers"]
    )
    await check(page, "month-open")
    await press(page, "20 Nov 18:00 at CP0")


async def correct_shows_the_flag_and_the_present_values(alpha, page):
    await check(page, "session-held")
    await press(page, "Correct")
    await expect(page.locator("main form").first).to_contain_text(
        re.compile(r"The meter rose faster.*100.000 kWh.*20 Nov 2026 18:00.*Driver 0.*day.*€30.00.*then billed", re.S)
    )
    await expect(page.locator("[name=kwh]")).to_have_value("100")
    await expect(page.locator("[name=start]")).to_have_value(re.compile("2026-11-20.18:00"))
    await check(page, "session-correct")
    await page.locator("[name=kwh]").fill("10,5")
    await page.keyboard.press("Enter")
    await expect(page.get_by_text("Driver 0 would pay €3.15 for 10.500 kWh.")).to_be_visible()
    await press(page, "Correct", exact=True)
    await expect(page.locator(".stats")).to_contain_text("€3.15")
    changed = "select corrected_wh, corrected_start, corrected_end, corrected_tariff_id from sessions where id = 1"
    assert tuple(await alpha.db.fetchrow(changed)) == (10_500, None, None, None)
    await check(page, "session-billed")
    await press(page, "Bill 2")  # the preview used up an id
    await expect(page.get_by_text("We billed Driver 0 €3.15.")).to_be_visible()
    await check(page, "bill")


async def closing_says_what_it_does(alpha, page):
    await press(page, "November 2026")
    await press(page, "Close November 2026")
    await expect(page.get_by_text("This cannot be undone.")).to_be_visible()
    await check(page, "month-close")
    await page.get_by_label("Close it anyway").check()
    await press(page, "Close November 2026")
    await expect(page.locator("section", has_text="Still unpaid")).to_contain_text(re.compile(r"Driver 0\s*€3.16"))
    await expect(page.locator("#documents")).to_contain_text("PDFs made: 0 of 1.")
    await check(page, "month-closed")
    await alpha.run("provider set", **DETAILS)
    await until(lambda: alpha.run("invoice progress"), {"made": 1, "to_make": 0, "waiting": 0})
    await expect(page.get_by_role("link", name="Save the invoices")).to_be_visible()
    await check(page, "month-invoiced")
    async with page.expect_download() as saving:
        await page.get_by_role("link", name="Save those without email").click()
    assert (await saving.value).suggested_filename == "invoices-2026-11.zip"
    assert picked(await alpha.run("month list", loose_ends=True), "state", "loose_ends") == [("closed", 1)]


async def reads_well_on_paper_and_on_a_phone(alpha, new_page, command, **fields):
    page = await new_page(360)
    await page.set_content((await alpha.download(command, **fields, language="de")).decode())
    await check(page, command)
    await page.set_viewport_size({"width": 673, "height": 1000})  # A4, less its margins
    await page.emulate_media(media="print")
    await check(page, command)


async def test_an_invoice_is_credited_accepted_and_paid_for_the_amounts_shown(alpha, gamma, wire, desk, new_page):
    await alpha.run("provider set", **DETAILS, timezone="UTC")
    await alpha.yard(per_kwh="0.25")
    await alpha.run("peer set", id="GAMMA", invoicing="monthly", legal_name="Gamma BV", address="Weg 2, Utrecht")
    charger = await wire()
    for day, wh in enumerate((4000, 2000, 1000), 1):
        await charge(charger, "GAMMA*U1", wh, f"2026-12-02T0{day}:00:00Z", f"2026-12-02T0{day}:50:00Z")
    await alpha.run("invoice issue", peer="GAMMA")
    await until(lambda: alpha.column("invoice list", "state"), ["accepted"])
    await gamma.bill("b1")
    await gamma.bill("b2", authid="made-up")
    await gamma.invoice("G-17", ["b1", "b2"], "2.40", due_on="2026-12-16")
    page = await desk("/invoices/1")
    await credit_names_its_bills_and_amount(alpha, page)
    await a_dispute_is_explained_accepted_and_paid(alpha, page)
    await reads_well_on_paper_and_on_a_phone(alpha, new_page, "invoice page", id=1)


async def credit_names_its_bills_and_amount(alpha, page):
    await expect(page.get_by_text("Gamma BV owes us €2.10, due by 1 Jan 2027.")).to_be_visible()
    await page.locator("summary", has_text="More").click()
    await press(page, "Send a credit note")
    await press(page, "Continue", exact=True)
    await expect(page.get_by_text("Tick at least one bill.")).to_be_visible()
    await page.get_by_label("€0.60").check()
    await check(page, "credit-choose")
    await press(page, "Continue", exact=True)
    await expect(page.get_by_text("Gamma BV gets a credit note of €0.60 for 1 bill.")).to_be_visible()
    await check(page, "credit-confirm")
    address = page.url
    form = await page.locator("main form").first.evaluate("(form) => Object.fromEntries(new FormData(form))")
    await press(page, "Credit €0.60")
    await expect(page.get_by_text("Gamma BV owes us €1.50")).to_be_visible()

    await page.reload()
    form |= {"step": "confirm"}
    assert (await page.request.post(address, form=form)).ok
    assert (await page.request.post(address, form=form | {"form-id": "anew"})).status == 409
    del form["bill"]
    assert (await page.request.post(address, form=form)).status == 409
    assert await alpha.column("invoice list", "amount", search="ALPHA") == ["-0.60", "2.10"]
    await check(page, "invoice-sent")
    await press(page, "ALPHA-000002")
    await expect(page.get_by_text("We credited Gamma BV €0.60.")).to_be_visible()


async def a_dispute_is_explained_accepted_and_paid(alpha, page):
    await page.goto("/invoices/G-17")
    await expect(page.get_by_text("We owe Gamma BV €1.20, due by 16 Dec 2026.")).to_be_visible()
    await expect(page.get_by_text("The driver's provider never allowed this charge.")).to_be_visible()
    await check(page, "invoice-disputed")
    await press(page, "Accept held bills")
    await press(page, "Continue")
    await press(page, "Accept €1.20")
    await press(page, "Record a payment")
    await expect(page.locator("[name=amount]")).to_have_value("2.40")
    await check(page, "invoice-pay")
    await page.locator("[name=reference]").fill("transfer 2042")
    await page.keyboard.press("Enter")
    await expect(page.get_by_text("We have paid this invoice from Gamma BV.")).to_be_visible()
    await expect(page.locator(".heading .button")).to_have_count(0)
