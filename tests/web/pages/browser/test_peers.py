"""Pairing two real providers, each in its own dashboard."""

import pytest
from playwright.async_api import expect

from tests.support.clients.browser import check_page, press

pytestmark = pytest.mark.slow


async def test_two_providers_pair_with_only_what_their_pages_show(alpha, beta, desk, new_page):
    await beta.run("provider set", legal_name="Beta Charging", address="Quay 1, Bergen")
    await beta.run("user add", name="admin", role="admin")
    ours, theirs = await desk("/peers"), await new_page(360)
    await theirs.request.get((await beta.run("user link", name="admin"))["link"], max_redirects=0)
    await theirs.goto(f"{beta.api_url}/peers")
    name, address = await a_page_shows_our_own_address(beta, theirs)
    invitation = await the_invitation_survives_a_reload(ours, name, address)
    await the_other_side_joins(theirs, invitation)
    await the_check_says_what_is_wrong(beta, ours)


async def a_page_shows_our_own_address(beta, page):
    shown = await page.locator(".copy code").all_inner_texts()
    assert shown == ["Beta Charging", "BETA", beta.ispcp_url]
    await expect(page.get_by_text("Only this machine can reach our address")).to_be_visible()
    await check_page(page, "peers-empty")
    return shown[1:]


async def the_invitation_survives_a_reload(page, name, address):
    await press(page, "Invite a provider")
    await page.locator("[name=id]").fill(name)
    await page.locator("[name=url]").fill(address)
    await check_page(page, "peer-invite")
    await press(page, "Make the invitation")
    invitation = await page.locator(".copy code").inner_text()
    await page.reload()
    await expect(page.get_by_role("heading", name="Waiting for it to join")).to_be_visible()
    await check_page(page, "peer-invitation")
    return invitation


async def the_other_side_joins(page, invitation):
    await press(page, "Paste an invitation")
    await (field := page.get_by_label("Their invitation")).fill(invitation[:-20])
    await press(page, "Join")
    await expect(page.locator(".fault")).to_contain_text("not a whole invitation")
    await check_page(page, "peer-join")
    await field.fill(f"csms peer join {invitation[:70]}\n{invitation[70:]}\n")
    await press(page, "Join")
    await expect(page.get_by_text("The link works.")).to_be_visible()
    await check_page(page, "peer-joined")


async def the_check_says_what_is_wrong(beta, page):
    await expect(page.get_by_role("heading", name="Paired, not yet checked")).to_be_visible()  # with no reload
    await press(page, "Open the page of BETA")
    await expect(page.get_by_role("heading", name="Beta Charging")).to_be_visible()
    assert await page.locator(".dropdown a").count() <= 7
    await beta.run("peer suspend", id="ALPHA")
    await press(page, "Check the link")
    await expect(page.locator("#reply")).to_contain_text("BETA has suspended us.")
    await expect(page.locator("#reply")).not_to_contain_text("csms")
    await check_page(page, "peer-broken")
    await page.goto("/peers")
    await expect(page.get_by_role("row", name="Beta Charging")).to_contain_text("The link does not work")
    await check_page(page, "peers")
