"""A charger's pages, and firmware."""

import hashlib
import random

import pytest
from playwright.async_api import expect

from chargepoint_sim.car import Car
from tests.support.clients.browser import check_page, press
from tests.support.provider import PASSWORD
from tests.support.waiting import until

pytestmark = pytest.mark.slow

FIRMWARE = random.Random(1).randbytes(2_500_000)


async def test_a_charger_is_run_from_its_page(alpha, desk, simulated, stack, clock):
    await alpha.yard(0, limit_amps=20)
    await alpha.run("charger add", id="CP0", site="yard", password=PASSWORD, connectors=2)
    await alpha.run("token add", id="T0", driver="Flat 12")
    page, charger = await desk("/chargers/CP0"), simulated(connectors=2)
    await it_says_how_to_connect(alpha, page)
    await stack.enter_async_context(charger.connected())
    await a_charge_is_started_and_stopped(alpha, page, charger, clock)
    await only_the_fitting_service_button_is_offered(alpha, page)
    await more_is_short_and_the_rest_is_on_a_second_page(page)
    await offline_buttons_say_that_they_need_a_connection(alpha, page, charger)


async def it_says_how_to_connect(alpha, page):
    await expect(page.get_by_role("heading", name="It has never connected")).to_be_visible()
    assert await page.locator(".copy code").all_inner_texts() == [f"{alpha.ocpp_url}CP0", "CP0"]
    await expect(page.get_by_text("Its wiring is not set")).to_be_visible()
    await check_page(page, "charger-new")


async def a_charge_is_started_and_stopped(alpha, page, charger, clock):
    first, second = (page.get_by_role("region", name=f"Connector {number}") for number in (1, 2))
    await charger.plug_in(Car(follow_seconds=0), None, 2)
    await page.reload()
    await press(second, "Start charging")
    await page.get_by_label("Card").select_option("T0")
    await press(page, "Start charging")
    await expect(page.get_by_text("It is starting.")).to_be_visible()
    await until(lambda: alpha.column("session list", "connector", active=True), [2])
    await until(lambda: alpha.column("charger connectors", "limit_amps", id="CP0"), [None, 20])
    await clock.jump(600)
    await charger.report(2)
    await until(lambda: alpha.column("charger connectors", "power_w", id="CP0"), [None, 13800])
    await press(page, "Done")
    for text in ("charging", "Flat 12", "13.8 kW", "20 A"):
        await expect(second).to_contain_text(text)
    await expect(first.get_by_role("button", name="Stop charging")).to_have_count(0)
    await check_page(page, "charger-busy")
    await press(second, "Stop charging")
    await expect(page.locator("#reply")).to_have_text("It is stopping the charging.")
    await until(lambda: alpha.run("session list", active=True), [])


async def only_the_fitting_service_button_is_offered(alpha, page):
    first = page.get_by_role("region", name="Connector 1")
    await expect(page.get_by_role("button", name="Put back in service")).to_have_count(0)
    await press(first, "Take out of service")
    await expect(page.locator("#reply")).to_have_text("It is now out of service.")
    await expect(first).to_contain_text("Nobody can start charging here.")  # with no reload
    assert await first.get_by_role("button").all_inner_texts() == ["Put back in service", "Unlock cable"]
    await press(first, "Put back in service")
    await until(lambda: alpha.column("charger connectors", "activity", id="CP0"), ["free", "plugged-in"])


async def more_is_short_and_the_rest_is_on_a_second_page(page):
    assert await page.locator(".dropdown a").count() <= 7
    await page.locator(".dropdown summary").click()
    await press(page, "Service and repair")
    await expect(page.get_by_role("heading", name="Security and certificates")).to_be_visible()
    await check_page(page, "charger-service")
    await press(page, "Read configuration")
    await page.locator("main button.primary").click()
    await expect(page.get_by_role("link", name="Change HeartbeatInterval")).to_be_visible()
    await check_page(page, "charger-configuration")


async def offline_buttons_say_that_they_need_a_connection(alpha, page, charger):
    charger.go_offline()
    await until(lambda: alpha.column("charger list", "online"), [False])
    await page.set_viewport_size({"width": 360, "height": 800})
    await page.goto("/chargers/CP0")
    await expect(page.get_by_role("heading", name="It is offline")).to_be_visible()
    await expect(unlock := page.get_by_role("button", name="Unlock cable").first).to_be_disabled()
    await expect(unlock).to_have_accessible_description("These buttons need a connection, and the charger is offline.")
    await check_page(page, "charger-offline")
    await page.goto("/do/charger.print?id=CP0")
    await expect(page.locator("figure").last).to_contain_text("Connector 2")
    await check_page(page, "charger-labels")


async def test_firmware_is_uploaded_installed_and_followed(alpha, desk, simulated, stack):
    await alpha.yard(3)
    for name, version in (("CP0", "1.6"), ("CP1", "2.0.1")):
        await stack.enter_async_context(simulated(name, version).connected())
    await alpha.db.execute("update chargers set model = 'Wallbox 2' where ocpp_id = 'CP1'")
    page = await desk("/firmware")

    async def upload(content):
        file = {"name": "fw-2.4.bin", "mimeType": "application/octet-stream", "buffer": content}
        await page.get_by_label("Firmware file").set_input_files(file)
        await press(page, "Upload", exact=True)

    await upload(b"")
    await expect(page.get_by_role("alert")).to_contain_text("is empty")
    await check_page(page, "firmware-empty")
    await upload(FIRMWARE)
    await expect(page.get_by_text("fw-2.4.bin is stored")).to_be_visible()

    await page.get_by_label("Install it on").select_option(label="All chargers at yard")
    await press(page, "Show what will happen")
    await expect(page.get_by_text("These chargers are of different models")).to_contain_text("Wallbox 2")
    await expect(page.get_by_role("row", name="CP2")).to_contain_text("It is offline, and is left out.")
    await check_page(page, "firmware-install")
    await press(page, "Update 2 chargers")
    for name in ("CP0", "CP1"):
        await expect(page.get_by_role("row", name=name)).to_contain_text("Installed.")
    installed = hashlib.sha256(FIRMWARE).hexdigest()[:12]
    await until(lambda: alpha.column("charger list", "firmware"), [installed, installed, None])
    await check_page(page, "firmware-done")

    await press(page, "Remove fw-2.4.bin")
    await page.locator("main button.grave").click()
    await expect(page.get_by_text("Upload the file from the maker")).to_be_visible()
