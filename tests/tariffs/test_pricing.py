import json
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csms.common.errors import Invalid
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.calculation import Unpriced, price, totals
from csms.tariffs.pricing.rounding import rounded_cost
from csms.tariffs.pricing.usage import HOUR, KWH, ChargingPeriod, PriceInterval, Usage, micros
from csms.tariffs.simple_tariffs import SimpleTariff, tariff_from
from csms.tariffs.wording import price_list
from tests.support.tariffs import ocpi

OSLO = ZoneInfo("Europe/Oslo")


def flags(**terms):
    return tariff_from(SimpleTariff(**{"currency": "EUR", "per_kwh": "0"} | terms), {})


def usage(start, *periods, zone=OSLO, **more):
    """Each period is an activity, its hours and maybe its kWh."""
    made = [
        ChargingPeriod(kind, int(Fraction(str(h)) * HOUR), Fraction(str(sum(kwh))) * KWH) for kind, h, *kwh in periods
    ]
    return Usage(micros(datetime.fromisoformat(start).replace(tzinfo=zone)), zone, made, **more)


def net(tariff, used):
    return str(rounded_cost(price(tariff, used), tariff.currency).net)


@pytest.mark.parametrize(
    ("tariff", "kwh", "net", "gross"),
    [
        (ocpi(0.30, 20), 5, "1.50", "1.80"),
        (ocpi(0.25), 0.02, "0.01", "0.01"),
        (ocpi(0.25, 10, step_size=500), 0.1152, "0.13", "0.14"),
        (ocpi(31, 10, "JPY"), 1.5, "47", "51"),
        (ocpi(0.0305, None, "KWD"), 1, "0.031", "0.031"),
        (ocpi(0.30, 20), 0, "0.00", "0.00"),
    ],
)
def test_rounding(tariff, kwh, net, gross):
    cost = rounded_cost(
        price(Tariff.model_validate(tariff), usage("2026-06-01", ("charging", 1, kwh))), tariff["currency"]
    )
    assert (str(cost.net), str(cost.gross)) == (net, gross)


@pytest.mark.parametrize(
    ("start", "hours", "night", "night_hours"),
    [
        ("2026-06-01T20:00", 12, "22-06", 8),
        ("2026-03-28T20:00", 12, "22-06", 7),
        ("2026-10-24T20:00", 12, "22-06", 9),
        ("2026-03-29T00:00", 6, "00:00-02:30", 2),  # 02:30 never comes
        ("2026-10-25T00:00", 6, "00:00-02:30", 3),  # 02:00 to 02:30 comes twice
        ("2026-06-05T12:00", 72, "sat,sun", 48),
        ("2026-06-04T12:00", 72, "fri 22-06", 8),
    ],
)
def test_the_night_is_in_site_time(start, hours, night, night_hours):
    tariff = flags(night_per_kwh="1", night=[night])
    assert net(tariff, usage(start, ("charging", hours, hours))) == f"{night_hours}.00"


@pytest.mark.parametrize(
    ("periods", "cost"),
    [
        ([("charging", 2, 10), ("parking", 0.5)], "2.00"),
        ([("charging", 2, 10), ("parking", 1.5)], "12.00"),
        ([("paused", 5), ("charging", 2, 10), ("paused", 5), ("parking", 0.5)], "2.00"),
        ([("charging", 2, 10), ("parking", 0.25), ("paused", 5), ("parking", 0.5)], "4.50"),
        ([("charging", 1, 5), ("parking", 0.5), ("charging", 1, 5), ("parking", 0.5)], "2.00"),
    ],
)
def test_idling_has_its_grace_and_our_pauses_are_free(periods, cost):
    tariff = flags(per_hour="1", idle_per_hour="10", idle_after_minutes=30)
    assert net(tariff, usage("2026-06-01", *periods)) == cost


def test_a_pause_does_not_carry_a_car_into_a_dearer_stretch():
    late = {"price_components": [{"type": "TIME", "price": 5, "step_size": 1}], "restrictions": {"min_duration": 7200}}
    tariff = Tariff.model_validate({"currency": "EUR", "elements": [late]})
    assert net(tariff, usage("2026-06-01", ("paused", 4), ("charging", 3, 9))) == "5.00"


@pytest.mark.parametrize(("level", "cost"), [(None, "0.00"), ("1", "0.00"), ("6.1", "2.00"), ("6.5", "0.50")])
def test_only_paid_priority_has_a_surcharge(level, cost):
    tariff = flags(priority_per_kwh=["0.05", "6.1=0,20"])
    assert net(tariff, usage("2026-06-01", ("charging", 1, 10), priority=level)) == cost


