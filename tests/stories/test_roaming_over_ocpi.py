"""ALPHA and BETA register over OCPI. Two of BETA's drivers charge at ALPHA's, and every invoice is paid."""

import re
from decimal import Decimal

import pytest

from chargepoint_sim.car import Car
from tests.support.clients.terminal import Terminal
from tests.support.clients.visitor import Visitor
from tests.support.money import picked
from tests.support.provider import PASSWORD
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until

pytestmark = pytest.mark.slow

CARD = "04A1B2C3"


@pytest.fixture
def clock():
    return LoopClock("2027-03-31T08:00")


async def test_from_registration_to_paid_invoices(alpha, beta, simulated, clock, stack):
    host, home = Terminal(alpha), Terminal(beta)
    await host("provider set --country DE --party-id ALP --legal-name 'Alpha Charging' --address 'Road 1'")
    await home("provider set --country NL --party-id BET --legal-name 'Beta Housing' --address 'Road 2'")
    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.30", start_fee="0.50", vat="20")
    await alpha.run("site add", name="yard", tariff="day")
    await alpha.run("charger add", id="CP0", site="yard", password=PASSWORD)
    await host("site set yard --public --address 'Quay 1' --city Kiel --latitude 54.3 --longitude 10.1")
    await beta.run("token add", id="04FFEEDD", driver="Flat 12")
    await beta.run("token add", id=CARD, driver="Flat 7")

    invitation = await host.json(f"peer invite BETA --protocol ocpi --url {beta.api_url}")
    await home(f"peer register ALPHA --versions-url {invitation['versions_url']} --token {invitation['token']}")
    await alpha.run("peer set", id="BETA", invoicing="monthly")
    assert (await alpha.run("peer check", id="BETA"))["works"]

    stack.push_async_callback((phone := Visitor(beta)).http.close)
    await phone.get((await beta.run("driver link", name="Flat 12"))["link"])
    await phone.get("/me/")

    async def sees(path, text):
        return text in (await phone.get(path)).text

    async def found_in(town):
        return [link for link in (await phone.post("/me/nearby", town=town)).links if "code=" in link]

    async with (charger := simulated(version="2.0.1")).connected():
        (page,) = await until(lambda: found_in("Kiel"))
        await until(lambda: sees(page, "€0.36 a kWh €0.60 to start"))
        await charger.plug_in(Car(battery_kwh=100, soc_percent=85, follow_seconds=0), None)
        assert (await phone.post(page)).status == 303
        await until(lambda: sees("/me/", "charging Energy"))
        await until(lambda: charger.connector().drawn_amps, 32)
        await clock.jump(3600)
        (away,) = re.findall(r'id="away-(\d+)"', (await phone.get("/me/")).html)
        assert (await phone.post("/me/stop-reported", id=away)).status == 303
        await until(lambda: alpha.column("session list", "state"), ["ended"])
        await charger.unplug()

        assert await charger.plug_in(Car(battery_kwh=100, soc_percent=94, follow_seconds=0), CARD) == "Accepted"
        await until(lambda: charger.connector().drawn_amps, 32)
        await clock.jump(3600)
        await charger.unplug()

    async def balance(provider, peer, side):
        return sum(Decimal(each) for each in await provider.column("peer balance", side, id=peer))

    # At 0.50 to start and 0.30 a kWh, with 20 % VAT: 15 kWh from the phone 6.00, and 6 kWh by card 2.76.
    await until(lambda: balance(beta, "ALPHA", "payable"), Decimal("8.76"))
    assert await sees("/me/history", "15.00 kWh €6.00")
    assert await beta.run("peer reconcile", id="ALPHA") == []

    await clock.jump(86400)
    for provider, peer, side in [(beta, "ALPHA", "payable"), (alpha, "BETA", "receivable")]:
        (invoice,) = await until(lambda provider=provider: provider.run("invoice list"))
        assert invoice["amount"] == "8.76"
        assert (await provider.run("invoice pay", id=invoice["id"], reference="transfer 2041"))["state"] == "paid"
        assert await balance(provider, peer, side) == 0

    await beta.run("month close", month="2027-03")
    for driver, amount in [("Flat 12", "6.00"), ("Flat 7", "2.76")]:
        await beta.run("driver pay", name=driver, amount=amount)
    invoices = picked(await beta.run("invoice to-drivers"), "driver", "amount", "state")
    assert sorted(invoices) == [("Flat 12", "6.00", "paid"), ("Flat 7", "2.76", "paid")]
    for provider, peer in [(alpha, "BETA"), (beta, "ALPHA")]:
        assert await provider.run("peer messages", id=peer, failed=True) == []
        assert await provider.db.fetchval("select count(*) from peer_replies") == 0  # ISPCP carried nothing
