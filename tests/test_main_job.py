import contextlib
import re

from chargepoint_sim.car import Car
from tests.support.clients.wire import VERSIONS
from tests.support.waiting import until


async def test_a_guest_charges_and_is_billed_and_paid_for(alpha, beta, simulated, clock, version):
    await alpha.pair(beta)
    await alpha.yard(per_kwh="0.30")
    await beta.run("token add", id="GUEST", driver="Visitor")
    charger = simulated(version=version)
    async with charger.connected():
        assert await charger.plug_in(Car(battery_kwh=10, soc_percent=50), await beta.card("GUEST")) == "Accepted"
        await clock.jump(3600)
        await charger.unplug()

    await until(lambda: beta.column("invoice list", "state"), ["accepted"])
    session = await alpha.session()
    assert (session["token"], session["provider"], session["flags"]) == ("GUEST", "BETA", [])
    assert (session["energy_wh"], session["cost"], session["currency"]) == (5000, "1.80", "EUR")
    assert await alpha.run("peer balance", id="BETA") == [{"currency": "EUR", "receivable": "1.80", "payable": "0.00"}]
    assert await beta.run("peer balance", id="ALPHA") == [{"currency": "EUR", "receivable": "0.00", "payable": "1.80"}]

    assert (await beta.run("invoice pay", id=1, reference="transfer 1"))["state"] == "paid"
    await until(lambda: alpha.column("invoice list", "state"), ["paid"])
    settled = [{"currency": "EUR", "receivable": "0.00", "payable": "0.00"}]
    assert await alpha.run("peer balance", id="BETA") == await beta.run("peer balance", id="ALPHA") == settled
    assert (await beta.run("driver show", name="Visitor"))["balances"] == [{"currency": "EUR", "owes": "1.80"}]


async def test_current_is_shared_and_a_guest_ambulance_takes_it_all(alpha, beta, simulated, clock):
    await alpha.pair(beta, trust_priority=True)
    await alpha.yard(3, limit_amps=32, policy="equal")
    await beta.run("token add", id="MEDIC")
    await beta.run("priority grant", token="MEDIC", level=1)
    chargers = [simulated(f"CP{n}", version) for n, version in enumerate(VERSIONS)]

    def drawn():
        amps = [charger.connector().drawn_amps for charger in chargers]
        assert sum(amps) <= 32
        return amps

    async with contextlib.AsyncExitStack() as stack:
        for charger in chargers:
            await stack.enter_async_context(charger.connected())
        await until(lambda: all(charger.hardware.profiles.held for charger in chargers))
        await chargers[0].plug_in(Car(follow_seconds=5), "T0")
        await until(drawn, [32, 0, 0])
        await chargers[1].plug_in(Car(follow_seconds=0), "T1")
        await until(drawn, [16, 16, 0])
        await chargers[2].plug_in(Car(follow_seconds=0), await beta.card("MEDIC"))
        await until(drawn, [0, 0, 32])
        (site,) = await alpha.run("status")
        assert [re.sub(r"\d\d:\d\d", "TIME", car["reason"]) for car in site["cars"]] == [
            *["paused at TIME for a level 1 vehicle on CP2"] * 2,
            "the charger's rating",
        ]
        await chargers[2].unplug()
        await until(drawn, [16, 16, 0])


async def test_remote_start_and_stop(alpha, simulated, version):
    await alpha.yard()
    await alpha.run("token add", id=(long_token := "L" * 60), driver="Long")
    charger = simulated(version=version)
    async with charger.connected():
        await charger.plug_in(Car(), None)
        await alpha.run("session start", charger="CP0", token=long_token)
        await until(lambda: alpha.column("session list", "driver"), ["Long"])
        assert len((await until(lambda: charger.connector().transaction)).token) == 16
        await until(lambda: charger.connector().transaction.id)
        await alpha.run("session stop", id=1)
        await until(lambda: alpha.column("session list", "state"), ["ended"])
    assert (await alpha.session())["flags"] == []
