from datetime import UTC, timedelta
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csms.billing.invoices.vat import VatTotal
from csms.card_payments.moves import MoneyMove, PaymentClaim, next_move
from csms.card_payments.providers.provider import PaymentStatus
from csms.card_payments.providers.stripe import Stripe, from_units, to_units
from csms.card_payments.visits.budget import most_cost
from csms.card_payments.visits.documents import discount_items
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.calculation import price
from csms.tariffs.pricing.rounding import rounded_cost
from csms.tariffs.pricing.usage import SECOND, WH, ChargingPeriod, Usage

CENT, HELD = Decimal("0.01"), PaymentStatus("held")
TAKEN = PaymentStatus("taken", taken=Decimal(12), refunded=Decimal(2))


@pytest.mark.parametrize(
    ("status", "claim", "move"),
    [
        (HELD, None, None),
        (HELD, PaymentClaim(Decimal(0)), MoneyMove("release")),
        (HELD, PaymentClaim(Decimal("7.239")), MoneyMove("take", Decimal("7.23"))),
        (HELD, PaymentClaim(Decimal(31), is_final=False), MoneyMove("take", Decimal(20))),
        (TAKEN, PaymentClaim(Decimal(4)), MoneyMove("refund", Decimal(6))),
        (TAKEN, PaymentClaim(Decimal(-1)), MoneyMove("refund", Decimal(10))),
        (TAKEN, PaymentClaim(Decimal(4), is_final=False), None),
        (TAKEN, PaymentClaim(Decimal(15)), None),
        (TAKEN._replace(disputed=Decimal(10)), PaymentClaim(Decimal(0)), None),
        (PaymentStatus("closed"), PaymentClaim(Decimal(15)), None),
    ],
)
def test_the_next_move(status, claim, move):
    assert next_move(status, claim, Decimal(20), CENT) == move


@pytest.mark.parametrize(
    ("amount", "currency", "units", "step"),
    [
        ("12.34", "EUR", 1234, "0.01"),
        ("1234", "JPY", 1234, "1"),
        ("1.230", "KWD", 1230, "0.01"),
        ("175.00", "HUF", 17500, "0.01"),
        ("5", "ISK", 500, "1"),
        ("5", "UGX", 500, "1"),
        ("500.00", "MGA", 500, "1"),
    ],
)
def test_stripes_units(amount, currency, units, step):
    assert to_units(Decimal(amount), currency) == units
    assert str(from_units(units, currency)) == amount
    assert Stripe(object(), "", "key").step(currency) == Decimal(step)


_COMPONENT = st.fixed_dictionaries(
    {
        "type": st.sampled_from(["ENERGY", "TIME", "PARKING_TIME", "FLAT"]),
        "price": st.decimals(0, 9, places=2),
        "vat": st.sampled_from([0, 19, 25]),
        "step_size": st.sampled_from([0, 1, 300, 1000]),
    }
)
_RESTRICTION = st.sampled_from([None, {"min_duration": 1800}, {"max_kwh": 3}, {"start_time": "01:00"}])
_ELEMENT = st.fixed_dictionaries({"price_components": st.tuples(_COMPONENT), "restrictions": _RESTRICTION})
_PERIOD = st.tuples(st.integers(1, 3600), st.sampled_from([0, 3700, 22_000]))


@settings(max_examples=60)
@given(st.lists(_ELEMENT, min_size=1, max_size=4), st.sampled_from([None, {"excl_vat": 3}]), _PERIOD, _PERIOD)
def test_no_charge_costs_more_than_the_most(elements, min_price, seen, unseen):
    tariff = Tariff(currency="EUR", elements=elements, min_price=min_price)

    def cost(*spans):
        periods = [ChargingPeriod("charging" if w else "parking", s * SECOND, w * s * WH // 3600) for s, w in spans]
        return rounded_cost(price(tariff, Usage(0, UTC, periods)), "EUR").gross

    assert cost(seen, unseen) <= most_cost(tariff, cost(seen), 22_000, timedelta(seconds=unseen[0]), None)


def test_a_discount_lowers_each_vat_rate_by_the_same_share():
    billed = [
        VatTotal(vat_percent=0, net=8, vat=0, gross=8),
        VatTotal(vat_percent=20, net=10, vat=2, gross=12),
    ]
    first = discount_items(billed, Decimal(15), [], "EUR")
    rest = discount_items(billed, Decimal(0), first, "EUR")
    assert [str(item.net) for item in first + rest] == ["-2.00", "-2.50", "-6.00", "-7.50"]


def test_the_margin_is_small():
    component = {"type": "ENERGY", "price": "0.50", "vat": 20, "step_size": 0}
    tariff = Tariff(currency="EUR", elements=[{"price_components": [component]}])
    assert most_cost(tariff, Decimal(10), 22_000, timedelta(minutes=3), None) == Decimal("10.70")
