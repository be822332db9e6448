import pytest
from playwright.async_api import expect

from tests.support.clients.browser import check_page, press
from tests.support.sample_data.bank_files import camt, transfer

pytestmark = pytest.mark.slow


async def test_a_statement_is_imported_and_the_rest_matched_or_ignored(alpha, desk):
    await alpha.yard(2, per_kwh="0.30")
    entries = [
        transfer(30, "Top-up <b>", name="Driver 0"),
        transfer(20, "For both"),
        transfer(800, "Rent"),
        transfer(-9),
    ]
    page = await desk("/bank")

    async def send(content):
        await page.set_input_files("[type=file]", {"name": "bank.xml", "mimeType": "text/xml", "buffer": content})
        await press(page, "Import a statement")

    await send(b"nonsense")
    await expect(page.locator(".fault")).to_contain_text("not a bank statement")
    await send(camt(entries))
    await expect(page.locator("#result")).to_contain_text("Booked: 0. To match: 4. Known already: 0.")
    await check_page(page, "bank")
    await press(page, "Book to Driver 0 (same name)")
    await page.locator("li", has_text="For both").get_by_role("link", name="Match").click()
    await page.get_by_label("Driver 0").check()
    await page.get_by_label("Or a part").fill("Driver 1=5")
    await check_page(page, "bank-match")
    await press(page, "Match", exact=True)
    await expect(page.locator(".bank-entries li")).to_have_count(2)
    for box in await page.get_by_role("checkbox").all():
        await box.check()
    await press(page, "Ignore the ticked entries")
    await expect(page.locator(".empty")).to_have_text("No entry waits for you.")
    balances = [(await alpha.run("driver show", name=f"Driver {n}"))["balances"][0]["owes"] for n in (0, 1)]
    assert balances == ["-45.00", "-5.00"]
    await page.goto("/bank?state=booked")
    await page.locator("li", has_text="Top-up <b>").get_by_role("link", name="Undo").click()
    await press(page, "Undo")
    await expect(page.locator(".bank-entries li")).to_have_count(1)
