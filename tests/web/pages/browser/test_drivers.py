"""Drivers get in, are shut out, and are looked after; and everybody reads their own language."""

import json

import pytest
from playwright.async_api import expect

from chargepoint_sim.car import Car
from tests.support.clients.browser import check_page, press
from tests.support.mail import code_in, link_in
from tests.support.waiting import until

pytestmark = pytest.mark.slow


@pytest.fixture
async def settings_of_alpha(inbox, stack):
    return await inbox.settings(stack)


async def says(page, text):
    await expect(page.locator("main")).to_contain_text(text)


async def can_start(page, charger):
    """On the page of a scanned charger."""
    await charger.plug_in(Car(follow_seconds=0), None)
    await page.locator("main button.primary").click()
    return await until(lambda: charger.connector().drawn_amps)


async def test_a_driver_who_never_had_a_link_signs_in_by_email_and_charges(alpha, inbox, new_page, simulated, stack):
    async def ask(page):
        await page.get_by_label("Email address").fill("flat12@example.org")
        await page.keyboard.press("Enter")
        await says(page, "an email is on its way")
        return await inbox.take()

    await alpha.yard(per_kwh="0.25")
    await alpha.run("provider set", name="Sunny Court Housing Association")
    await alpha.run("driver add", name="Flat 12", email="flat12@example.org")
    await stack.enter_async_context((charger := simulated()).connected())

    # The link leads back to the charger, also in another browser, and only its button uses it up.
    page, mail_app = await new_page(360), await new_page(360, color_scheme="dark")
    await page.goto("/me/charge?code=CP0")
    await check_page(page, "sign-in")
    message = await ask(page)
    assert message["From"] == "Sunny Court Housing Association <csms@example.org>"
    await page.request.get(link_in(message))
    await mail_app.goto(link_in(message))
    await check_page(mail_app, "sign-in-confirm")
    await press(mail_app, "Sign in as Flat 12")
    await expect(mail_app).to_have_url("/me/charge?code=CP0")
    assert await can_start(mail_app, charger)
    await page.goto(link_in(message))
    await says(page, "This link has been used")

    # An installed page has its own cookies, and is closed while the mail is read. So it takes the code.
    await alpha.run("driver add", name="Flat 12, van", email="flat12@example.org")
    message = await ask(page)
    lasting = [cookie for cookie in await page.context.cookies() if cookie["expires"] > 0]
    await page.context.clear_cookies()
    await page.context.add_cookies(lasting)
    await page.goto("/me/")
    for code, answer in [("1234", "That is not the code"), (code_in(message), "Several drivers")]:
        await page.get_by_label("Code from the email").fill(code)
        await press(page, "Sign in")
        await says(page, answer)
        await check_page(page, f"sign-in-{answer}")
    await press(page, "Sign in as Flat 12", exact=True)
    await expect(page).to_have_url("/me/")
    assert (await alpha.run("driver status", name="Flat 12"))["devices"] == 2


async def test_a_lost_phone_is_one_action_and_the_three_steps_are_not_silent(
    alpha, inbox, desk, driver, new_page, simulated, stack
):
    await alpha.yard()
    await alpha.run("driver set", name="Driver 0", email="flat@example.org")
    await stack.enter_async_context((charger := simulated()).connected())
    lost, page = await driver("Driver 0"), await desk("/drivers/Driver%200")

    # One action, which says beforehand what it will do.
    await press(page, "Lost phone")
    await says(page, "The card T0 is blocked, because the page showed its QR code.")
    await check_page(page, "lost-phone")
    assert (await lost.get("/me/")).status == 200
    await press(page, "Block and make a new link")
    await says(page, "This link can charge.")
    link = await page.locator(".copy code").inner_text()
    await page.reload()
    await expect(page.locator(".copy code")).to_have_text(link)
    await check_page(page, "lost-phone-done")
    assert ((await lost.get("/me/")).status, link_in(await inbox.take())) == (403, link)
    new_phone = await new_page(360)
    await new_phone.goto(link)
    await new_phone.goto("/me/charge?code=CP0")
    assert await can_start(new_phone, charger)

    # Revoke, block, new link: each page says that the driver cannot charge.
    await press(page, "Done")
    await press(page, "Revoke access")
    await check_page(page, "revoke")
    await press(page, "Revoke access")
    await says(page, "They cannot sign in until you make a new link.")
    await press(page, "Block", exact=True)
    await page.locator("main button.grave").click()
    await says(page, "cannot charge with their page or a card. All their cards are blocked")
    await check_page(page, "driver-blocked")
    await press(page, "New link")
    await page.locator("main button.primary").click()
    await says(page, "This link cannot charge. All their cards are blocked")


