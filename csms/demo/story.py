"""The demo's steps: cars share a circuit, a guest and an ambulance arrive, and the guest's invoice is paid."""

import json
from decimal import Decimal
from typing import Any

from chargepoint_sim.car import Car
from chargepoint_sim.charger import Charger
from chargepoint_sim.identity import Identity
from csms.common.errors import Failure
from csms.demo.narrator import Narrator
from csms.demo.providers import Provider

LIMIT_AMPS = 32

_VERSIONS = {"flat 1": "1.6", "flat 2": "2.0.1", "guest": "2.1", "ambulance": "1.6"}
_FOLLOW_SECONDS = 1
_METER_SECONDS = 0.5
_GUEST_WANTS_WH = 20  # ten seconds' worth, and just enough to cost a cent


async def set_up(host: Provider, home: Provider) -> dict[str, Charger]:
    """Set up both providers as their operators would. Return a simulated charger for each car, by the car's name."""
    invited = await host.ask("POST /peer-invitations", id=home.name, url=home.addresses.ispcp_url)
    await home.ask("POST /peer-joinings", invitation=invited["invitation"])
    await host.ask("POST /tariffs", name="day", currency="EUR", per_kwh="0.50", vat="20")
    await host.ask("POST /sites", name="yard", limit_amps=LIMIT_AMPS, tariff="day", meter_seconds=0)
    for token, driver in [("FLAT1", "Flat 1"), ("FLAT2", "Flat 2"), ("AMBULANCE", "Ambulance service")]:
        await host.ask("POST /tokens", id=token, driver=driver)
    await host.ask("POST /grants", token="AMBULANCE", level="1")
    await home.ask("POST /tokens", id="GUEST", driver="Guest")
    chargers = {}
    for number, (name, version) in enumerate(_VERSIONS.items(), start=1):
        added = await host.ask("POST /chargers", id=f"CP{number}", site="yard")
        chargers[name] = Charger(added["url"], Identity(added["password"]), version, meter_seconds=_METER_SECONDS)
    return chargers


async def run(host: Provider, home: Provider, chargers: dict[str, Charger], narrator: Narrator) -> dict[str, Any]:
    """Take each step and check that it happens. Return the paid invoice."""
    listed = ", ".join(f"{charger['id']} ({charger['protocol']})" for charger in await host.ask("GET /chargers"))
    narrator.say(f"{host.name} has a {LIMIT_AMPS} A circuit with {listed}.")

    async def arrive(car: str, token: str) -> None:
        if (status := await chargers[car].plug_in(Car(follow_seconds=_FOLLOW_SECONDS), token)) != "Accepted":
            raise Failure("demo-token-refused", car=car, status=status)

    async def have_default_profiles() -> bool:
        return all(charger.hardware.profiles.held for charger in chargers.values())

    await narrator.until("every charger taking its default of 0 A", have_default_profiles)
    narrator.step("Two residents plug in, and share the circuit.")
    narrator.heading()
    await arrive("flat 1", "FLAT1")
    await arrive("flat 2", "FLAT2")
    await narrator.until_drawn("sharing between two", lambda amps: _is_shared(amps, 2))

    card = json.dumps(await home.ask("GET /tokens/GUEST/card"), separators=(",", ":"))
    narrator.step(f"A guest shows a Service token, and {home.name} vouches for it. The others are lowered first.")
    narrator.say(f"   {card}")
    await arrive("guest", card)
    await narrator.until_drawn("sharing with the guest", lambda amps: _is_shared(amps, 3))

    narrator.step("An ambulance arrives, with priority level 1. The others give way.")
    await arrive("ambulance", "AMBULANCE")
    await narrator.until_drawn("serving the ambulance", lambda amps: amps == [0, 0, 0, LIMIT_AMPS])

    narrator.step("The ambulance leaves, and the others resume.")
    await chargers["ambulance"].unplug()
    await narrator.until_drawn("resuming", lambda amps: _is_shared(amps, 3))
    narrator.say(f"   The guest stays until it has {_GUEST_WANTS_WH} Wh.")

    async def guest_is_done() -> bool:
        (site,) = await host.ask("GET /status")
        return any(car["provider"] and car["energy_wh"] >= _GUEST_WANTS_WH for car in site["cars"])

    await narrator.until("the guest's charging", guest_is_done)

    narrator.step(f"The guest leaves. {host.name} bills {home.name}, which fetches the bill and checks it.")
    await chargers["guest"].unplug()
    await narrator.until_drawn("handing on the guest's share", lambda amps: _is_shared(amps, 2))
    return await _settle_invoice(host, home, chargers["guest"].connector().metered_wh, narrator)


async def _settle_invoice(host: Provider, home: Provider, metered_wh: int, narrator: Narrator) -> dict[str, Any]:
    """Wait for the guest's invoice, check it against the meter, pay it, and compare both providers' balances."""

    async def invoice_at(provider: Provider, state: str) -> dict[str, Any] | None:
        return next((invoice for invoice in await provider.ask("GET /invoices") if invoice["state"] == state), None)

    async def compare_balances(expected: Decimal) -> None:
        (ours,) = await host.ask(f"GET /peers/{home.name}/balance")
        (theirs,) = await home.ask(f"GET /peers/{host.name}/balance")
        owed, owing = f"{ours['receivable']} {ours['currency']}", f"{theirs['payable']} {theirs['currency']}"
        narrator.say(f"   {host.name} is owed {owed}; {home.name} owes {owing}.")
        if not Decimal(ours["receivable"]) == Decimal(theirs["payable"]) == expected:
            raise Failure("demo-balances-differ")

    received = await narrator.until("accepting the invoice", lambda: invoice_at(home, "accepted"))
    (bill,) = (await home.ask(f"GET /invoices/{received['id']}"))["bills"]
    (tariff,) = await host.ask("GET /tariffs")
    narrator.say(
        f"   Invoice {received['number']}: {bill['energy_wh']} Wh at {tariff['per_kwh_gross']} a kWh with VAT is "
        f"{received['amount']} {received['currency']}; {received['state']}."
    )
    if bill["energy_wh"] != metered_wh:
        raise Failure("demo-energy-differs", wh=metered_wh)
    await compare_balances(Decimal(received["amount"]))

    narrator.step(f"{home.name} pays, and tells {host.name}.")
    await home.ask(f"POST /invoices/{received['id']}/pay", reference="demo transfer")
    paid = await narrator.until("the payment reaching the host", lambda: invoice_at(host, "paid"))
    narrator.say(f"   Invoice {paid['number']}: {paid['state']}.")
    await compare_balances(Decimal(0))
    return paid


def _is_shared(amps: list[float], cars: int) -> bool:
    """Return whether the first `cars` cars use the whole circuit, in about equal parts."""
    return sum(amps) == LIMIT_AMPS and all(abs(each - LIMIT_AMPS / cars) <= 2 for each in amps[:cars])
