"""One page of each kind, of all that links lead to. With PICTURES set, every generated form too, in more looks."""

import itertools
import os
import re
from datetime import timedelta

import pytest

from csms.web.pages.routes import ROUTES
from tests.support.clients.browser import check_page
from tests.support.clients.crawler import crawl
from tests.support.debits import CREDITOR_ID, IBAN, OUR_IBAN
from tests.support.money import charge
from tests.support.provider import PASSWORD, upload
from tests.support.sample_data.bank_files import camt, transfer

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

IS_FOR_PICTURES = "PICTURES" in os.environ
# German on a phone is the hardest to fit. The other tests check the pages in English, on a wide screen.
LOOKS = [("de", "dark", 360)]
if IS_FOR_PICTURES:
    LOOKS = [*itertools.product(("en-GB", "de"), ("light", "dark"), (1200, 360))]
# What a mouse can press, the Tab key must reach.
OUT_OF_REACH = """[...document.querySelectorAll("a, button, input, select, textarea, summary, [data-fill]")]
    .filter((each) => each.checkVisibility() && !each.disabled && (each.tabIndex < 0 || each.matches("a:not([href])")))
    .map((each) => each.outerHTML)"""


def route_of(path):
    """Generated forms share one template, so one of them stands for the rest. Each print has its own."""
    path = path.partition("?")[0].partition("#")[0]
    if path.startswith("/do/") and (IS_FOR_PICTURES or path.endswith("print")):
        return path
    return next(route.path for route in ROUTES if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", route.path), path))


@pytest.fixture
async def closed_month(busy, alpha, wire):
    """Last month has an invoice, a debit and an owner's settlement, and an entry of the bank is unmatched."""
    last_day = alpha.clock.now().date().replace(day=1) - timedelta(days=1)
    month, seller = f"{last_day:%Y-%m}", {"address": "Weg 1", "country": "DE", "vat_id": "DE1", "vat": "19"}
    await alpha.run("provider set", **seller, iban=OUR_IBAN, creditor_id=CREDITOR_ID)
    await alpha.run("driver set", name="Driver 1", iban=IBAN, mandate="M1", mandate_date=f"{month}-01")
    for name in ("Driver 0", "Driver 1"):
        await alpha.run("fee add", name="Wallbox", driver=name, amount="50", first_month=month)
    await alpha.run("bank import", file=upload(camt([transfer(7, "Power", name="Driver 0", day=str(last_day))])))
    await alpha.run("owner add", name="elm", legal_name="Elm eG", share="10", **seller)
    await alpha.run("tariff add", name="elm", owner="elm", currency="EUR", per_kwh="0.33")
    await alpha.run("site add", name="elm", owner="elm", tariff="elm")
    await alpha.run("charger add", id="ELM", site="elm", password=PASSWORD)
    await alpha.run("token add", id="E0", driver="Tenant", owner="elm")
    await charge(await wire("ELM"), "E0", 9000, f"{month}-10T10:00:00Z", f"{month}-10T12:00:00Z")
    await alpha.run("month close", month=month)
    await alpha.run("debit create", owner="ALPHA")
    return month


@pytest.fixture
async def paths(alpha, closed_month, user, driver):
    """Ask for it before the browser, so that the links are followed in virtual time."""
    found = {}
    for visitor, first in [(await user(), "/"), (await driver("Driver 0"), "/me/")]:
        async for path, _, page in crawl(visitor, first):
            if page.status == 200 and "<html" in page.html:
                found.setdefault(route_of(path), path)
    invoice = (await alpha.run("driver invoices", name="Driver 1"))[0]["id"]
    others = ["/start", "/sign-in", "/me/sign-in", "/me/charge?code=CP0", "/nowhere"]
    others += [f"/invoices/{invoice}", f"/months/{closed_month}", f"/months/{alpha.clock.now():%Y-%m}"]
    found.pop("/months/{month}")
    return found | {"/invoices/{key}": "/invoices/1"} | {path: path for path in others}


@pytest.mark.parametrize(("locale", "scheme", "width"), LOOKS)
async def test_every_page_passes_axe_core_fits_the_screen_and_is_open_to_the_keyboard(
    alpha, paths, desk, locale, scheme, width
):
    assert paths.keys() >= {"/sites/{key}", "/invoices/{key}", "/do/session.correct", "/firmware", "/me/history"}
    assert paths.keys() >= {"/debits/{key}", "/settlements/{key}", "/owners/{key}", "/do/bank.match"}
    page, faults = await desk("/password", width, locale=locale, color_scheme=scheme), {}
    await page.goto((await alpha.run("driver link", name="Driver 0"))["link"])
    for route, path in sorted(paths.items()):
        await page.goto(path)
        try:
            await check_page(page, f"{route}-{locale}-{scheme}")
            assert await page.evaluate(OUT_OF_REACH) == []
        except AssertionError as fault:
            faults[path] = str(fault)
    assert faults == {}
