"""Owners as their users and the staff meet them: names, handing over, guests, mail, webhooks and the switcher."""

import json
import re

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from csms.billing.owners.admin import default_prefix
from csms.cli.output.tables import render
from tests.bus.test_nodes import twin  # noqa: F401
from tests.owners.world import add_local_webhook, signed_in
from tests.support.clients.visitor import Visitor
from tests.support.mail import link_in
from tests.support.money import charge, picked
from tests.support.provider import PASSWORD, Refused, upload
from tests.support.waiting import until
from tests.web.test_streams import events


@pytest.fixture
async def settings_of_alpha(inbox, stack):
    return await inbox.settings(stack)


@pytest.fixture
async def keys(alpha):
    """Each owner has a site, a charger, a driver Flat 12 in a group staff, a card, and an admin's key."""
    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.30")
    for owner in ("elm", "oak"):
        await alpha.run("owner add", name=owner, legal_name=f"{owner} ltd")
        await alpha.run("site add", name=f"{owner}-yard", owner=owner, tariff="day")
        await alpha.run("charger add", id=f"{owner}-1", site=f"{owner}-yard", password=PASSWORD)
        await alpha.run("driver add", name="Flat 12", owner=owner, group=["staff"], email="twelve@example.org")
        await alpha.run("token add", id=f"{owner}-card", driver="Flat 12", owner=owner)
    return [(await alpha.run("key add", name="k", role="admin", owner=owner))["key"] for owner in ("elm", "oak")]


async def refusal(alpha, command, **fields):
    with pytest.raises(Refused) as raised:
        await alpha.run(command, **fields)
    return str(raised.value)


def test_an_invoice_prefix_comes_from_the_name_and_is_never_taken():
    names = "Élm Court 7 and its neighbours", "alpha", "東京"
    assert [default_prefix(name, {"ALPHA", "ALPHA2"}) for name in names] == ["ELMCOURT7A", "ALPHA3", "INV"]


async def test_names_are_each_owners_own_and_the_staff_say_whose_only_where_in_doubt(alpha, keys, stack):
    elm, oak = keys
    await alpha.run("driver add", name="Only", owner="oak")
    await alpha.run("token add", id="only-card", driver="Only")
    assert (await alpha.run("driver set", name="Only", rename="Flat 13", group=["staff"]))["groups"] == ["staff"]
    assert await alpha.column("token list", "id", api_key=oak) == ["oak-card", "only-card"]
    drivers = await alpha.run("driver list")
    assert picked(drivers, "name", "owner") == [("Flat 12", "elm"), ("Flat 12", "oak"), ("Flat 13", "oak")]
    assert render(drivers, ["name"]).split()[:2] == ["NAME", "OWNER"]
    async with alpha.http.get("/api/v1/drivers?limit=1", headers={"Authorization": f"Bearer {alpha.key}"}) as first:
        assert await alpha.run("driver list", cursor=first.links["next"]["url"].query["cursor"]) == drivers[1:]
    for command, fields in {
        "driver show": {"name": "Flat 12"},
        "token add": {"id": "X", "driver": "Flat 12"},
        "token import": {"file": upload("id,driver\nX,Flat 12\n")},
        "tariff assign": {"name": "day", "group": "staff"},
        "key revoke": {"name": "k"},
    }.items():
        assert "say which with --owner" in await refusal(alpha, command, **fields), command

    await alpha.run("tariff add", api_key=elm, name="own", currency="EUR", per_kwh="0.20")
    await alpha.run("bay add", charger="oak-1", group=["staff"], ordinary=True)
    assert len(await alpha.run("bay list", api_key=oak)) == 1
    assert "different owners" in await refusal(alpha, "tariff assign", name="own", site="oak-yard")
    assert "not this owner's" in await refusal(alpha, "tariff set", api_key=elm, name="day", per_kwh="0")
    assert "not this owner's" in await refusal(alpha, "user add", api_key=elm, name="u", role="admin", owner="ALPHA")
    assert "only its own staff" in await refusal(alpha, "provider set", api_key=elm, timezone="Asia/Tokyo")
    await alpha.run("token add", api_key=oak, pin="48151623", driver="Flat 12")
    assert "oak" not in await refusal(alpha, "token add", api_key=elm, id="48151623")
    assert await alpha.column("audit list", "operation", api_key=elm) == ["tariff add"]

    boss = await signed_in(alpha, stack, "boss", role="admin")
    assert "/owners" in (await boss.get("/users")).links
    assert (await boss.post("/switch", owner="2", back="/cards")).headers["Location"] == "/cards"
    assert "elm-card" in (page := await boss.get("/cards")).text and "oak-card" not in page.text
    await boss.post("/do/driver.add", **(await boss.get("/do/driver.add")).form | {"name": "Flat 14"})
    assert await alpha.column("driver list", "name", api_key=elm) == ["Flat 12", "Flat 14"]
    assert (await boss.post("/do/site.set", name="oak-yard", address="x")).status == 404  # and it is not handed over


