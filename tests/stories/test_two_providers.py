"""ALPHA hosts BETA's drivers. One bill is disputed and credited, the rest are paid, and each loses its database."""

import json
from urllib.parse import urlencode

import pytest

from chargepoint_sim.car import Car
from tests.support.clients.terminal import Terminal
from tests.support.clients.visitor import Visitor
from tests.support.money import picked
from tests.support.provider import PASSWORD
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until

pytestmark = pytest.mark.slow

# At 0.50 to start and 0.30 a kWh, with 20 % VAT, the three charges cost:
#   15 kWh from a phone 6.00, 6 kWh by card 2.76, and 3 kWh on a blocked card 1.68.
SETTLED = [("ALPHA-000001", "10.44", "0.00", "paid"), ("ALPHA-000002", "-1.68", "0.00", "credited")]
STATEMENT = [("Flat 12", 1, "15.000", "6.00"), ("Flat 7", 1, "6.000", "2.76")]


@pytest.fixture
def clock():
    return LoopClock("2027-03-10T08:00")  # far from a month's end, which would issue the invoice by itself


class Story:
    def __init__(self, alpha, beta, clock):
        self.alpha, self.beta, self.clock = alpha, beta, clock
        self.host, self.home = Terminal(alpha), Terminal(beta)

    async def pair(self):
        await self.host("provider set --legal-name 'Alpha Charging' --address 'Road 1' --vat-id NO1")
        await self.home("provider set --legal-name 'Beta Housing' --address 'Road 2'")
        await self.host("tariff add day --currency EUR --per-kwh 0.30 --start-fee 0.50 --vat 20")
        await self.host("site add yard --tariff day")
        await self.host(f"charger add CP0 --site yard --password {PASSWORD}")
        await self.home("token add PHONE --driver 'Flat 12'")
        await self.home("token add CARD --driver 'Flat 7'")
        assert await self.host.invites(self.home) == "The link with ALPHA works.\n"
        await self.host("peer set BETA --invoicing monthly")

    async def fills_up(self, charger):
        assert charger.connector().drawn_amps == 32
        await self.clock.jump(3600)
        assert charger.connector().drawn_amps == 0

    async def guest_starts_from_a_phone(self, charger, phone):
        await phone.get((await self.home.json("driver link 'Flat 12'"))["link"])
        await charger.plug_in(car_that_takes(kwh=15), None)
        code = urlencode({"token": json.dumps({"svr": self.alpha.ispcp_url, "id": "CP0"}), "connector": 1})
        scanned = await phone.get(f"{self.alpha.ispcp_url}charger?{code}")
        (at_home,) = [link for link in scanned.links if link.startswith(self.beta.api_url)]
        assert "€0.36 a kWh €0.60 to start" in (await phone.get(at_home)).text
        assert (await phone.post(at_home)).status == 303
        await until(lambda: self.alpha.column("session list", "token"), ["PHONE"])
        await self.fills_up(charger)
        page = await phone.get("/me/")
        assert "CP0, connector 1 Alpha Charging" in page.text
        assert "Other providers' chargers are not told of it." in page.text
        (away,) = [fields["value"] for tag, fields in page.tags if tag == "button" and fields.get("name") == "id"]
        assert (await phone.post("/me/stop-away", id=away)).status == 303
        await until(lambda: self.alpha.column("session list", "state"), ["ended"])
        await charger.unplug()

    async def guest_shows_a_card(self, charger, kwh):
        assert await charger.plug_in(car_that_takes(kwh=kwh), "BETA*CARD") == "Accepted"
        await self.fills_up(charger)
        await charger.unplug()

    async def blocked_card_charges_offline(self, charger):
        await self.home("token block CARD")
        charger.go_offline()
        await until(lambda: not charger.uplink.online.is_set())
        await self.guest_shows_a_card(charger, kwh=3)
        await charger.go_online()
        await until(lambda: self.alpha.column("session list", "state"), ["ended"] * 3)
        await until(self.alpha.billing_caught_up)
        (flagged,) = await self.host.json("session list --flagged")
        await self.host(f"session approve {flagged['id']}")

    async def invoices_are(self, of_host, of_home=None):
        await until(lambda: invoices(self.alpha), of_host)
        await until(lambda: invoices(self.beta), of_home or of_host)

    async def books_agree(self):
        await self.invoices_are(SETTLED)
        for provider, peer in [(self.alpha, "BETA"), (self.beta, "ALPHA")]:
            assert picked(await provider.run("peer balance", id=peer), "receivable", "payable") == [("0.00", "0.00")]
            assert await provider.run("peer reconcile", id=peer) == []
            (paid,) = [each["id"] for each in await provider.run("invoice list") if each["state"] == "paid"]
            payments = (await provider.run("invoice show", id=paid))["payments"]
            assert picked(payments, "amount", "reference") == [("8.76", "transfer 2041")]
        statement = await self.beta.run("statement", month="2027-03")
        assert picked(statement, "driver", "sessions", "kwh", "gross") == STATEMENT
        assert await self.beta.db.fetchval("select count(*) from bills where driver_id is not null") == 2


