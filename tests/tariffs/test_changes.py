import json

import pytest

from csms.common.errors import Invalid
from csms.tariffs.simple_tariffs import tariff_from
from tests.support.provider import Refused, upload


@pytest.mark.parametrize(
    ("flags", "field", "cause"),
    [
        ({"per_kwh": "30"}, "per_kwh", "30 EUR for a kWh is over the limit of 3; give the price in EUR, not in cents"),
        ({"per_kwh": "250", "currency": "NOK"}, "per_kwh", "over the limit of 36"),
        ({"per_kwh": "0.0003"}, "per_kwh", "not of a Wh"),
        ({"night_per_kwh": "106.75"}, "night_per_kwh", "or for a MWh"),
        ({"idle_per_hour": "200"}, "idle_per_hour", "for an hour"),
        ({"start_fee": "150"}, "start_fee", "not in cents"),
        ({"priority_per_kwh": ["6.1=10"]}, "priority_per_kwh", "over the limit"),
        ({"vat": "0.19"}, "vat", "in percent"),
        ({"vat": "119"}, "vat", "100"),
        ({"currency": "EUE"}, "currency", "EUE is not a currency"),
        ({"currency": "DEM"}, "currency", "DEM is not a currency"),
    ],
)
def test_what_cannot_be_meant_is_refused(flags, field, cause):
    with pytest.raises(Invalid, match=cause) as refused:
        tariff_from({"currency": "EUR", "per_kwh": "0.30"} | flags, {})
    assert refused.value.field == field


@pytest.mark.parametrize(("currency", "dear"), [("EUR", "0.99"), ("NOK", "9"), ("HUF", "350"), ("IDR", "3500")])
def test_a_dear_price_is_taken(currency, dear):
    assert str(tariff_from({"currency": currency, "per_kwh": dear}, {}).energy.price) == dear


async def test_a_change_holds_in_later_versions_and_says_where_it_ends(alpha, clock):
    async def change(since=None, **flags):
        return await alpha.run("tariff set", name="day", **flags, **({"from": since} if since else {}))

    async def in_force():
        terms = (await alpha.run("tariff show", name="day"))["terms"]
        return terms["per_kwh"], terms.get("start_fee"), terms.get("idle_per_hour")

    await alpha.run("provider set", timezone="UTC")
    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.30", vat="0")
    await change("2026-04-01", per_kwh="0.40")
    changed = await change(per_kwh="0.35", start_fee="1")
    assert changed["notes"] == ["From 2026-04-01 00:00: 0.40 EUR a kWh; 1.00 EUR to start."]
    await change("2026-03-01", idle_per_hour="2")
    assert await in_force() == (0.35, 1, 2)
    await change("2026-03-01", per_kwh="0.31")
    assert await in_force() == (0.31, 1, 2)
    await clock.go_to("2026-04-02T00:00")
    assert await in_force() == (0.40, 1, 2)

    in_cents = {
        "currency": "EUR",
        "elements": [{"price_components": [{"type": "ENERGY", "price": 30, "step_size": 1}]}],
    }
    with pytest.raises(Refused, match=r"t\.json: 30 EUR for a kWh is over the limit"):
        await change(file=upload(json.dumps(in_cents), "t.json"))


async def test_a_sites_prices_are_closed_to_whoever_may_not_change_tariffs(alpha):
    await alpha.yard(per_kwh="0.30")
    await alpha.run("tariff add", name="cheap", currency="EUR", per_kwh="0.10", vat="20")
    await alpha.run("tariff assign", name="cheap", site="yard", **{"from": "2026-04-01"})
    for role, site in (("operator", None), ("operator", ["yard"]), ("admin", ["yard"])):
        key = (await alpha.run("key add", name=f"{role} {site}", role=role, site=site))["key"]
        for command, fields in [
            ("site set", {"name": "yard", "tariff": "cheap"}),
            ("site set", {"name": "yard", "tariff": ""}),
            ("site set", {"name": "yard", "timezone": "Asia/Tokyo"}),
            ("charger set", {"id": "CP0", "free": True}),
        ]:
            with pytest.raises(Refused, match="changes what drivers pay"):
                await alpha.run(command, api_key=key, **fields)
        site = await alpha.run("site set", api_key=key, name="yard", tariff="day", limit_amps=32)
        assert (site["tariff"], site["next_tariff"]) == ("day", "cheap")
