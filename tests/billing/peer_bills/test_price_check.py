import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from csms.billing.model import Bill
from csms.billing.peer_bills.price_check import check_price, check_times
from csms.tariffs.pricing.calculation import price
from csms.tariffs.pricing.rounding import rounded_cost
from csms.tariffs.pricing.usage import SECOND, WH, ChargingPeriod, Usage, micros
from csms.tariffs.simple_tariffs import tariff_from

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)


def tariff(**flags):
    return tariff_from({"currency": "EUR", "per_kwh": "0.25", "vat": "20"} | flags, {}).as_json()


def bill(net="2.50", gross="3.00", **changes):
    fields = {"billid": "b", "userid": "T", "cpid": "G", "start": NOON - timedelta(hours=2), "end": NOON}
    return Bill(**fields | {"energy_wh": 10_000, "currency": "EUR", "amount_excl_vat": net, "amount": gross} | changes)


@pytest.mark.parametrize(
    ("given", "quoted", "cause"),
    [
        (bill(), tariff(), None),
        (bill("2.00", "2.40"), tariff(), None),
        (bill(), {"currency": "EUR", "elements": "of a later version"}, None),
        (bill("2.60", "3.12"), tariff(), "the tariff that was quoted gives 2.50 EUR without VAT, not 2.60"),
        (bill("2.50", "3.10"), tariff(), "the tariff that was quoted gives at most 3.00 EUR with VAT, not 3.10"),
        (bill(currency="NOK"), tariff(), "the tariff that was quoted is in EUR"),
        (bill("6.60", "7.92"), tariff(idle_per_hour=2), "gives at most 6.50 EUR"),
        (bill("5.00", "6.00", tariff=tariff(per_kwh="0.50")), tariff(), "that was quoted gives 2.50"),
        (bill("2.00", "2.40", tariff=tariff()), None, "its own tariff gives 2.50 EUR without VAT, not 2.00"),
        (bill("1000000", "1000000", energy_wh=1), None, "1000000 EUR for 1 Wh is far outside the usual"),
        (bill("2.50", "300.00"), None, "far outside"),
        (bill(currency="EUE"), None, "far outside"),
    ],
)
def test_a_peers_price(given, quoted, cause):
    found = check_price(given, quoted)
    assert cause in str(found) if cause else found is None


def test_a_peers_times():
    days = timedelta(days=1)
    assert check_times(bill(start=NOON - 9 * days), NOON, NOON) is None
    assert "400 days before its authid" in str(check_times(bill(start=NOON - 400 * days), NOON, NOON))
    assert "400 days old" in str(check_times(bill(start=NOON - 400 * days), None, NOON))
    assert "before it starts" in str(check_times(bill(start=NOON + days), NOON, NOON))
    assert "future" in str(check_times(bill(end=NOON + days), NOON, NOON))


def test_no_bill_that_we_would_write_is_doubted():
    chance = random.Random(1)
    options = {"night_per_kwh": "0.11", "start_fee": "0.5", "per_hour": "1.2", "idle_per_hour": "3", "min_price": "2"}
    options |= {"max_price": "9", "priority_per_kwh": ["0.07"]}
    for _ in range(300):
        flags = {name: value for name, value in options.items() if chance.random() < 0.4}
        ours = tariff_from({"currency": "EUR", "per_kwh": "0.3333", "vat": chance.choice([0, 19, 25])} | flags, {})
        charging, idle, wh = chance.randrange(1, 30_000), chance.randrange(20_000), chance.randrange(60_000)
        start = NOON + timedelta(seconds=chance.randrange(86_400))
        periods = [ChargingPeriod("charging", charging * SECOND, wh * WH), ChargingPeriod("parking", idle * SECOND)]
        cost = rounded_cost(price(ours, Usage(micros(start), UTC, periods, chance.choice([None, "6.1"]))), "EUR")
        facts = {"start": start, "end": start + timedelta(seconds=charging + idle), "energy_wh": Decimal(wh)}
        written = bill(cost.net, cost.gross, lines=cost.lines, tariff=ours.as_json(), **facts)
        assert check_price(written, ours.as_json()) is None
