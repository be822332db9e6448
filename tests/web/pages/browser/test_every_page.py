"""One page of each kind, of all that links lead to. With PICTURES set, every generated form too, in more looks."""

import itertools
import os
import re

import pytest

from csms.web.pages.routes import ROUTES
from tests.support.clients.browser import check_page
from tests.support.clients.crawler import crawl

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
async def paths(busy, user, driver):
    """Ask for it before the browser, so that the links are followed in virtual time."""
    found = {}
    for visitor, first in [(await user(), "/"), (await driver("Driver 0"), "/me/")]:
        async for path, _, page in crawl(visitor, first):
            if page.status == 200 and "<html" in page.html:
                found.setdefault(route_of(path), path)
    return found | {path: path for path in ("/start", "/sign-in", "/me/sign-in", "/me/charge?code=CP0", "/nowhere")}


@pytest.mark.parametrize(("locale", "scheme", "width"), LOOKS)
async def test_every_page_passes_axe_core_fits_the_screen_and_is_open_to_the_keyboard(
    alpha, paths, desk, locale, scheme, width
):
    assert paths.keys() >= {"/sites/{key}", "/invoices/{key}", "/do/session.correct", "/firmware", "/me/history"}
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
