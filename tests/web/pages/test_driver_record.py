import re

import pytest

from tests.support.waiting import until

PAGE = "/drivers/Driver%200"


@pytest.fixture
async def busy(alpha, gamma, wire):
    """Driver 0 has charged here and at a peer, may be charging there again, and has paid."""
    await alpha.yard(per_kwh="0.25")
    await alpha.run("provider set", legal_name="Alpha AS", address="Road 1", vat_id="NO1")
    await (await wire()).charge("T0", 5000)
    await gamma.bill("b1")
    await gamma.invoice("i1", ["b1"])
    await gamma.bill("b2")
    await until(alpha.billing_caught_up)
    await alpha.run("driver pay", name="Driver 0", amount="1", reference="Bank 17")


def offered(page):
    return {found[1] for link in page.links if (found := re.match(r"/do/([\w.-]+)", link))}


async def test_charges_here_and_at_peers_are_one_list(alpha, busy):
    charges = await alpha.run("driver charges", name="Driver 0")
    assert sorted((each["state"], each["peer"] or "", each["cost"]) for each in charges) == [
        ("awaiting-bill", "GAMMA", None),
        ("ended", "", "1.50"),
        ("ended", "GAMMA", "1.20"),
    ]
    assert len(await alpha.run("driver charges", name="Driver 0", limit=2)) == 2
    assert (await alpha.column("driver statements", "owes", name="Driver 0"))[0] == "1.70"
    assert await alpha.column("driver payments", "amount", name="Driver 0") == ["1.00"]


async def test_a_charge_at_a_peer_runs_for_as_long_as_the_peer_has_lately_said_so(alpha, busy, clock):
    async def latest():
        found = await alpha.run("driver charges", name="Driver 0")
        return [each["state"] for each in found if each["charger"] == "G2"]

    insert = """insert into away_charges
                    (driver_id, token_id, peer_id, cpid, connector, authid, progress, started_at, heard_at)
                select 1, 1, 1, 'G2', 1, authid, 'charging', $1, $1 from authorizations order by id desc limit 1"""
    await alpha.db.execute(insert, clock.now())
    assert await latest() == ["active"]
    await clock.jump(600)
    assert await latest() == ["awaiting-bill"]
    await alpha.db.execute("update away_charges set progress = 'not-started'")
    assert await latest() == []


@pytest.mark.parametrize(
    ("role", "buttons", "sees"),
    [
        ("viewer", set(), ()),
        ("finance", {"driver.pay"}, ("Bank 17",)),
        ("operator", {"driver.link", "driver.lost-phone", "driver.unlink", "token.block"}, ("T0",)),
        (
            "admin",
            {"driver.pay", "driver.link", "driver.lost-phone", "driver.unlink", "token.block", "driver.erase"},
            ("T0", "Bank 17"),
        ),
    ],
)
async def test_each_role_sees_its_part_and_every_link_works(alpha, busy, user, role, buttons, sees):
    await alpha.run("driver link", name="Driver 0")
    visitor, audited = await user(role, role=role), await alpha.run("audit list")
    page = await visitor.get(PAGE)
    for text in ("Can charge", "To pay €1.70", "G1 at GAMMA", "No bill yet At GAMMA", "5.00 kWh"):
        assert text in page.text
    assert tuple(text for text in ("T0", "Bank 17") if text in page.html) == sees
    watched = {"driver.pay", "driver.link", "driver.lost-phone", "driver.unlink", "token.block", "driver.erase"}
    assert offered(page) & (watched | {"driver.remove"}) == buttons
    assert (f"{PAGE}/export" in page.links) == (role == "admin")
    for link in {*page.links} - {"#main", "/", f"{PAGE}/export"}:
        assert (await visitor.get(link)).status == 200, link
    assert await alpha.run("audit list") == audited
    assert await alpha.column("token list", "state") == ["active"]


async def test_the_forms_show_what_is_there_and_lead_to_a_page_that_exists(alpha, user):
    async def opened(verb):
        (link,) = [each for each in (await admin.get(PAGE)).links if each.startswith(f"/do/driver.{verb}?")]
        return link, await admin.get(link)

    await alpha.run("driver add", name="Driver 0", email="flat@example.org")
    await alpha.run("driver need", name="Driver 0", kwh=20, by="07:00")
    admin = await user()
    link, form = await opened("need")
    assert (form.form["kwh"], form.form["by"][:5]) == ("20", "07:00")
    await opened("remove")
    link, form = await opened("erase")
    assert "stay in the books, under a number" in form.text
    done = await admin.get((await admin.post(link, **form.form)).headers["Location"])
    assert (done.status, PAGE in done.links) == (200, False)
    assert await alpha.column("driver list", "name") == ["Erased driver 1"]
