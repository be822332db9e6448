"""Three providers roam over a bad network. SEED in the environment picks another run."""

import asyncio
import collections
import itertools
import os
from decimal import ROUND_HALF_UP, Decimal
from random import Random

import aiohttp
import pytest
from aiohttp.test_utils import TestServer

from tests.support.clients.wire import WireCharger
from tests.support.provider import PUBLIC, Refused
from tests.support.servers.bad_network import FAULTS, BadNetwork
from tests.support.waiting import until

SEED, ROUNDS, SESSIONS_A_ROUND = int(os.environ.get("SEED", "1")), 7, 10
# Currency, its smallest unit, a kWh, VAT, and how it invoices.
TERMS = {
    "ALPHA": ("EUR", "0.01", "0.3137", "19", "at-once"),
    "BETA": ("JPY", "1", "31.7", "10", "daily"),
    "GAMMA": ("KWD", "0.001", "0.0413", "5", "monthly"),
}
MESSAGES = {
    "ispcp": {"authorize-req", "bill-req", "payment-req", "payment-res"},
    "ocpi": {"locations", "tariffs", "tokens", "sessions", "cdrs"},
}


def gross(host, wh):
    _, unit, per_kwh, vat, _ = TERMS[host]
    return (wh * Decimal(per_kwh) * (100 + Decimal(vat)) / 100_000).quantize(Decimal(unit), ROUND_HALF_UP)


@pytest.fixture
async def network(new_provider, stack, protocol):
    network = BadNetwork({}, await stack.enter_async_context(aiohttp.ClientSession()), Random(SEED))
    server, providers = await stack.enter_async_context(TestServer(network.app)), network.providers
    urls = {name: str(server.make_url(f"/{name}/")) for name in TERMS}
    for name, (currency, _, per_kwh, vat, _) in TERMS.items():
        providers[name] = await new_provider(name, public_url=urls[name])
        await providers[name].run("provider set", country="DE", party_id=name[:3])
        await providers[name].run("tariff add", name="day", currency=currency, per_kwh=per_kwh, vat=vat)
        await providers[name].yard(2, tariff="day", **PUBLIC)
    network.faulty = False
    for name, other in itertools.permutations(TERMS, 2):
        if protocol == "ispcp":
            keys = {"send_key": f"the-key-from-{name}-to-{other}", "accept_key": f"the-key-from-{other}-to-{name}"}
            await providers[name].run("peer add", id=other, url=f"{urls[other]}ispcp/", **keys)
        elif name < other:
            await providers[name].register(providers[other], url=urls[other])
        terms = {"invoicing": TERMS[name][-1], "allow_offline": name != "BETA", "offline_cap": 10}
        await providers[name].run("peer set", id=other, **terms)
    network.met.clear()
    network.faulty = True
    return network


async def a_day_at(host, random, truth):
    """`truth` has the home, the token and the energy of each of its charging sessions."""
    charger = await WireCharger(host, "CP0", "1.6").connect()
    for _ in range(SESSIONS_A_ROUND):
        home, token, wh = random.choice([*TERMS]), random.choice(["T0", "T1"]), random.randrange(20_000)
        await charger.start(f"{home}*{token}")
        await charger.stop(1000 + wh)
        truth[len(truth) + 1] = home, token, wh
        if random.random() < 0.2:
            key, wh = random.choice([*truth][-15:]), random.choice([0, random.randrange(9000), random.randrange(9000)])
            await (host.run("session correct", id=key, kwh=wh / 1000) if wh else host.run("session void", id=key))
            truth[key] = *truth[key][:2], wh
    await charger.drop()
    for peer in sorted(TERMS.keys() - {host.name}):
        await host.run("invoice issue", peer=peer)
    for invoice in await received(host):
        owed = Decimal(invoice["owed"])
        if (part := (owed / random.choice([1, 2, 1000])).quantize(owed)) and random.random() < 0.5:
            await pay(host, invoice, part)


async def received(provider):
    return [each for each in await provider.run("invoice list", unsettled=True) if each["direction"] == "received"]


async def pay(home, invoice, amount):
    try:
        await home.run("invoice pay", id=invoice["id"], reference="r", amount=str(amount))
    except Refused as refused:  # a credit note has come meanwhile
        assert refused.status in (400, 409)


