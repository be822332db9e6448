import random
from decimal import Decimal

import pytest

from csms.billing.driver_invoices.allocation import still_owed
from csms.billing.invoices.references import payment_reference
from tests.support.money import charge, picked
from tests.support.virtual_time import LoopClock


@pytest.fixture
def clock():
    return LoopClock("2027-01-02T12:00")


def test_a_payment_reference_has_the_check_digits_of_iso_11649():
    assert payment_reference(5, 39007547034) == "RF18539007547034"  # the standard's example


def test_what_is_owed_on_the_invoices_is_what_the_driver_owes():
    rng = random.Random(1)
    for _ in range(500):
        amounts = [Decimal(rng.randint(-20, 60)) for _ in range(rng.randint(1, 5))]
        named = [Decimal(rng.choice([0, rng.randint(0, 70)])) for _ in amounts]
        unnamed, older = Decimal(rng.randint(-int(sum(named)), 80)), Decimal(rng.choice([0, 15]))
        owed = still_owed(amounts, named, unnamed, older)
        settled = sum(named) + unnamed
        assert sum(owed) == max(sum(amounts) - settled, 0) or older
        assert 0 <= max(older + sum(amounts) - settled, 0) - sum(owed) <= older
        assert all(0 <= each <= max(amount, 0) for each, amount in zip(owed, amounts, strict=True))


@pytest.mark.parametrize(
    ("named", "unnamed", "older", "owed"),
    [([0, 0], 12, 0, [0, 8]), ([0, 10], 4, 0, [6, 0]), ([0, 0], 12, 5, [3, 10]), ([10, 10], -13, 0, [3, 10])],
)
def test_payments_settle_the_oldest_and_a_refund_reopens_the_newest(named, unnamed, older, owed):
    assert still_owed([10, 10], named, unnamed, older) == owed


async def test_each_month_gets_an_invoice_with_vat_on_its_total_and_payments_settle_the_oldest(alpha, wire):
    await alpha.yard(2, per_kwh="0.30")
    charger = await wire()
    for day in (3, 4, 5):  # each is billed 3.01 net and 3.62 gross
        await charge(charger, "T0", 10_045, f"2026-11-0{day}T10:00:00Z", f"2026-11-0{day}T12:00:00Z")
    await charge(charger, "T0", 10_000, "2026-12-03T10:00:00Z", "2026-12-03T12:00:00Z")
    assert (await alpha.run("month close", month="2026-12"))["driver_invoices_issued"] == 2
    await alpha.run("driver pay", name="Driver 0", amount="12")
    assert picked(
        await alpha.run("driver invoices", name="Driver 0"), "number", "month", "amount", "owed", "state"
    ) == [
        ("ALPHA-000002", "2026-12", "3.60", "2.44", "open"),
        ("ALPHA-000001", "2026-11", "10.84", "0.00", "paid"),
    ]
    assert (await alpha.run("driver show", name="Driver 0"))["balances"] == [{"currency": "EUR", "owes": "2.44"}]
