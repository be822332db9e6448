"""A driver's phone: choosing a connector, refusals, charging at a peer, and the home screen."""

import json
import re
import shutil

import pytest
from playwright.async_api import async_playwright, expect

from tests.support.clients.browser import check_page, press
from tests.support.clients.wire import agree
from tests.support.waiting import until

pytestmark = pytest.mark.slow

START = "RemoteStartTransaction"


@pytest.fixture
async def charger(alpha, wire):
    """CP0, where a neighbour's car is on connector 1."""
    await alpha.yard(2, per_kwh="0.30")
    await alpha.run("provider set", name="Oak Court")
    charger = await wire()
    for number, status in enumerate(["Preparing", "Available", "Faulted"], 1):
        await report(charger, number, status)
    return charger


async def report(charger, number, status):
    await charger.call("StatusNotification", {"connectorId": number, "errorCode": "NoError", "status": status})


async def type_id(page, code):
    await page.goto("/me/")
    await page.get_by_label("type the charger's id").fill(code)
    await page.keyboard.press("Enter")


async def test_a_typed_id_starts_the_chosen_connector_and_refusals_say_what_to_do(alpha, charger, phone, clock):
    page = await phone("Driver 0")
    await check_page(page, "empty")
    await an_offline_charger_is_said_before_the_button(page)
    await nothing_starts_until_a_connector_is_chosen(page, charger)
    await a_refusal_says_what_to_do(page, charger)
    await the_start_is_followed(page, charger, clock)
    await a_need_takes_a_comma_and_shows_its_fault(page)
    await the_history_is_in_the_readers_language(alpha, page, charger)


async def an_offline_charger_is_said_before_the_button(page):
    await type_id(page, "cp1")
    await expect(page.get_by_text("This charger is offline")).to_be_visible()
    await expect(page.get_by_role("button", name="Start charging")).to_have_count(0)
    await check_page(page, "offline")


async def nothing_starts_until_a_connector_is_chosen(page, charger):
    await type_id(page, "cp0")
    rows = [r"Connector 1€0.36 a kWh\s+plugged in", r"Connector 2.*\s+free", r"Connector 3.*\s+out of service"]
    await expect(page.locator(".connectors li")).to_have_text([*map(re.compile, rows)])
    await expect(page.get_by_role("button")).to_have_count(0)
    await check_page(page, "choose")
    await press(page, "Connector 2")
    await expect(page.get_by_role("heading", name="CP0, connector 2")).to_be_visible()
    assert charger.sent(START) == []


async def a_refusal_says_what_to_do(page, charger):
    charger.answer = lambda action, payload: (3, {"status": "Rejected"}) if action == START else agree(action, payload)
    await press(page, "Start charging")
    await expect(page.get_by_role("alert")).to_contain_text("Plug in your car, then try again.")
    await check_page(page, "refused")
    charger.answer = agree


async def the_start_is_followed(page, charger, clock):
    await report(charger, 2, "Preparing")
    await press(page, "Start charging")
    await expect(page.get_by_text("CP0, connector 2 is starting")).to_be_visible()
    await clock.jump(40)
    await page.reload()
    await expect(page.get_by_text("Charging has not begun yet.")).to_be_visible()
    await check_page(page, "late")
    assert [each["connectorId"] for each in charger.sent(START)] == [2, 2]
    await charger.start(charger.sent(START)[-1]["idTag"], at=clock.stamp(), evse=2)
    await clock.jump(3600)
    await page.reload()
    await expect(page.get_by_role("button", name="Stop charging")).to_be_visible()
    await expect(page.get_by_text("Charging has not begun yet.")).to_have_count(0)


async def a_need_takes_a_comma_and_shows_its_fault(page):
    await page.get_by_text("Something else").click()
    await (field := page.get_by_label("kWh", exact=True)).fill("lots")
    await page.keyboard.press("Enter")
    await expect(field).to_have_accessible_description(re.compile("Type a number above 0"))
    await expect(field).to_be_focused()
    await check_page(page, "wrong-need")
    await field.fill("12,5")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("heading", name="I need 12.5 kWh")).to_be_visible()


async def the_history_is_in_the_readers_language(alpha, page, charger):
    await charger.stop(6000)
    await until(lambda: alpha.run("bill list"))
    await press(page, "Account")
    await check_page(page, "account")
    await page.get_by_label("Language").select_option("de")
    await press(page, "Change language")
    await expect(page.locator("html")).to_have_attribute("lang", "de")
    await page.goto("/me/history")
    latest = page.locator("section .entries li").last
    await expect(latest).to_contain_text(re.compile(r"CP0, \w+ 2.*5,00 kWh\s+1,80\s€", re.S))
    await check_page(page, "history")
    await page.locator("section .entries a").click()
    await expect(page).to_have_url(re.compile("/me/statements/"))
    await expect(page.locator("html")).to_have_attribute("lang", "de")


