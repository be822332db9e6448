import pytest
from playwright.async_api import expect

from tests.support.clients.browser import check_page, press

pytestmark = pytest.mark.slow


async def test_the_lists_and_records_of_a_busy_provider(busy, desk):
    page = await desk("/ledger")
    await logs_are_newest_first(page)
    await print_obeys_the_search(page)
    await names_link_but_a_guests_card_does_not(page)
    await a_filter_is_picked_from_a_list(page)


async def logs_are_newest_first(page):
    await expect(page.get_by_role("row").nth(1)).to_contain_text("transfer 1")
    await check_page(page)
    await page.goto("/priority-log")
    await expect(page.get_by_role("row").nth(1)).to_contain_text("priority revoked")


async def print_obeys_the_search(page):
    await page.goto("/statements")
    await expect(page.get_by_role("row", name="Driver 0")).to_contain_text("€16.46 in credit")
    await page.get_by_label("Search").fill("Driver 1")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("row")).to_have_count(2)
    await press(page, "Print statements")
    await expect(page.locator("article")).to_have_count(1)
    await expect(page.locator("article")).to_contain_text("Driver 1")
    await page.goto("/cards?search=ambulance")
    await press(page, "Print cards")
    await expect(page.get_by_role("figure")).to_have_count(1)
    await check_page(page)


async def names_link_but_a_guests_card_does_not(page):
    await page.goto("/sessions")
    await expect(page.get_by_role("cell", name="T0", exact=True)).to_have_count(3)
    await expect(page.get_by_role("link", name="T0", exact=True)).to_have_count(2)
    await expect(page.get_by_role("link", name="G7")).to_have_count(0)
    assert await page.locator(".scroll").evaluate("(table) => table.scrollWidth <= table.clientWidth")
    await check_page(page)
    await press(page, "T1", exact=True)
    await expect(page.get_by_role("heading", level=1)).to_have_text("T1")
    await check_page(page)


async def a_filter_is_picked_from_a_list(page):
    await page.goto("/bills")
    await page.get_by_label("Driver", exact=True).select_option("Ambulance service")
    await press(page, "Show", exact=True)
    await expect(page.get_by_role("row")).to_have_count(2)


async def tab_to(page, target):
    for _ in range(40):
        await page.keyboard.press("Tab")
        if await target.evaluate("(element) => element === document.activeElement"):
            return
    raise AssertionError(f"the keyboard does not reach {target}")


async def test_the_menus_work_by_keyboard_alone_at_both_widths(alpha, desk):
    await alpha.yard(limit_amps=32)
    for width in (1200, 360):
        page = await desk("/cards", width)
        if width == 360:
            await tab_to(page, page.get_by_role("button", name="Menu"))
            await page.keyboard.press("Enter")
        await tab_to(page, page.get_by_role("navigation", name="Sections").get_by_role("link", name="Sites"))
        await page.keyboard.press("Enter")
        await page.wait_for_url("**/sites/yard")

        more, check = page.locator(".dropdown summary"), page.locator(".dropdown a", has_text="Safety check")
        await tab_to(page, more)
        await page.keyboard.press("Enter")
        await expect(page.locator(".dropdown p")).to_have_text(["Look and print", "Add and change", "Take away"])
        await check_page(page, "more")
        await tab_to(page, check)
        await page.keyboard.press("Escape")
        await expect(check).to_be_hidden()
        await expect(more).to_be_focused()
        await page.keyboard.press("Enter")
        await tab_to(page, check)
        await page.keyboard.press("Enter")
        await expect(page.get_by_role("heading", level=1)).to_contain_text("Safety check")
