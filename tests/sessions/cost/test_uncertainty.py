import itertools
from datetime import UTC, datetime

from hypothesis import given
from hypothesis import strategies as st

from csms.sessions.cost.periods import ChargingContext, UsageSample, billed_periods, split_at_readings
from csms.sessions.cost.uncertainty import gap_flags
from csms.tariffs.pricing.usage import SECOND, WH, Usage, micros
from csms.tariffs.simple_tariffs import SimpleTariff, tariff_from

EVENING, MINUTE = micros(datetime(2026, 3, 1, 20, tzinfo=UTC)), 60 * SECOND
NIGHT, IDLE = {"night_per_kwh": "0.10"}, {"idle_per_hour": "2"}


def doubts(terms, readings, **spans):
    """The readings are minutes and Wh, and the last is the stop."""
    tariff = tariff_from(SimpleTariff(currency="EUR", per_kwh="0.30", vat="0", **terms), {})
    samples = [UsageSample(EVENING + minute * MINUTE, wh * WH) for minute, wh in readings]
    spans = {name: [tuple(EVENING + minute * MINUTE for minute in span)] for name, span in spans.items()}
    found = split_at_readings((EVENING, samples[-1].at), samples[-1].energy, 0, samples[:-1], ChargingContext(**spans))
    return gap_flags(tariff, Usage(EVENING, UTC, billed_periods(found)), found, 22.08, reports_idling="idle" in spans)


@given(st.lists(st.integers(0, 5000), min_size=1, max_size=40))
def test_readings_each_quarter_of_an_hour_leave_no_doubt(steps):
    readings = [(15 * (n + 1), wh) for n, wh in enumerate(itertools.accumulate(steps, initial=1))]
    assert not doubts(NIGHT | IDLE | {"per_hour": "1"}, readings)


@given(st.lists(st.tuples(st.integers(0, 200), st.integers(0, 9000)), min_size=1, max_size=5), st.integers(0, 300))
def test_a_price_that_is_the_same_at_all_hours_leaves_no_doubt(steps, withheld_from):
    readings = [*zip(*(itertools.accumulate(each) for each in zip(*steps, strict=True)), strict=True)]
    assert not doubts({"night_per_kwh": "0.30"}, readings, withheld=(withheld_from, withheld_from + 100))


def test_a_little_energy_during_a_long_fault_or_standstill_is_no_doubt():
    assert not doubts(NIGHT | IDLE, [(60, 7001), (540, 7031)], withheld=(60, 540))
    assert not doubts(NIGHT | IDLE, [(60, 7001), (540, 7031)])
    assert doubts(IDLE, [(60, 7001), (540, 14_001)]) == {"idle-unknown"}
