from tests.support.waiting import until


async def test_a_live_site_learns_who_leaves_soon(alpha, wire, clock):
    await alpha.yard(2)
    overnight, errand = await wire("CP0"), await wire("CP1")
    for charger, token, hours in ((overnight, "T0", 20), (errand, "T1", 2)):
        for days in (3, 2, 1):
            await charger.start(token, wh=9000 * (3 - days), at=clock.stamp(days * 1440))
            await charger.stop(9000 * (4 - days), at=clock.stamp(days * 1440 - hours * 60))
        await charger.start(token, wh=27_000, at=clock.stamp())
    await alpha.run("site set", name="yard", limit_amps=40, policy="forecast")
    await until(lambda: (overnight.limit, errand.limit), (8, 32))