async def test_a_drivers_page_in_the_dashboard(alpha, desk, wire, clock):
    await alpha.yard(per_kwh="0.25")
    await alpha.run("provider set", legal_name="Sunny Court Ltd", address="1 High Street", vat_id="GB1")
    await alpha.run("driver add", name="Newcomer", email="new@example.org")
    page = await desk("/drivers/Newcomer")
    await says(page, "Nothing to pay")
    await says(page, "Can charge after signing in")
    await check_page(page, "driver-empty")

    await alpha.run("driver set", name="Driver 0", email="flat@example.org", reference="2-12", group=["Block B"])
    await alpha.run("driver need", name="Driver 0", kwh=20, by="07:00")
    await alpha.run("token add", id="04A1B2C3", driver="Driver 0", site=["yard"], valid_until="2040-01-01")
    await (charger := await wire()).charge("T0", 5000)
    await until(lambda: alpha.run("bill list"))
    await charger.start("T0", at=clock.stamp())
    await page.goto("/drivers/Driver%200")
    for text in ("To pay€1.50", "Charging now", "5.00 kWh", "20 kWh by 07:00", "Only at yard"):
        await says(page, text)

    # A payment above the debt is credit, not a negative debt.
    await press(page, "Record a payment")
    await page.get_by_label("Amount").fill("2.20")
    await page.locator("main button.primary").click()
    await says(page, "In credit€0.70")
    assert "-0.70" not in await page.locator("main").inner_text()
    await check_page(page, "driver-busy")
    await page.set_viewport_size({"width": 360, "height": 800})
    await page.emulate_media(color_scheme="dark")
    await check_page(page, "driver-busy")

    await page.get_by_text("More", exact=True).click()
    async with page.expect_download() as download:
        await press(page, "Download their data")
    assert json.loads((await (await download.value).path()).read_text())["driver"]["reference"] == "2-12"
    await press(page, "Print", exact=True)
    await expect(page.locator("body")).to_contain_text("Sunny Court Ltd")


async def test_the_language_is_the_persons_choice_else_the_browsers_else_the_providers(alpha, new_page):
    async def shown_in(page, code, path=None):
        if path:
            await page.goto(path)
        await expect(page.locator("html")).to_have_attribute("lang", code)

    async def choose(page, code):
        await page.locator("select#language").select_option(code)
        await page.locator("form.language button").click()

    await alpha.run("provider set", language="nb")
    await alpha.run("driver add", name="Flat 12")
    link = (await alpha.run("driver link", name="Flat 12"))["link"]
    german, italian = await new_page(360, locale="de-AT"), await new_page(360, locale="it")

    # A visitor's choice is kept in a cookie, and outranks the browser.
    await shown_in(italian, "nb", "/me/")
    await shown_in(german, "de", "/me/")
    await press(german, "Français")
    await shown_in(german, "fr")
    await shown_in(german, "fr", link)

    # A driver's choice holds on all their devices, until they leave it to the browser again.
    await german.goto("/me/cards")
    await choose(german, "nl")
    await shown_in(german, "nl")
    await shown_in(italian, "nl", link)
    await choose(german, "")
    await shown_in(german, "de")
    await shown_in(italian, "nb", "/me/")

    # So does a user's.
    await alpha.run("user add", name="admin", role="admin")
    await german.request.get((await alpha.run("user link", name="admin"))["link"], max_redirects=0)
    await shown_in(german, "de", "/drivers/Flat%2012")
    await choose(german, "en")
    await shown_in(german, "en")
    await shown_in(german, "de", "/me/")
