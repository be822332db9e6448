import pytest
from hypothesis import given
from hypothesis import strategies as st

from csms.sessions.cost.periods import ChargingContext, UsageSample, billed_periods, split_at_readings
from csms.tariffs.pricing.usage import SECOND, WH

MINUTE = 60 * SECOND


def minutes(length, wh, readings=(), pauses=(), first=0, unseen=(), withheld=(), idle=()):
    samples = [UsageSample(at * MINUTE, register * WH) for at, register in readings]
    spans = ([(began * MINUTE, ended * MINUTE) for began, ended in each] for each in (pauses, withheld, idle, unseen))
    segments = split_at_readings((0, length * MINUTE), wh * WH, first * WH, samples, ChargingContext(*spans))
    found, spent = billed_periods(segments), {}
    assert (sum(p.length for p in found), sum(p.energy for p in found)) == (length * MINUTE, wh * WH)
    assert all(p.length >= 0 and p.energy >= 0 for p in found)
    for period in found:
        spent[period.activity] = spent.get(period.activity, 0) + period.length // MINUTE
    return {activity: length for activity, length in spent.items() if length}


@pytest.mark.parametrize(
    ("facts", "spent"),
    [
        ((180, 7001), {"charging": 180}),
        ((180, 7001, [(60, 7001), (120, 7001)]), {"charging": 60, "parking": 120}),
        ((180, 7021, [(60, 7001), (120, 7011)]), {"charging": 60, "parking": 120}),
        ((180, 7001, [(60, 0), (120, 7001)], [(0, 60)]), {"paused": 60, "charging": 60, "parking": 60}),
        ((180, 7001, [(60, 7001)], [(90, 500)]), {"charging": 60, "parking": 30, "paused": 90}),
        ((180, 7001, [(60, 7001)], [], 500_000), {"charging": 60, "parking": 120}),  # readings count from 0
        ((180, 7021, [(60, 7001)], [], 0, [(30, 90)]), {"charging": 60, "paused": 30, "parking": 90}),
        ((180, 0, [], [(1, 179)]), {"paused": 180}),
        ((180, 7001, [(179, 7001)]), {"charging": 180}),
        ((180, 7001, [(60, 0), (120, 0)]), {"charging": 180}),  # the register was stuck
        ((60, 2000, [(10, 0), (20, 0), (30, 1000), (40, 1000), (50, 1000), (60, 2000)]), {"charging": 60}),
    ],
)
def test_what_a_car_did(facts, spent):
    assert minutes(*facts) == spent


@pytest.mark.parametrize(
    ("readings", "statuses", "spent"),
    [
        ([(60, 7001)], {"withheld": [(60, 120)]}, {"charging": 60, "paused": 60, "parking": 60}),
        ([], {"withheld": [(60, 180)]}, {"charging": 60, "paused": 120}),
        ([], {"idle": [(60, 180)]}, {"charging": 60, "parking": 120}),
        ([], {"idle": [(60, 180)], "withheld": [(90, 180)]}, {"charging": 60, "parking": 30, "paused": 90}),
        # The status that ended it was lost.
        ([(60, 0), (120, 7001)], {"withheld": [(0, 180)]}, {"paused": 60, "charging": 60, "parking": 60}),
        ([(60, 0), (120, 7001)], {"idle": [(0, 180)]}, {"charging": 60, "parking": 120}),
        ([], {"idle": [(1, 180)]}, {"charging": 180}),
    ],
)
def test_statuses_count_unless_the_meter_proves_them_wrong(readings, statuses, spent):
    assert minutes(180, 7001, readings, **statuses) == spent


@given(
    st.integers(0, 200),
    st.integers(0, 5000),
    st.lists(st.tuples(st.integers(-5, 210), st.integers(0, 6000)), max_size=6),
    st.lists(st.integers(-5, 210), max_size=4),
    st.lists(st.tuples(st.integers(-5, 210), st.integers(-5, 210)), max_size=3),
)
def test_no_readings_or_statuses_make_a_pause_billable(length, wh, readings, edges, statuses):
    edges.sort()
    pauses = [*zip(edges[::2], edges[1::2], strict=False)]
    paused = sum(max(0, min(ended, length) - max(began, 0)) for began, ended in pauses)
    statuses = {"withheld": sorted(statuses[:1]), "idle": sorted(statuses[1:])}
    assert minutes(length, wh, sorted(readings), pauses, **statuses).get("paused", 0) >= paused
