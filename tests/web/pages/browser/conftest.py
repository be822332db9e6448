import shutil

import pytest
from playwright.async_api import async_playwright


@pytest.fixture
async def new_page(alpha):
    """Any complaint in the console fails the test: a breach of the policy, a fault in the script, a missing file."""
    program, complaints = shutil.which("chromium"), []
    assert program, "Chromium is missing; make test-slow installs it"

    def note(message):
        is_refusal = "status of 4" in message.text and "/static/" not in message.location["url"]
        if message.type == "error" and not is_refusal:
            complaints.append(message.text)

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])

        async def open_page(width=1200, **options):
            options = {"locale": "en-GB", "timezone_id": "UTC", "reduced_motion": "reduce"} | options
            page = await browser.new_page(base_url=alpha.api_url, viewport={"width": width, "height": 800}, **options)
            page.on("console", note)
            page.on("pageerror", lambda error: complaints.append(error.message))
            page.on("dialog", lambda dialog: dialog.accept())
            return page

        yield open_page
        await browser.close()
    assert complaints == []


@pytest.fixture
def desk(alpha, new_page):
    """Opens a page of the dashboard, as an administrator."""

    async def sign_in(path, width=1200, **options):
        if not await alpha.run("user list", search="admin"):
            await alpha.run("user add", name="admin", role="admin")
        page, link = await new_page(width, **options), (await alpha.run("user link", name="admin"))["link"]
        await page.request.get(link, max_redirects=0)
        await page.goto(path)
        return page

    return sign_in


@pytest.fixture
def phone(alpha, new_page):
    """Opens a driver's page."""

    async def sign_in(name, width=360, **options):
        page = await new_page(width, **options)
        await page.goto((await alpha.run("driver link", name=name))["link"])
        return page

    return sign_in
