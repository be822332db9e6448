"""Salah and Kama's Inter-Service Provider Charging Protocol, tried between two real servers."""

import asyncio
import math
import time
from statistics import median
from typing import Any

from benchmarks.markdown import paragraph, table, verdict
from benchmarks.pair import Pair, pair, seconds_until
from chargepoint_sim.car import Car
from csms.demo.providers import Provider

TOKEN_LENGTHS = {"1.6": 20, "2.0.1": 36, "2.1": 255}  # by the official schemas
TRIES, GUEST_WH = 21, 10

Row = tuple[str, str, str]


def section() -> str:
    return "\n\n".join(
        [
            "## Roaming: Salah and Kama (2017)",
            paragraph(f"""The paper proposes a protocol, and has no implementation or measurement. It names four
            messages and shows one; [ISPCP](../reference/ispcp.md) has what we filled in.
            Its flows are tried here between two real
            servers on loopback, with simulated chargers. The time to authorize is the median of {TRIES}, at the
            charger. Whether roaming eases range anxiety, as the paper expects, is not something that we can
            measure."""),
            table(("Claim", "Measured", "Verdict"), asyncio.run(_rows())),
        ]
    )


async def _rows() -> list[Row]:
    async with pair(*TOKEN_LENGTHS) as both:
        await both.home.ask("POST /tokens", id="GUEST", driver="Guest")
        await both.host.ask("POST /tokens", id="OWN")
        card = await both.card("GUEST")
        fits = [version for version, most in TOKEN_LENGTHS.items() if len(card) <= most]
        money = await _money(both, card)
        return [
            await _cards(both, card),
            await _phone(both),
            money,
            (
                "OCPP needs only a new type of id, `Service`",
                f"The card has {len(card)} characters, which fits the schema of {', '.join(fits)} alone. "
                "Older chargers must also send a longer id than their version allows",
                verdict(len(fits) == len(TOKEN_LENGTHS)),
            ),
        ]


async def _cards(both: Pair, card: str) -> Row:
    async def milliseconds(token: str) -> float:
        began = time.perf_counter()
        await both.chargers[-1].uplink.ask(lambda link: link.authorize(token))
        return (time.perf_counter() - began) * 1000

    guest, own = [median([await milliseconds(token) for _ in range(TRIES)]) for token in (card, "OWN")]
    started = 0
    for charger in both.chargers:
        started += await charger.plug_in(Car(), card) == "Accepted"
        await charger.unplug()
    return (
        "One subscription lets a driver charge on another network, with no hub between them",
        f"A guest's card starts {started} of {len(both.chargers)} chargers, one of each OCPP version. "
        f"Authorizing takes {guest:.0f} ms, against {own:.0f} ms for the host's own card",
        verdict(started == len(both.chargers)),
    )


async def _phone(both: Pair) -> Row:
    charger = both.chargers[0]
    await charger.plug_in(Car(), None)
    await both.home.ask("POST /roam/start", code=f"{both.host.name}*{charger.id}", token="GUEST", connector=1)
    seconds = await seconds_until(lambda: charger.connector().transaction)
    await charger.unplug()
    return (
        "A phone can start a peer's charger from its barcode, through the driver's home",
        "Home's request starts a 1.6 charger, with no card" if seconds < math.inf else "It did not start",
        verdict(seconds < math.inf),
    )


async def _money(both: Pair, card: str) -> Row:
    async def invoices(provider: Provider, state: str) -> list[Any]:
        return [invoice for invoice in await provider.ask("GET /invoices") if invoice["state"] == state]

    charger = both.chargers[-1]
    await charger.plug_in(Car(), card)
    await seconds_until(lambda: charger.connector().drawn_amps and charger.connector().metered_wh >= GUEST_WH)
    await charger.unplug()
    await seconds_until(lambda: invoices(both.home, "accepted"))
    (received,) = await invoices(both.home, "accepted")
    (bill,) = (await both.home.ask(f"GET /invoices/{received['id']}"))["bills"]
    await both.home.ask(f"POST /invoices/{received['id']}/pay", reference="benchmark")
    is_paid = await seconds_until(lambda: invoices(both.host, "paid")) < math.inf
    metered_wh = charger.connector().metered_wh
    return (
        "The same protocol carries the bill and the payment",
        f"Home is billed for {bill['energy_wh']} Wh of {metered_wh} Wh metered, and the host "
        f"{'learns' if is_paid else 'does not learn'} of its payment",
        verdict(is_paid and bill["energy_wh"] == metered_wh),
    )
