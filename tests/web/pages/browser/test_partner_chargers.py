"""A driver's phone at an OCPI partner's chargers."""

import pytest
from playwright.async_api import expect

from tests.roaming.ocpi.conftest import new_partner, partner  # noqa: F401
from tests.support.clients.browser import check_page, press
from tests.support.servers.ocpi_host import FIRST, Host

pytestmark = pytest.mark.slow


@pytest.fixture
async def host(partner):  # noqa: F811
    return await Host(partner).open()


async def test_a_charger_is_found_by_the_phones_position_reserved_and_started(host, phone):
    page = await phone("Ann", geolocation={"latitude": 48.87234, "longitude": 2.355}, permissions=["geolocation"])
    await press(page, "Chargers nearby")
    async with page.expect_request(lambda request: request.method == "POST") as search:
        await press(page, "Use my position")
    assert "latitude=48.872&" in (await search.value).post_data
    await expect(page.get_by_text("3.1 km")).to_be_visible()
    await check_page(page, "nearby")
    await press(page, FIRST)
    await press(page, "Reserve for 15 minutes")
    await expect(page.get_by_text("It is kept for you until")).to_be_visible()
    await press(page, "Start charging")
    await page.get_by_role("button", name="Start charging").click()
    await expect(page.get_by_text("The charger is starting")).to_be_visible()
    cost = {"excl_vat": 2.9, "incl_vat": 3.48}
    await host.report("s1", command=host.sent("START_SESSION")[0], kwh=7.25, total_cost=cost)
    await expect(page.get_by_text("€3.48")).to_be_visible()
    await check_page(page, "partner-charging")
