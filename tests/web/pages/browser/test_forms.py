import pytest
from playwright.async_api import expect

from csms.web.pages.generic.pickers import MAX_OPTIONS
from tests.support.clients.browser import check_page, press
from tests.support.provider import upload

pytestmark = pytest.mark.slow


def field(page, name):
    return page.locator(f"main form.card [name='{name}']")


async def save(page, said):
    await page.locator("main button.primary").click()
    await expect(page.get_by_text(said).first).to_be_visible()


async def test_a_charger_a_site_and_a_meter_are_edited(alpha, desk):
    await alpha.yard(0, limit_amps=20)
    await alpha.run("site add", name="depot", limit_amps=63)
    for site, circuit in [("yard", "garage"), ("depot", "shed")]:
        await alpha.run("circuit add", name=circuit, site=site, limit_amps=16)
    await alpha.run(
        "charger add", id="CP1", site="yard", circuit="garage", max_amps=16, connectors=2, wiring="L2,L3,L1"
    )
    await alpha.run("charger set", id="CP1", connector=2, min_amps=8)

    # Edit shows the rating and the wiring, and the circuits of the chosen site.
    page = await desk("/do/charger.set?id=CP1")
    await expect(field(page, "max_amps")).to_have_value("16")
    await expect(field(page, "wiring")).to_have_value("L2,L3,L1")
    await expect(page.get_by_text("Connector 1: 6. Connector 2: 8.")).to_be_visible()
    await check_page(page, "charger")
    for site, circuit in [("depot", "shed"), ("yard", "garage")]:
        await field(page, "site").select_option(site)
        await expect(field(page, "circuit").locator("option")).to_have_text(["Main supply", circuit])

    # An error stays by its field, also a folded one. Then the charger moves back to the supply.
    await expect(field(page, "circuit")).to_have_value("garage")
    await field(page, "circuit").select_option(label="Main supply")
    await page.get_by_text("More settings").click()
    await field(page, "meter_scale").fill("1,000")
    await save(page, "could be 1000 or 1.0000")
    await expect(field(page, "meter_scale")).to_be_focused()
    await check_page(page, "charger-refused")
    await field(page, "meter_scale").fill("")
    await save(page, "is behind the fuse of garage")
    await field(page, "anyway").check()
    await save(page, "Saved: CP1")
    assert (await alpha.run("charger show", id="CP1"))["circuit"] is None

    # A meter is edited from its row, and keeps its key.
    key = (await alpha.run("meter set", site="depot", circuit="shed", worst_amps=5))["key"]
    await page.goto("/meters")
    await page.get_by_role("row").get_by_role("link", name="Edit").click()
    await expect(field(page, "worst_amps")).to_have_value("5")
    await check_page(page, "meter")
    await field(page, "worst_amps").fill("7,5")
    await save(page, "The meter of depot, shed is saved")
    meter = await alpha.run("meter set", site="depot", circuit="shed")
    pushed = await page.request.post(
        meter["push_url"], data={"amps": [1] * 3}, headers={"Authorization": f"Bearer {key}"}
    )
    assert (meter["worst_amps"], pushed.ok) == (7.5, True)

    # A removal says what is lost.
    await page.goto("/do/circuit.remove?name=garage&site=yard&back=/circuits")
    await expect(page.get_by_role("heading", name="garage, yard")).to_be_visible()
    await expect(page.get_by_text("Its limits are deleted")).to_be_visible()
    await check_page(page, "remove")
    await page.locator("main button.grave").click()
    await expect(page.get_by_text("Removed: garage, yard")).to_be_visible()

    # The site's limit is emptied, after a warning.
    await page.set_viewport_size({"width": 360, "height": 800})
    await page.emulate_media(color_scheme="dark")
    await page.goto("/do/site.set?name=yard")
    await expect(field(page, "anyway")).to_have_count(0)
    await field(page, "limit_amps").fill("")
    await save(page, "can draw 32 A, and it has 20 A")
    await check_page(page, "site-refused")
    await field(page, "anyway").check()
    await save(page, "Saved: yard")
    assert (await alpha.run("site show", name="yard"))["limit_amps"] is None


async def test_cards_are_picked_imported_and_dated_in_the_providers_zone(alpha, desk):
    await alpha.yard(0, timezone="Europe/Oslo")
    await alpha.run("site add", name="depot")
    rows = "".join(f"C{n:04},Flat {n % 3}\n" for n in range(MAX_OPTIONS + 1))
    await alpha.run("token import", file=upload(f"id,driver\n{rows}"))

    # A dry run is followed by the real import, with the same file.
    page = await desk("/do/token.import", timezone_id="Asia/Tokyo")
    content = b"id,valid_until\nNEW1,2031-06-01 12:00\n"
    await field(page, "file").set_input_files({"name": "cards.csv", "mimeType": "text/csv", "buffer": content})
    await check_page(page, "import")
    await press(page, "Preview")
    await press(page, "Back to the form")
    await expect(page.get_by_text("cards.csv is used")).to_be_visible()
    await press(page, "Preview")
    await expect(page.get_by_text("1 Jun 2031 12:00")).to_be_visible()
    await check_page(page, "preview")
    assert await alpha.run("token list", search="NEW1") == []
    await save(page, "The file has been imported")

    # Its date is in that zone too, sites are ticked, and a new driver can still be named.
    await page.goto("/do/token.set?id=NEW1")
    await expect(field(page, "valid_until")).to_have_value("2031-06-01T12:00")
    await check_page(page, "card")
    await field(page, "valid_until").fill("2031-06-02T12:00")
    await page.get_by_label("Or add a new one").fill("Flat 9")
    for site in ("depot", "yard"):
        await page.get_by_role("checkbox", name=site).check()
    await save(page, "Saved: NEW1")
    card = await alpha.run("token show", id="NEW1")
    assert (card["valid_until"], card["driver"], card["sites"]) == ("2031-06-02T10:00:00Z", "Flat 9", ["depot", "yard"])

    # Among many cards, one is found by a part of its id.
    await page.goto("/do/priority.grant")
    await field(page, "token").fill("new")
    await expect(page.locator("#field-token-list option")).to_have_text(["NEW1 · Flat 9"])
    await check_page(page, "grant")