async def test_a_finished_charge_at_a_peer_does_not_stay_started(alpha, beta, gamma, charger, phone, new_page, clock):
    await beta.yard()
    await alpha.pair(beta, invoicing="monthly")
    await alpha.run("peer set", id="BETA", legal_name="Beta Housing", driver_page=f"{beta.api_url}/me/charge")
    await beta.run("peer set", id="ALPHA", legal_name="Oak Court Ltd")
    page = await new_page(360, color_scheme="dark")
    await page.request.get((await beta.run("driver link", name="Driver 0"))["link"])
    await a_visitor_changes_the_language_of_a_scanned_page(alpha, page)
    await a_host_tells_of_the_end(beta, page, charger, clock)
    await a_host_that_tells_nothing(await phone("Driver 0", 1200), gamma)


async def a_visitor_changes_the_language_of_a_scanned_page(alpha, page):
    await page.goto((await alpha.column("charger code", "url", id="CP0"))[0])
    await press(page, "Deutsch")
    await expect(page.get_by_text(re.compile(r"0,36\s€"))).to_be_visible()
    await check_page(page, "scanned")
    await press(page, "English")


async def a_host_tells_of_the_end(beta, page, charger, clock):
    await press(page, "Continue with Beta Housing")
    await check_page(page, "price")
    await press(page, "Start charging")
    await expect(card := page.locator("section", has_text="CP0, connector 1")).to_contain_text("starting")
    await charger.start(charger.sent(START)[-1]["idTag"], at=clock.stamp())
    await clock.jump(600)
    await page.reload()
    await expect(card.locator("header")).to_contain_text(re.compile(r"Oak Court Ltd\s+charging"))
    await expect(page.get_by_label("type the charger's id")).to_be_visible()
    await check_page(page, "away")
    await charger.stop(2000)
    await clock.jump(61)
    await page.reload()
    await expect(page.get_by_text("Nothing is charging.")).to_be_visible()
    assert await beta.run("bill list") == []


async def a_host_that_tells_nothing(page, gamma):
    await type_id(page, "GAMMA*G1")
    await expect(number := page.get_by_label("Connector number")).to_have_value("")
    await check_page(page, "number")
    await number.fill("2")
    await page.keyboard.press("Enter")
    await press(page, "Start charging")
    await expect(page.get_by_text("GAMMA has not told us whether your car is charging.")).to_be_visible()
    await check_page(page, "no-news")
    await press(page, "Remove from this page")
    await expect(page.get_by_text("Nothing is charging.")).to_be_visible()
    assert [(each["action"], each["connector"]) for each in gamma.asked("authorize-req")][-1] == ("start", 2)


async def test_the_page_installs_on_a_home_screen(alpha, tmp_path):
    await alpha.run("provider set", name="Oak Court")
    await alpha.run("driver add", name="Flat 12", language="de")
    async with async_playwright() as playwright:
        # Chromium installs nothing from a private window, so this one has a profile.
        options = {"executable_path": shutil.which("chromium"), "args": ["--disable-gpu"]}
        browser = await playwright.chromium.launch_persistent_context(tmp_path / "profile", **options)
        await (page := browser.pages[0]).goto((await alpha.run("driver link", name="Flat 12"))["link"])
        devtools = await browser.new_cdp_session(page)
        found = await devtools.send("Page.getAppManifest")
        assert (await devtools.send("Page.getInstallabilityErrors"))["installabilityErrors"] == found["errors"] == []
        manifest = json.loads(found["data"])
        assert (manifest["name"], manifest["lang"], manifest["scope"]) == ("Oak Court", "de", "/me/")
        apple = await page.locator("[rel=apple-touch-icon]").get_attribute("href")
        measure = (
            "async (src) => { const i = new Image(); i.src = src; await i.decode(); return `${i.width}x${i.height}`; }"
        )
        for icon in [*manifest["icons"], {"src": apple, "sizes": "180x180"}]:
            assert await page.evaluate(measure, icon["src"]) == icon["sizes"]
        await page.goto(f"{alpha.api_url}/login")
        errors = (await devtools.send("Page.getInstallabilityErrors"))["installabilityErrors"]
        assert [each["errorId"] for each in errors] == ["no-manifest"]
        await browser.close()
