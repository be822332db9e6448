"""One installation's first day, in a real browser."""

import re

import pytest
from playwright.async_api import expect

from chargepoint_sim.car import Car
from chargepoint_sim.identity import Identity
from csms.auth.one_time_links import first_password_link
from tests.support.clients.browser import press
from tests.support.waiting import until


@pytest.mark.slow
async def test_first_run_then_a_preemption_then_a_guest(alpha, beta, new_page, simulated, stack, clock):
    desk = await new_page(1200)
    charger = await first_run(alpha, desk, simulated, stack)
    await preemption(alpha, desk, charger, simulated, stack)
    await guest(alpha, beta, await new_page(360), charger, clock)


async def first_run(alpha, page, simulated, stack):
    await page.goto(await first_password_link(alpha.services))
    await page.get_by_label("New password").fill("five horses on a roof")
    await page.get_by_label("Once more").fill("five horses on a roof")
    await page.keyboard.press("Enter")

    await press(page, "Skip this")
    await page.get_by_label("Name", exact=True).fill("yard")
    await page.get_by_label("Limit (A)").fill("32")
    await press(page, "Add site")
    await page.get_by_label("Charger id", exact=True).fill("CP1")
    await press(page, "Add charger")

    await expect(page.get_by_text("Waiting for CP1 to connect")).to_be_visible()
    url, name, password = await page.locator(".copy code").all_inner_texts()
    charger = simulated(name, url=url.removesuffix(name), identity=Identity(password))
    await stack.enter_async_context(charger.connected())
    await expect(page.get_by_text("Connected.")).to_be_visible()
    await press(page, "Continue")

    assert await charger.plug_in(Car(), "04A1B2C3") == "Invalid"
    await press(page, "Use 04A1B2C3")
    await page.get_by_label("Driver").fill("Flat 12")
    await press(page, "Add card")
    await press(page, "Watch yard")
    await expect(page.get_by_text("No car is charging.")).to_be_visible()
    return charger


async def preemption(alpha, page, charger, simulated, stack):
    """The page is never loaded again: all of this arrives by itself."""
    added = await alpha.run("charger add", id="CP2", site="yard")
    await alpha.run("token add", id="AMB", driver="Ambulance")
    await alpha.run("priority grant", token="AMB", level="1")
    bay = simulated("CP2", "2.0.1", identity=Identity(added["password"]))
    await stack.enter_async_context(bay.connected())
    resident, ambulance = (page.locator(".car", has_text=name) for name in ("Flat 12", "Ambulance"))

    assert await charger.plug_in(Car(), "04A1B2C3") == "Accepted"
    await expect(resident).to_contain_text("of 32 A")
    await resident.get_by_role("link", name="Flat 12").focus()
    await bay.plug_in(Car(), "AMB")
    await expect(resident).to_contain_text(re.compile(r"of 0 A\s.*Paused at .* for a level 1 vehicle on CP2", re.S))
    await expect(ambulance).to_contain_text(re.compile("emergency 1.*of 32 A", re.S))
    await expect(resident.get_by_role("link", name="Flat 12")).to_be_focused()
    await bay.unplug()
    await expect(resident).to_contain_text("of 32 A")
    await charger.unplug()

    await page.locator(".tile", has_text="CP1").click()
    await expect(page.get_by_role("heading", name="It is working")).to_be_visible()


async def guest(alpha, beta, phone, charger, clock):
    await alpha.pair(beta)
    await alpha.run("peer set", id="BETA", driver_page=f"{beta.api_url}/me/charge")
    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.50", vat="20")
    await alpha.run("site set", name="yard", tariff="day")
    await beta.run("driver add", name="Visitor")
    await phone.goto((await beta.run("driver link", name="Visitor"))["link"])
    await press(phone, "20 kWh")
    await press(phone, "07:00")
    await expect(phone.get_by_role("heading", name="I need 20 kWh by 07:00")).to_be_visible()

    await charger.plug_in(Car(), None)
    (code,) = await alpha.run("charger code", id="CP1")
    await phone.goto(code["url"])
    await press(phone, "Continue with BETA")
    await expect(phone.get_by_text("€0.60 a kWh")).to_be_visible()
    await press(phone, "Start charging")
    await until(lambda: alpha.column("session list", "provider", active=True), ["BETA"])
    assert await phone.evaluate("document.documentElement.scrollWidth") == 360

    charger.connector().register_wh += 50
    await clock.jump(20)
    await press(phone, "Stop charging")
    await expect(phone.get_by_text("Nothing is charging.")).to_be_visible()
    (invoice,) = await until(lambda: beta.run("invoice list"))
    await press(phone, "History")
    await expect(phone.locator("li", has_text="CP1, connector 1 · ALPHA")).to_contain_text(f"€{invoice['amount']}")