async def quiet(network):
    async def is_quiet():
        waiting = """select exists (select from outbox) or exists (select from events where coalesce(position, 1e18)
                            > (select min(position) from event_cursors where follower in ('billing', 'roaming')))"""
        return not any([await each.db.fetchval(waiting) for each in network.providers.values()])

    await until(is_quiet, seconds=60)


async def balances(host, home):
    """What the host is owed, and what the home owes it."""
    sides = [(host, home, "receivable"), (home, host, "payable")]
    return [
        sum(Decimal(row[side]) for row in await one.run("peer balance", id=other.name)) for one, other, side in sides
    ]


async def unreported(host, home, protocol):
    """What the home has paid without telling the host. OCPI has no message for it."""
    paid = """select coalesce(sum(amount), 0) from payments
              where direction = 'sent' and peer_id = (select id from peers where provider_id = $1)"""
    return await home.db.fetchval(paid, host.name) if protocol == "ocpi" else 0


@pytest.mark.timeout(300)
@pytest.mark.slow
@pytest.mark.parametrize("protocol", MESSAGES)
async def test_all_books_agree_and_each_charging_session_is_billed_once(network, protocol, clock, stack):
    async def hurry():
        while True:
            await asyncio.sleep(0.2)
            await clock.jump(5)

    stack.callback(asyncio.create_task(hurry()).cancel)
    providers, truth = network.providers, {name: {} for name in TERMS}
    for day in range(ROUNDS):
        days = [a_day_at(each, Random(f"{SEED} {day} {name}"), truth[name]) for name, each in providers.items()]
        await asyncio.gather(*days, network.release(keeping=3))
        await Random(f"{SEED} {day}").choice([*providers.values()]).restart()
    network.faulty = False
    await quiet(network)
    for host, home in itertools.permutations(providers.values(), 2):
        await host.run("invoice issue", peer=home.name)  # for what was billed after the last day's invoices
    await quiet(network)
    await network.release()
    assert {fault for _, fault in network.met} == set(FAULTS)
    assert {name for name, _ in network.met} == MESSAGES[protocol]

    for home in providers.values():
        for invoice in await received(home):
            if invoice["state"] == "disputed":
                disputed = (await home.run("invoice show", id=invoice["id"]))["disputed"]
                assert {each["reason"].partition(":")[0] for each in disputed} == {"held for review"}
                await home.run("invoice accept", id=invoice["id"])
    for host, home in itertools.permutations(providers.values(), 2):
        receivable, payable = await balances(host, home)
        assert receivable - await unreported(host, home, protocol) == payable
        assert await home.run("peer reconcile", id=host.name) == []

    owed = collections.Counter()
    for name, host in providers.items():
        standing = [b for b in await host.run("bill list") if b["session"] and not b["credits"]]
        billed = [(b["session"], Decimal(b["gross"])) for b in standing if not b["credited_by"] and b["energy_wh"]]
        assert sorted(billed) == [(key, gross(name, wh)) for key, (_, _, wh) in truth[name].items() if wh]
        for home, token, wh in truth[name].values():
            owed[home, token, TERMS[name][0]] += gross(name, wh)
        sent = [each["number"] for each in await host.run("invoice list") if each["direction"] == "sent"]
        assert sent[::-1] == [f"{name}-{n + 1:06}" for n in range(len(sent))]
    for (home, token, currency), amount in owed.items():
        account = await providers[home].run("driver show", name=token.replace("T", "Driver "))
        assert [Decimal(each["owes"]) for each in account["balances"] if each["currency"] == currency] == [amount]

    for home in providers.values():
        for invoice in await received(home):
            await home.run("invoice pay", id=invoice["id"], reference="the rest")
    await quiet(network)
    if protocol == "ocpi":  # each host finds all that it is owed in its bank account, and records that
        for host, home in itertools.permutations(providers.values(), 2):
            assert await balances(host, home) == [await unreported(host, home, protocol), 0]
        for host in providers.values():
            for invoice in await host.run("invoice list", unsettled=True):
                await host.run("invoice pay", id=invoice["id"], reference="seen at the bank")
    for host, home in itertools.permutations(providers.values(), 2):
        assert await balances(host, home) == [0, 0]
        assert await host.run("invoice list", unsettled=True) == []
        assert await host.db.fetchval("select count(payment_objection) from invoices") == 0
