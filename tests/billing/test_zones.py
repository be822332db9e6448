"""There is one default time zone, the provider's."""

from tests.support.money import charge, picked
from tests.support.waiting import until


async def test_a_site_keeps_the_providers_zone_unless_it_was_given_its_own(alpha, wire):
    await alpha.run("tariff add", name="night", currency="EUR", per_kwh="0.30", night_per_kwh="0.10", vat="0")
    await alpha.yard(tariff="night")
    await alpha.run("site add", name="west", timezone="Europe/Lisbon")
    provider = await alpha.run("provider set", timezone="Europe/Oslo")
    await alpha.run("site add", name="new")
    assert provider["sites_in_other_zones"] == ["west"]
    assert await alpha.column("site list", "timezone") == ["Europe/Oslo", "Europe/Lisbon", "Europe/Oslo"]
    await charge(await wire(), "T0", 10_000, "2026-03-09T21:00:00Z", "2026-03-09T22:00:00Z")
    assert await alpha.column("bill list", "gross") == ["1.00"]
    assert (await alpha.run("token add", valid_until="2026-07-31"))["valid_until"] == "2026-07-31T22:00:00Z"
    assert (await alpha.run("site set", name="west", timezone=""))["timezone"] == "Europe/Oslo"


async def test_a_site_of_an_earlier_release_in_another_zone_is_an_alert_until_somebody_decides(alpha, clock):
    async def alerts():
        return picked(await alpha.run("alert list"), "condition", "subject")

    await alpha.run("site add", name="old", timezone="America/Lima")
    assert (await alpha.run("provider show"))["timezone"] == "America/Lima"
    await alpha.db.execute("update sites set has_own_zone = null")
    await alpha.run("provider set", timezone="Europe/Oslo")
    for _ in range(2):
        await clock.jump(200)
    await until(alerts, [("time-zone-in-doubt", "site old")])
    await alpha.run("site set", name="old", timezone="America/Lima")
    await until(alerts, [], seconds=120)
