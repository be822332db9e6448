"""The guide through a new installation, in a real browser."""

import pytest
from playwright.async_api import expect

from tests.support.clients.browser import check_page, press
from tests.support.provider import PASSWORD

pytestmark = pytest.mark.slow


async def test_first_run_says_all_set_only_when_a_car_can_charge(alpha, desk, wire):
    page = await desk("/", 360, locale="de")
    await the_name_and_the_readers_language_are_kept(alpha, page)
    await alpha.db.execute("update users set language = 'en'")
    await a_reload_keeps_the_password(alpha, page)
    await what_is_missing_is_named_and_mended(alpha, page, wire)


async def the_name_and_the_readers_language_are_kept(alpha, page):
    await check_page(page, "start-name")
    await page.locator("#field-name").fill("Quay Estate")
    await page.keyboard.press("Enter")
    await expect(page.locator("#field-limit_amps")).to_be_visible()
    provider = await alpha.run("provider show")
    assert (provider["name"], provider["language"]) == ("Quay Estate", "de")


async def a_reload_keeps_the_password(alpha, page):
    await alpha.run("site add", name="yard", limit_amps=5)
    await page.goto("/start")
    await page.locator("#field-id").fill("CP0")
    await press(page, "Add charger")
    await expect(page.locator(".copy code")).to_have_count(3)
    shown, audited = await page.locator(".copy code").all_inner_texts(), await alpha.run("audit list")
    await page.reload()
    assert await page.locator(".copy code").all_inner_texts() == shown
    assert await alpha.run("audit list") == audited
    await check_page(page, "start-connect")


async def what_is_missing_is_named_and_mended(alpha, page, wire):
    await alpha.run("token add", id="T0", driver="Flat 1")
    await alpha.run("token block", id="T0")
    await press(page, "Connect it later")
    missing = ["CP0 has never connected.", "A car needs at least 6 A, and the supply has only 5 A for it."]
    await expect(page.locator(".obstacles p")).to_have_text([*missing, "T0 (Flat 1): The card is blocked."])
    await expect(page.get_by_text("All set")).to_have_count(0)
    await check_page(page, "start-missing")

    await press(page, "Unblock the card")
    await page.locator("main form.card button").first.click()
    await press(page, "Change the limit")
    await page.locator("#field-limit_amps").fill("32")
    await page.keyboard.press("Enter")
    await page.wait_for_url(lambda url: "/do/" not in url)
    await alpha.run("charger set-password", id="CP0", password=PASSWORD)
    await wire()
    await page.goto("/start")
    await expect(page.get_by_text("All set")).to_be_visible()
