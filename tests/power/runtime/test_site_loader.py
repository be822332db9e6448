from csms.power.runtime.site_loader import SiteLoader


async def test_loading_the_chargers_that_changed_gives_what_loading_all_does(alpha, wire, clock):
    async def agrees(*changed):
        site = await loader.load(changed)
        assert site == await SiteLoader(alpha.db, clock, 1).load(None)
        return site

    await alpha.yard(3, limit_amps=40, mode="observe")
    await alpha.run("charger set", id="CP2", shared_cap_amps=20)
    loader = SiteLoader(alpha.db, clock, 1)
    assert len((await agrees()).evses) == 3

    await (await wire()).start("T0", evse=2)
    site = await agrees(1)
    assert [(evse.charger.name, evse.number) for evse in site.evses if evse.session] == [("CP0", 2)]
    await alpha.run("charger set", id="CP1", shared_cap_amps=16)
    assert [circuit.limit_amps[0] for circuit in (await agrees(2)).circuits] == [40, 16, 20]
    await alpha.run("charger remove", id="CP2")
    assert [circuit.limit_amps[0] for circuit in (await agrees(3)).circuits] == [40, 16]

    # A change to the site itself concerns every charger, whichever are named.
    await alpha.run("site set", name="yard", phases=1)
    assert {evse.phases for evse in (await agrees()).evses} == {(1,)}


async def test_a_site_whose_limit_is_removed_is_not_loaded_while_its_controller_stops(alpha, clock):
    await alpha.yard(limit_amps=40)
    await alpha.run("site set", name="yard", limit_amps="", anyway=True)
    assert await SiteLoader(alpha.db, clock, 1).load(None) is None