def car_that_takes(kwh):
    return Car(battery_kwh=100, soc_percent=100 - kwh, follow_seconds=0)


async def invoices(provider):
    return sorted(picked(await provider.run("invoice list"), "number", "amount", "owed", "state"))


@pytest.mark.parametrize("unlucky", ["ALPHA", "BETA"])
async def test_two_providers(alpha, beta, simulated, clock, stack, new_database, tmp_path, unlucky):
    story, backups = Story(alpha, beta, clock), []
    host, home = story.host, story.home
    restored, other = (host, home) if unlucky == "ALPHA" else (home, host)

    async def back_up():
        backups.append(tmp_path / f"{len(backups)}.zip")
        await restored(f"backup {backups[-1]}")

    await story.pair()
    await back_up()
    stack.push_async_callback((phone := Visitor(beta)).http.close)
    async with (charger := simulated(version="2.0.1")).connected():
        await story.guest_starts_from_a_phone(charger, phone)
        await story.guest_shows_a_card(charger, kwh=6)
        await story.blocked_card_charges_offline(charger)
    assert await alpha.column("session list", "energy_wh") == [3000, 6000, 15_000]
    await back_up()

    await host("invoice issue BETA")
    await story.invoices_are(
        [("ALPHA-000001", "10.44", "10.44", "disputed")], [("ALPHA-000001", "10.44", "8.76", "disputed")]
    )
    assert "its token would have been refused" in await host("invoice show 1")
    await back_up()

    await host("invoice credit 1")
    await story.invoices_are([("ALPHA-000001", "10.44", "8.76", "accepted"), SETTLED[1]])
    await home("invoice pay 1 --reference 'transfer 2041'")
    await story.books_agree()
    assert "15.00 kWh €6.00" in (await phone.get("/me/history")).text

    # From amid the dispute, from before the invoice, and from before any guest came.
    peer, books = other.provider.name, tmp_path / "books.json"
    for backup in reversed(backups):
        await restored.provider.stop()
        assert "nothing listens there" in await other(f"peer check {unlucky}", exit_code=1)
        restored.provider.database_url = await new_database("template0")
        assert f"csms peer export {unlucky}" in await restored(f"restore {backup}")
        await restored.provider.start()
        assert "csms peer recover" in await restored(f"peer check {peer}")
        await other(f"peer export {unlucky} --from 2027-03-10 --out {books}")
        assert "nothing was changed" in await restored(f"peer recover {peer} --file {books} --dry-run")
        assert "were entered" in await restored(f"peer recover {peer} --file {books}")
        await story.books_agree()
    assert await restored(f"peer recover {peer} --file {books}") == "Nothing was missing from our books.\n"
    assert await host.json("invoice issue BETA") == []
