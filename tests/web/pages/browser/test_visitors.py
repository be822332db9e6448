"""A stranger's phone, from the scan to the receipt, and what the dashboard shows of it."""

import pytest
from playwright.async_api import expect

from tests.card_payments.conftest import open_yard, stripe  # noqa: F401
from tests.support.clients.browser import check_page, press
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("open_yard")]


async def test_a_stranger_pays_and_a_driver_tops_up(alpha, wire, new_page, desk, phone, clock):
    charger, page = await wire(), await new_page(360, color_scheme="dark")
    await page.goto((await alpha.column("charger code", "url", id="CP0"))[0])
    await check_page(page, "visitor-offer")
    await page.get_by_role("button", name="Pay by card").click()
    await page.get_by_role("button", name="Pay", exact=True).click()  # on another origin, which the policy must allow
    (start,) = await until(lambda: charger.sent("RemoteStartTransaction"))
    await expect(page.get_by_role("button", name="Cancel the start")).to_be_visible(timeout=15_000)
    await check_page(page, "visitor-starting")
    await charger.start(start["idTag"], at=clock.stamp())
    await clock.jump(1800)
    await charger.report(6000)
    await expect(page.locator("#visit")).to_contain_text("€3.00", timeout=15_000)
    await check_page(page, "visitor-charging")
    await press(page, "Stop charging")
    await charger.stop(7000)
    await until(lambda: alpha.column("visit list", "state"), ["done"])
    await page.reload()
    await expect(page.get_by_role("link", name="ALPHA-000001")).to_be_visible()
    await check_page(page, "visitor-done")

    await alpha.run("driver set", name="Driver 0", prepaid=True)
    page = await phone("Driver 0")
    await page.get_by_label("Amount").fill("25")
    await check_page(page, "top-up")
    await page.get_by_role("button", name="Pay by card").click()
    await page.get_by_role("button", name="Pay", exact=True).click()
    await expect(page.get_by_text("€25.00 has been added")).to_be_visible(timeout=15_000)

    page = await desk("/visits")
    for path in ("visits", "visits/1", "top-ups", "visitor-sites", "payment-provider"):
        await page.goto(f"/{path}")
        await check_page(page, path.replace("/", "-"))
    await press(page, "Connect Stripe")
    await expect(page.get_by_label("Secret key")).to_have_attribute("type", "password")
    await check_page(page, "connect-stripe")