def test_hourly_prices_may_be_negative_but_a_bill_is_not():
    start, tariff = usage("2026-06-01").start, flags(hourly=True, per_kwh="0.10", vat="25")
    hourly = [
        PriceInterval(start + n * HOUR, start + (n + 1) * HOUR, Decimal(p)) for n, p in enumerate(["0.5", "-0.3"])
    ]
    assert net(tariff, usage("2026-06-01T00:30", ("charging", 1, 10), ("parking", 9), hourly=hourly)) == "2.00"
    assert totals(price(tariff, usage("2026-06-01T01:00", ("charging", 1, 10), hourly=hourly))) == (0, 0)
    with pytest.raises(Unpriced, match="2026-06-01 02:00"):
        price(tariff, usage("2026-06-01T01:30", ("charging", 1, 10), hourly=hourly))


PRICES = st.decimals(0, 100, places=4)
COMPONENTS = st.fixed_dictionaries(
    {
        "type": st.sampled_from(["ENERGY", "FLAT", "TIME", "PARKING_TIME"]),
        "price": PRICES,
        "vat": st.sampled_from([None, 0, 7.7, 25]),
        "step_size": st.sampled_from([0, 1, 300]),
    }
)
RULES = st.sampled_from([None, {"start_time": "22:00", "end_time": "02:30"}, {"max_kwh": 7}, {"min_duration": 4000}])
TARIFFS = st.fixed_dictionaries(
    {
        "currency": st.sampled_from(["JPY", "EUR", "KWD"]),
        "elements": st.lists(
            st.fixed_dictionaries(
                {"price_components": st.lists(COMPONENTS, min_size=1, max_size=2), "restrictions": RULES}
            ),
            min_size=1,
            max_size=3,
        ),
    },
    optional={"min_price": st.just({"excl_vat": 20}), "max_price": st.just({"excl_vat": 90})},
)
PERIODS = st.lists(st.tuples(st.just("charging"), st.integers(1, 9), st.integers(0, 40)), min_size=1, max_size=3)


@given(TARIFFS, PERIODS)
def test_lines_add_up_to_the_exact_amount_rounded_once_however_often_the_meter_is_read(fields, periods):
    tariff = Tariff.model_validate(json.loads(json.dumps(Tariff.model_validate(fields).as_json())))
    charges = price(tariff, usage("2026-10-24T21:00", *periods, ("parking", 1)))
    halves = [(kind, hours / 2, kwh / 2) for kind, hours, kwh in periods for _ in range(2)]
    assert totals(charges) == totals(price(tariff, usage("2026-10-24T21:00", *halves, ("parking", 1))))
    cost, places = rounded_cost(charges, tariff.currency), {"JPY": 0, "EUR": 2, "KWD": 3}[tariff.currency]
    for amount, exact in zip((cost.net, cost.gross), totals(charges), strict=True):
        assert abs(Fraction(amount) - exact) <= Fraction(1, 2 * 10**places)
        assert amount.as_tuple().exponent == -places
    assert 0 <= cost.net <= cost.gross
    assert (20 if tariff.min_price else 0) <= cost.net <= (90 if tariff.max_price else cost.net)
    assert (sum(line.amount_excl_vat for line in cost.lines), sum(line.amount for line in cost.lines)) == cost[1:3]
    assert all(line.amount == line.amount_excl_vat for line in cost.lines if not line.vat_percent)


def test_a_tariff_in_words():
    tariff = flags(
        per_kwh="0.30", vat="20 %", night_per_kwh="0.2", start_fee="1", idle_per_hour="2", idle_after_minutes=45
    )
    assert str(price_list(tariff)).split("; ") == [
        "0.24 EUR a kWh 22:00-06:00",
        "0.36 EUR a kWh otherwise",
        "1.20 EUR to start",
        "2.40 EUR an hour idle after 45 min",
    ]


def test_every_kind_of_condition_and_limit_in_words():
    rule = {"day_of_week": ["SATURDAY", "SUNDAY"], "start_time": "18:00", "start_date": "2026-06-01"}
    rule |= {"end_date": "2026-09-01", "min_kwh": 5.5, "max_power": 11, "min_duration": 1800}
    time = {"price_components": [{"type": "TIME", "price": 1, "step_size": 1}], "restrictions": rule}
    tariff = flags(hourly=True, vat="0", min_price="2", max_price="9", priority_per_kwh=["0.05", "6.1=0.10"]).as_json()
    assert str(price_list(Tariff.model_validate(tariff | {"elements": [time, *tariff["elements"]]}))).split("; ") == [
        "1.00 EUR an hour charging Sat,Sun 18:00-24:00 from 2026-06-01 before 2026-09-01 "
        "from 5.5 kWh under 11 kW from 30 min",
        "0.00 EUR a kWh plus the hour's price",
        "0.05 EUR more a kWh with priority",
        "0.10 EUR more a kWh with priority 6.1",
        "at least 2.00 EUR",
        "at most 9.00 EUR",
    ]


@pytest.mark.parametrize("terms", [{"night": ["sun"]}, {"idle_after_minutes": 5}, {"min_price": 5, "max_price": 4}])
def test_flags_that_make_no_tariff(terms):
    with pytest.raises(Invalid):
        flags(**terms)
