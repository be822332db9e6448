import json

import pytest

from tests.support.provider import Refused, upload
from tests.support.tariffs import ocpi


async def test_a_change_never_reprices_the_past(alpha, wire, clock):
    await alpha.yard(per_kwh="0.30")
    charger = await wire()
    await charger.start("T0")
    changed = await alpha.run("tariff set", name="day", per_kwh="0,5")
    assert (changed["per_kwh"], changed["vat"], changed["per_kwh_gross"]) == ("0.50", "20", "0.60")
    await charger.stop(2000)
    await charger.charge("T0", 1000)  # it began an hour ago
    await charger.start("T0", at=clock.stamp())
    await charger.stop(2000)
    await alpha.run("site set", name="yard", tariff="")
    await charger.start("T0", at=clock.stamp())
    assert await alpha.column("session list", "cost") == [None, "0.60", "0.36", "0.36"]


async def test_a_sites_first_tariff_covers_charging_that_had_begun(alpha, wire):
    await alpha.yard()
    charger = await wire()
    await charger.start("T0")
    await alpha.run("tariff add", name="day", file=upload("\ufeff" + json.dumps(ocpi(0.25, 10))))
    await alpha.run("site set", name="yard", tariff="day")
    await charger.stop(5000)
    assert (await alpha.session())["cost"] == "1.10"


async def test_a_tariff_that_cannot_be_priced_is_refused_by_name(alpha):
    for content, cause in [
        (json.dumps(ocpi(2, type="CARBON")), "price_components.0.type"),
        (json.dumps(ocpi(2) | {"tax_included": "YES"}), "tax_included cannot be priced"),
        (json.dumps(ocpi(-1)), "price_components.0.price"),
        ("{", "not valid JSON"),
    ]:
        with pytest.raises(Refused, match=cause):
            await alpha.run("tariff add", name="day", file=upload(content))
    assert await alpha.run("tariff list") == []


async def test_which_tariff_applies(alpha, wire, gamma, clock):
    await alpha.yard(2, per_kwh="1")
    await alpha.run("driver set", name="Driver 1", group=["staff"])
    for per_kwh, whose in [(2, {"charger": "CP1"}), (3, {"group": "staff"}), (4, {"peer": "GAMMA"})]:
        await alpha.run("tariff add", name=f"t{per_kwh}", currency="NOK", per_kwh=per_kwh, vat=0)
        await alpha.run("tariff assign", name=f"t{per_kwh}", **whose)
    await alpha.run("tariff set", name="t2", per_kwh=5, **{"from": clock.stamp(minutes_ago=-60)})
    plain, special = await wire("CP0"), await wire("CP1")
    for charger, token in [(plain, "T0"), (special, "T0"), (special, "T1"), (special, gamma.card())]:
        await charger.charge(token, 1000)
    await alpha.run("tariff unassign", group="staff")
    await clock.jump(3 * 3600)
    await special.charge("T1", 1000)
    assert (await alpha.column("session list", "cost"))[::-1] == ["1.20", "2.00", "3.00", "4.00", "5.00"]
    assert await alpha.column("tariff versions", "per_kwh", name="t2") == ["5.00", "2.00"]
    assert await alpha.column("tariff assignments", "tariff") == ["day", "t4", None, "t3", "t2"]
