"""What the tests in Chromium do to a page."""

import os
import re
import sys
from pathlib import Path

from playwright.async_api import expect

expect.set_options(timeout=30_000)

_AXE = Path(sys.prefix) / "axe.min.js"
_FAULTS = """async () => (await axe.run({resultTypes: ["violations"]})).violations
                 .flatMap((rule) => rule.nodes.map((node) => `${rule.id}: ${node.html.slice(0, 150)}`))"""


async def press(page, name, *, exact=False):
    button, link = (page.get_by_role(role, name=name, exact=exact) for role in ("button", "link"))
    await button.or_(link).click()


async def check_page(page, name=None):
    """It passes axe-core, and is no wider than the screen. With PICTURES set to a folder, a picture is saved there."""
    assert _AXE.exists(), "axe-core is missing; make test-slow installs it"
    await page.wait_for_load_state()
    if folder := os.environ.get("PICTURES"):
        name = re.sub(r"[^\w.-]+", "-", name or page.url.split("/", 3)[3])[:80].strip("-")
        await page.screenshot(path=Path(folder) / f"{name}-{page.viewport_size['width']}.png", full_page=True)
    await page.evaluate(_AXE.read_text())
    assert await page.evaluate(_FAULTS) == [], page.url
    assert await page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"], page.url