async def test_a_site_is_handed_over_without_its_past_and_a_driver_moves_only_without_one(alpha, keys, wire, stack):
    elm, oak = keys
    await alpha.run("driver set", name="Flat 12", owner="oak", rename="Anna")
    line = await wire("oak-1")
    await line.start("oak-card")
    assert "still charging" in await refusal(alpha, "site set", name="oak-yard", owner="elm")
    await line.stop(5000)
    await until(alpha.billing_caught_up)
    await alpha.clock.sleep(1)
    await alpha.run("site set", name="oak-yard", owner="elm")

    assert await alpha.column("charger list", "id", api_key=elm) == ["elm-1", "oak-1"]
    assert [await alpha.run(f"{noun} list", api_key=elm) for noun in ("session", "bill", "event")] == [[], [], []]
    assert "oak-card" not in json.dumps(await alpha.run("charger log", api_key=elm, id="oak-1"))
    assert "unknown" in await refusal(alpha, "session start", api_key=elm, charger="oak-1", token="oak-card")
    assert picked([await alpha.run("session show", api_key=oak, id=1)], "driver", "cost") == [("Anna", "1.20")]
    assert await alpha.column("bill list", "gross", api_key=oak) == ["1.20"]
    assert "have no charging session" in await refusal(alpha, "session void", api_key=oak, id=1)

    assert "stays with their owner" in await refusal(alpha, "driver set", name="Anna", owner="elm")
    await alpha.run("token add", id="new-card", driver="New", owner="oak")
    await alpha.run("driver set", name="New", owner="elm")
    assert await alpha.column("token list", "id", api_key=elm) == ["elm-card", "new-card"]
    assert "still has" in await refusal(alpha, "owner remove", name="oak")
    await alpha.run("owner add", name="ash")
    await alpha.run("owner remove", name="ash")


async def test_an_owner_who_approves_a_guests_charge_has_the_provider_invoice_it(alpha, beta, keys, wire):
    await beta.yard()
    await alpha.pair(beta)
    await alpha.run("tariff add", name="guests", currency="EUR", per_kwh="0.50")
    await alpha.run("tariff assign", name="guests", peer="BETA")
    line = await wire("elm-1")
    await line.start("BETA*T0", wh=9000)
    await line.stop(8000)  # flagged, since its meter ran backwards
    await until(alpha.billing_caught_up)
    assert (await alpha.run("session correct", api_key=keys[0], id=1, kwh="4"))["cost"] == "2.00"
    await alpha.run("session approve", api_key=keys[0], id=1)
    await until(lambda: alpha.column("invoice list", "amount"), ["2.00"])
    assert [await alpha.run(f"{noun} list", api_key=keys[0]) for noun in ("invoice", "ledger")] == [[], []]


