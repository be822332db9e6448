"""The site's page tells the truth, in a real browser."""

import re

import pytest
from playwright.async_api import expect

from tests.support.clients.browser import check_page, press
from tests.support.provider import PASSWORD

pytestmark = pytest.mark.slow


async def skip_until(clock, probe, expected):
    """`until` would sleep, which takes real time while a browser is open."""
    for _ in range(100):
        await clock.jump(3)
        if (found := await probe()) == expected:
            break
    assert found == expected


@pytest.fixture
async def three_cars(alpha, yard):
    """They start before the browser does, while time is still virtual."""
    await alpha.yard(3, limit_amps=32, policy="equal")
    for number in range(3):
        await yard.connect()
        await yard.plug_in(number, phases=1)
    await yard.until(lambda: sorted(yard.drawn()), [10, 11, 11])
    await yard.passes(25)


async def test_the_sites_page_tells_the_truth(alpha, yard, wire, three_cars, desk, clock):
    page = await desk("/sites/yard")
    await cars_on_unknown_phases_count_on_each(page)
    await the_load_follows_its_rows_at_once(alpha, yard, page, clock)
    await a_charger_out_of_service_is_not_free(alpha, wire, page)
    await the_margin_is_not_the_building_and_an_overload_is_an_alert(alpha, page, clock)


async def cars_on_unknown_phases_count_on_each(page):
    await expect(page.locator(".phase .amps")).to_have_text(["up to 32 of 32 A"] * 3)
    assert await page.locator(".phase .perhaps").first.get_attribute("width") == "100.0%"
    await check_page(page, "site-unknown-wiring")
    await press(page, "Set the wiring of CP0")
    await expect(page.locator("#field-wiring")).to_be_visible()


async def the_load_follows_its_rows_at_once(alpha, yard, page, clock):
    for number, wiring in enumerate(("L1,L2,L3", "L2,L3,L1", "L3,L1,L2")):
        await alpha.run("charger set", id=f"CP{number}", wiring=wiring)

    async def rows():
        return [car["drawn_amps"] for car in (await alpha.run("site watch", name="yard"))["cars"]]

    await skip_until(clock, rows, [32] * 3)
    await page.goto("/sites/yard")
    await expect(page.locator(".car .amps")).to_have_text(["32 of 32 A"] * 3)
    assert [text.strip() for text in await page.locator(".phase .amps").all_inner_texts()] == ["32 of 32 A"] * 3
    await expect(page.get_by_text("Set the wiring")).to_have_count(0)
    for charger in yard.chargers[1:]:
        await charger.unplug()


async def a_charger_out_of_service_is_not_free(alpha, wire, page):
    for name, connectors in {"CP3": 1, "CP4": 2, "CP5": 1}.items():
        await alpha.run("charger add", id=name, site="yard", password=PASSWORD, connectors=connectors, max_amps=6)
    single, double = await wire("CP3"), await wire("CP4")
    for charger, connector, status in (single, 1, "Unavailable"), (double, 1, "Charging"), (double, 2, "Reserved"):
        await charger.call("StatusNotification", {"connectorId": connector, "status": status, "errorCode": "NoError"})
    start = {"connectorId": 1, "idTag": "T1", "meterStart": 0, "timestamp": alpha.clock.stamp()}
    await double.call("StartTransaction", start)
    await page.reload()
    tiles = ["CP0 in use", "CP1 free", "CP2 free", "CP3 out of service", "CP4 1: in use 2: reserved"]
    await expect(page.locator(".tile")).to_have_text([*tiles, "CP5 never connected"])
    await expect(page.locator(".car .where")).to_have_text([re.compile("CP0 ·"), re.compile("CP4 connector 1 ·")])


async def the_margin_is_not_the_building_and_an_overload_is_an_alert(alpha, page, clock):
    meter = await alpha.run("meter set", site="yard", worst_amps=20, excludes_cars=True, stale_seconds=600)

    async def alerts_at(*amps):
        await alpha.http.post("/meter", json={"amps": amps}, headers={"Authorization": f"Bearer {meter['key']}"})
        return await alpha.column("alert list", "condition", search="building-overload")

    await page.reload()
    await expect(page.locator(".circuit .legend span")).to_have_text(["Building's worst case: 20 A"])
    await alerts_at(8, 8, 8)
    await page.reload()
    await expect(page.locator(".circuit .legend span")).to_have_text(["Building: 8 A", "Safety margin: 2 A"])
    assert await page.locator(".phase .building").first.get_attribute("width") == "25.0%"
    await page.set_viewport_size({"width": 360, "height": 800})
    await check_page(page, "site-metered")

    await skip_until(clock, lambda: alerts_at(8, 40, 8), ["building-overload"])
    await page.emulate_media(color_scheme="dark")
    await page.set_viewport_size({"width": 1200, "height": 800})
    await page.reload()
    await expect(page.get_by_role("alert").filter(has_text="The building alone draws 40 A on L2")).to_be_visible()
    await check_page(page, "site-overloaded")
    await alpha.run("site add", name="depot")
    await page.goto("/")
    await expect(page.locator(".sites .over")).to_contain_text("yard")
    await check_page(page, "sites")
    await skip_until(clock, lambda: alerts_at(8, 8, 8), [])
