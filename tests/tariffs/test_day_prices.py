"""A tariff's prices over a day, and which of its versions and assignments apply."""

import json

import pytest

from tests.support.provider import PASSWORD, upload


async def prices(alpha, name, day, **fields):
    found = (await alpha.run("tariff day", name=name, day=day, **fields))["prices"]
    assert [each["until"] for each in found[:-1]] == [each["since"] for each in found[1:]]
    return [(each["since"][8:16], each["per_kwh_gross"]) for each in found], found[-1]["until"][8:16]


@pytest.mark.parametrize(
    ("day", "expected"),
    [
        ("2031-01-06", ([("05T23:00", "0.25"), ("06T05:00", "0.50"), ("06T21:00", "0.25")], "06T23:00")),
        ("2031-01-04", ([("03T23:00", "0.25")], "04T23:00")),
        ("2031-03-30", ([("29T23:00", "0.25"), ("30T04:00", "0.50"), ("30T20:00", "0.25")], "30T22:00")),
        ("2031-10-26", ([("25T22:00", "0.25"), ("26T05:00", "0.50"), ("26T21:00", "0.25")], "26T23:00")),
    ],
    ids=["monday", "saturday", "23 hours", "25 hours"],
)
async def test_night_prices_follow_the_clock_of_the_tariffs_site(alpha, day, expected):
    terms = {"per_kwh": "0.40", "night_per_kwh": "0.20", "night": ["22-06", "sat"], "start_fee": "1", "min_price": "3"}
    await alpha.run("tariff add", name="night", currency="EUR", vat="25", **terms)
    await alpha.run("site add", name="yard", tariff="night", timezone="Europe/Oslo")
    assert await prices(alpha, "night", day) == expected


async def test_a_missing_hourly_price_is_not_zero_and_a_version_may_begin_in_the_day(alpha):
    await alpha.run("provider set", timezone="UTC")
    await alpha.run("tariff add", name="spot", currency="EUR", per_kwh="0.10", vat="20", hourly=True)
    rows = "".join(f"2031-01-06T{hour:02}:00Z,{price}\n" for hour, price in enumerate(["0.2", "-0.15", "-0.1", "0.2"]))
    await alpha.run("tariff import", name="spot", file=upload(f"start,price\n{rows}"))
    await alpha.run("tariff set", name="spot", per_kwh="0.30", **{"from": "2031-01-06 03:30"})
    found, _ = await prices(alpha, "spot", "2031-01-06")
    assert [amount for _, amount in found] == ["0.36", "-0.06", "0.00", "0.36", "0.60", None]
    assert [at[3:] for at, _ in found] == ["00:00", "01:00", "02:00", "03:00", "03:30", "04:00"]
    assert await alpha.column("tariff versions", "standing", name="spot") == ["later", "current"]


async def test_a_tariff_has_no_price_before_it_begins_and_says_if_more_than_the_time_counts(alpha):
    def element(price, **restrictions):
        return {
            "price_components": [{"type": "ENERGY", "price": price, "step_size": 500}],
            "restrictions": restrictions,
        }

    ocpi = {"currency": "EUR", "elements": [element(0.2, max_kwh=10), element(0.4)]}
    file = upload(json.dumps(ocpi | {"start_date_time": "2031-01-06T12:00:00Z"}), "tariff.json")
    await alpha.run("tariff add", name="steps", file=file)
    assert (await prices(alpha, "steps", "2031-01-06", timezone="UTC"))[0] == [("06T00:00", None), ("06T12:00", "0.20")]
    assert (await alpha.run("tariff day", name="steps", day="2031-01-06"))["first_kwh_only"]
    await alpha.run("site add", name="yard", tariff="steps")
    assert await alpha.column("tariff assignments", "has_prices") == [False]


async def test_each_assignment_says_whether_it_applies_and_what_goes_before_it(alpha, clock):
    async def listed(**fields):
        names = "name", "tariff", "standing", "overridden_by", "overridden"
        return [tuple(each[name] for name in names) for each in await alpha.run("tariff assignments", **fields)]

    await alpha.yard(0, per_kwh="0.30")
    await alpha.run("tariff add", name="cheap", currency="EUR", per_kwh="0.10", vat="20")
    await alpha.run("charger add", id="CP0", site="yard", password=PASSWORD, connectors=2)
    await alpha.run("tariff assign", name="cheap", charger="CP0", connector=1)
    await alpha.run("tariff assign", name="cheap", site="yard", **{"from": "2031-01-01"})
    assert await listed() == [
        ("yard", "cheap", "later", [], False),
        ("yard", "day", "current", ["CP0/1"], False),
        ("CP0/1", "cheap", "current", [], False),
    ]
    await alpha.run("tariff assign", name="cheap", charger="CP0", connector=2)
    assert await listed(tariff="day") == [("yard", "day", "current", ["CP0/1", "CP0/2"], True)]
    await clock.sleep(1)
    await alpha.run("tariff unassign", charger="CP0")
    await alpha.run("tariff assign", name="day", site="yard", **{"from": "2031-01-01"})
    assert [standing for _, _, standing, *_ in await listed(tariff="cheap")] == ["past"] * 3

    for group in ("staff", "nurses"):
        await alpha.run("group add", name=group)
        await alpha.run("tariff assign", name="cheap", group=group)
    await alpha.run("driver add", name="Flat 1", group=["staff", "nurses"])
    assert [each for each in await listed() if each[0] in ("staff", "nurses")] == [
        ("nurses", "cheap", "current", ["staff"], True),
        ("staff", "cheap", "current", [], False),
    ]


async def test_the_tariff_of_a_group_or_a_connector_follows_the_clock_of_the_site_too(alpha):
    await alpha.run("provider set", timezone="UTC")
    await alpha.yard(timezone="Asia/Tokyo")
    await alpha.run("tariff add", name="own", currency="JPY", per_kwh="30")
    assert (await alpha.run("tariff day", name="own"))["timezone"] == "Asia/Tokyo"
    await alpha.run("site add", name="depot", timezone="Europe/Oslo")
    assert (await alpha.run("tariff day", name="own"))["timezone"] == "UTC"
    await alpha.run("tariff assign", name="own", charger="CP0")
    assert (await alpha.run("tariff day", name="own"))["timezone"] == "Asia/Tokyo"