async def test_mail_webhooks_and_drivers_pages_keep_to_the_owner(alpha, keys, wire, inbox, stack, slower_polls):
    for owner in ("elm", "oak"):
        await alpha.run("user add", name=owner, role="viewer", email=f"{owner}@example.org", alerts=True, owner=owner)
        await add_local_webhook(alpha, owner, "crm", url=f"{alpha.api_url}/none", type=["session"])
    line = await wire("elm-1")
    await charge(line, "elm-card", 4000, alpha.clock.stamp(60), alpha.clock.stamp(30))
    await until(lambda: alpha.column("webhook list", "waiting", owner="elm"), [2])
    assert await alpha.column("webhook list", "waiting", owner="oak") == [0]
    await line.drop()
    await until(lambda: alpha.column("charger list", "online"), [False, False])
    await alpha.clock.jump(400)
    await until(lambda: alpha.run("alert list", owner="elm"), seconds=300)
    await alpha.clock.jump(400)
    await until(inbox.headings, seconds=300)
    assert {address for address, _ in inbox.headings()} == {"elm@example.org"}

    stack.push_async_callback((phone := Visitor(alpha)).http.close)
    await phone.get((await alpha.run("driver link", name="Flat 12", owner="oak"))["link"])
    assert "oak ltd" in (history := (await phone.get("/me/history")).text) and "1.20" not in history

    # One address is Flat 12's with both owners, so its email offers both, and signs in only the chosen one.
    inbox.messages.clear()
    stack.push_async_callback((tablet := Visitor(alpha)).http.close)
    await tablet.post("/me/sign-in", **(await tablet.get("/me/sign-in")).form | {"email": "twelve@example.org"})
    choice = await tablet.get(link := link_in(await inbox.take()))
    assert re.findall(r"Flat 12, (\w+) ltd", choice.text) == ["elm", "oak"]
    elms, oaks = re.findall(r'name="driver" value="(\d+)"', choice.html)
    await tablet.post(link, **choice.form | {"driver": elms})
    assert "1.20" in (history := (await tablet.get("/me/history")).text) and "oak" not in history
    await tablet.post(link, **choice.form | {"driver": oaks})
    assert "oak" not in (await tablet.get("/me/history")).text


async def test_an_owners_webhook_never_reaches_the_servers_own_network(alpha, stack):
    calls = []

    async def receive(request):
        calls.append(request.path)
        return web.Response()

    port = (await stack.enter_async_context(RawTestServer(receive, host="127.0.0.1"))).port
    await alpha.run("owner add", name="elm")
    key = (await alpha.run("key add", name="k", role="admin", owner="elm"))["key"]
    await alpha.run("webhook add", name="ours", url=f"http://localhost:{port}/ours")
    await alpha.run("webhook test", name="ours")  # its connection stays open, and must not serve the owner
    await add_local_webhook(alpha, "elm", "crm", url=f"http://localhost:{port}/elm")
    refusals = [await refusal(alpha, "webhook test", api_key=key, name="crm")]
    for url in (f"https://{host}:{port}/" for host in ("127.0.0.1", "localhost", "[::ffff:127.0.0.1]")):
        refusals.append(await refusal(alpha, "webhook add", api_key=key, name="new", url=url))
        refusals.append(await refusal(alpha, "webhook set", name="crm", url=url))
    assert all("must be on the internet" in text for text in refusals) and calls == ["/ours"]


class TestTwoNodes:
    @pytest.fixture
    def settings_of_alpha(self, nats):
        return {"nats_url": nats.url}

    @pytest.mark.slow
    async def test_an_owner_follows_and_commands_only_its_own(self, alpha, keys, twin, wire, stack):  # noqa: F811
        headers = {"Authorization": f"Bearer {keys[0]}"}
        stream = await stack.enter_async_context(twin.http.get("/api/v1/events/stream?type=session", headers=headers))
        for owner in ("oak", "elm"):
            await (await wire(f"{owner}-1")).charge(f"{owner}-card", 1000)
        assert [event["data"]["charger"] for event in await events(stream, 2)] == ["elm-1", "elm-1"]
        assert await twin.tell("clear-cache", "elm-1", api_key=keys[0])
        assert "oak-1" in await refusal(twin, "charger clear-cache", api_key=keys[0], id="oak-1")
