import asyncio

import pytest
from playwright.async_api import expect

from tests.support.clients.browser import check_page, press

pytestmark = pytest.mark.slow


async def test_reloading_a_new_link_or_an_invitation_shows_the_same_one(alpha, desk, new_visitor):
    await alpha.run("driver add", name="Flat 12")
    page, shown = await desk("/sites"), {}
    for path in ("/do/driver.link?name=Flat+12", "/do/peer.invite?id=BETA&url=https://beta.example/ispcp/"):
        await page.goto(path)
        await page.locator("main button.primary").click()
        await expect(secret := page.locator(".copy code").last).to_be_visible()
        shown[path] = await secret.inner_text()
        await page.reload()
        await expect(secret).to_have_text(shown[path])
        await check_page(page)
    assert sorted(await alpha.column("audit list", "operation", search="admin")).count("driver link") == 1
    assert (await new_visitor().get(shown["/do/driver.link?name=Flat+12"])).status == 303


async def test_a_double_click_records_one_payment(alpha, desk):
    await alpha.run("driver add", name="Flat 12")
    page = await desk("/do/driver.pay?name=Flat+12")
    form = await page.locator("main form").first.evaluate("(form) => Object.fromEntries(new FormData(form))")
    form |= {"amount": "20", "currency": "EUR", "anyway": "yes"}
    await asyncio.gather(*(page.request.post(page.url, form=form) for _ in range(3)))
    assert await alpha.column("ledger list", "amount") == ["20.00"]


async def test_a_command_to_a_charger_can_be_given_again_on_purpose(alpha, desk, simulated, stack):
    await alpha.yard()
    await stack.enter_async_context(simulated().connected())
    page = await desk("/chargers/CP0")
    for _ in range(2):
        async with page.expect_response(lambda response: "done=" in response.url):
            await press(page, "Unlock cable")
    assert (await alpha.column("audit list", "operation")).count("charger unlock") == 2
