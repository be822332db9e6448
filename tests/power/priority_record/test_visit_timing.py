"""The pure rules by which a visit is judged."""

from datetime import UTC, datetime, timedelta

from hypothesis import given
from hypothesis import strategies as st

from csms.common.messages import Message
from csms.power.priority_record.metering import EvseRating, VisitReading, current_samples
from csms.power.priority_record.timing import EmergencyStay, OfferedCurrent, visit_timing

NOON, AC = datetime(2026, 6, 1, 12, tzinfo=UTC), EvseRating(32, 3, 230, is_dc=False)


def at(seconds):
    return NOON + timedelta(seconds=seconds)


def stay(seconds, reported=0, is_controlled=True):
    return EmergencyStay(NOON, at(reported), at(seconds), 32, is_controlled, level_came_late=False)


def offer(start, end, least, most=None, full=32, state="offered", reason="a reason"):
    return OfferedCurrent(at(start), at(end), least, least if most is None else most, full, state, Message.of(reason))


def delays(found):
    return [(each.kind, each.seconds) for each in found.delays]


@given(
    st.integers(0, 900),
    st.sampled_from([6, 16, 32]),
    st.sampled_from([1, 3]),
    st.sampled_from([10, 60, 300]),
    st.sampled_from([1, 10, 100]),
    st.sampled_from(["amps", "power", "register"]),
    st.booleans(),
)
def test_no_meter_makes_a_wait_look_shorter_or_invents_one(wait, amps, phases, every, step_wh, reports, is_controlled):
    def point(seconds):
        watts = amps * phases * 230 * (seconds > wait)
        register = (12_345 + watts * (seconds - wait) / 3600) // step_wh * step_wh
        instant = {"amps": {"amps": amps * (seconds > wait)}, "power": {"power_w": watts}, "register": {}}[reports]
        return VisitReading(at(seconds), register, **instant)

    found = visit_timing(
        stay(3600, 4000, is_controlled), [], [*current_samples([*map(point, range(0, 3601, every))], AC)]
    )
    coarseness = every + 2 * step_wh * 3600 / (6 * 230)
    assert wait < found.first_current_seconds <= wait + 2 * coarseness
    assert sum(each.seconds for each in found.delays if each.kind == "wait") <= wait + coarseness / 2
    assert not (is_controlled and amps < 32 and phases == 1 and found.full_current_by)


@given(st.lists(st.tuples(st.integers(7, 500), st.sampled_from([0, 6, 20, 32, None])), min_size=1, max_size=30))
def test_every_second_below_full_current_is_accounted_for(steps):
    """None stands for a time with no controller."""
    offers, now, reached = [], 0, {}
    for seconds, amps in steps:
        if amps is not None:
            offers.append(offer(now, now + seconds, amps))
            reached = {"first": now if amps else None, "full": now if amps == 32 else None} | reached
            reached = {name: when for name, when in reached.items() if when is not None}
        now += seconds
    found = visit_timing(stay(now), offers, [])
    for kind, among in {"wait": [0], "shortfall": [6, 20], "unknown": [None]}.items():
        assert sum(s for k, s in delays(found) if k == kind) == sum(s for s, amps in steps if amps in among)
    assert (found.first_current_seconds, found.full_current_seconds) == (reached.get("first"), reached.get("full"))
    assert (str(found.full_current) == "never") == all(amps not in (32, None) for _, amps in steps)


def test_a_limit_that_is_not_confirmed_proves_only_its_least():
    found = visit_timing(stay(100), [offer(0, 100, 6, 32, reason="the charger does not answer")], [])
    assert (str(found.first_current), str(found.full_current), delays(found)) == (
        "under 1 s, by limit",
        "unknown",
        [("unknown", 100)],
    )


def test_a_car_that_takes_nothing_waits_unless_it_is_full():
    asleep = visit_timing(stay(500), [offer(0, 40, 32), offer(40, 500, 32, state="not-taken")], [])
    assert (delays(asleep), asleep.first_drawn_seconds) == ([("wait", 460)], None)
    filled = visit_timing(stay(500), [offer(0, 400, 6), offer(400, 500, 6, full=0)], [])
    assert (delays(filled), str(filled.full_current)) == ([("shortfall", 400)], "never")


def test_a_car_that_tapers_was_short_until_then():
    points = [VisitReading(at(seconds), None, amps=20 if seconds < 400 else 10) for seconds in range(0, 501, 10)]
    found = visit_timing(stay(500), [offer(0, 420, 20), offer(420, 500, 20, full=12)], [*current_samples(points, AC)])
    assert delays(found) == [("shortfall", 420)]


def test_a_dc_charger_is_judged_by_its_power():
    points = [
        VisitReading(at(0), None),
        VisitReading(at(60), None, 11_000, 125),
        VisitReading(at(120), None, 22_000, 125),
    ]
    assert [round(each.max_amps) for each in current_samples(points, AC._replace(is_dc=True))] == [16, 32]


def test_a_restless_visit_keeps_its_longest_delays_and_causes():
    restless = [offer(20 * n, 20 * n + 20, 32 * (n % 2)) for n in range(200)]
    long_wait = [offer(4000 + n * n, 4000 + (n + 1) ** 2, 0, reason=str(n)) for n in range(20)]
    found = visit_timing(stay(4400), restless + long_wait, [])
    assert (len(found.delays), found.delays[-1].seconds) == (50, 400)
    assert [str(cause.text) for cause in found.delays[-1].causes] == ["15", "16", "17", "18", "19"]
