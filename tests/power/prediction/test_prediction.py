from datetime import UTC, datetime
from itertools import pairwise

import pytest

from csms.power.policies.fairness_index import SessionShare, alpha, beta
from csms.power.prediction.departure import PastStay, StatedNeed, StayForecast


def at(hour):
    return datetime(2026, 3, 2, hour, tzinfo=UTC)


@pytest.mark.parametrize(
    ("stayed", "own", "site_stays", "predicted"),
    [(0, [], [], 8), (9, [], [], 9.25), (0, [1, 2, 9], [5] * 3, 2), (0, [1], [5] * 3, 5), (3, [1, 1, 4, 6, 7], [], 6)],
)
def test_predicted_stays(stayed, own, site_stays, predicted):
    histories = ([PastStay(at(12), hours, 0) for hours in history] for history in (own, site_stays))
    assert StayForecast(at(12), *histories).stay_hours(stayed) == predicted


def test_stays_that_began_at_the_same_time_of_day_count_first_even_across_midnight():
    own = [PastStay(at(23), 9, 0)] * 3 + [PastStay(at(12), 2, 0)] * 5
    assert [StayForecast(at(hour), own).stay_hours(0) for hour in (0, 13, 6)] == [9, 2, 2]


def test_a_stated_stay_outranks_history_and_has_a_quarter_of_an_hour_to_come():
    forecast = StayForecast(at(12), [PastStay(at(12), 9, 0)] * 3, need=StatedNeed(stay_hours=2))
    assert [forecast.stay_hours(stayed) for stayed in (0, 3)] == [2, 3.25]


def test_the_state_of_charge_predicts_the_stay_of_a_driver_without_history():
    site_stays = [PastStay(at(12), 1, 6000)] * 8 + [PastStay(at(12), 11, 45_000)] * 8
    assert [StayForecast(at(12), (), site_stays, arrival_soc_percent=soc).stay_hours(0) for soc in (90, 20)] == [1, 11]
    assert StayForecast(at(12), arrival_soc_percent=63).stay_hours(0) == pytest.approx(3)
    assert StayForecast(at(12), [PastStay(at(12), 5, 0)] * 3, site_stays, arrival_soc_percent=90).stay_hours(0) == 5


def test_the_risk_rises_towards_the_usual_hour_of_leaving_whenever_the_car_came():
    own = [PastStay(at(18), 13, 9000)] * 10  # until 07:00
    for hour in (17, 21):
        risks = [StayForecast(at(hour), own).risk(clock - hour, 0, 2000) for clock in (22, 27, 30)]
        assert risks == sorted(risks)
        assert risks[0] < 0.05 < 0.4 < risks[2]


@pytest.mark.parametrize("stayed", [0, 47.99, 48, 5000])
@pytest.mark.parametrize(("had_wh", "watts"), [(0, 0.1), (0, 2000), (1e7, 350_000)])
def test_a_risk_is_a_chance_above_zero_with_any_history(stayed, had_wh, watts):
    for own in ([], [PastStay(at(3), 0, 0)], [PastStay(at(23), 900, 2e6)]):
        assert 0 < StayForecast(at(12), own, own).risk(stayed, had_wh, watts) < 1.01


def test_a_stated_stay_or_a_full_battery_sets_the_risk():
    soon, late = (StayForecast(at(12), need=StatedNeed(stay_hours=hours)).risk(0, 0, 2000) for hours in (1, 12))
    empty, full = (StayForecast(at(12), arrival_soc_percent=soc).risk(0, 0, 2000) for soc in (10, 90))
    assert (soon > 20 * late, empty > 2 * full) == (True, True)


def test_what_a_car_lacks_comes_from_its_drivers_larger_charges():
    own, site_stays = [PastStay(at(12), 9, wh) for wh in [6000] * 6 + [30_000] * 2], [PastStay(at(12), 9, 7000)]
    # The site's mean is 10 kWh, with the 13 kWh that stands for any site. It counts as two charges.
    lacking = [StayForecast(at(12), own, site_stays).lacking_wh(had) for had in (0, 5000, 10_000, 40_000)]
    assert lacking == [116_000 / 10, 76_000 / 10, 60_000 / 4, 10_000]
    stated = StayForecast(at(12), own, site_stays, StatedNeed(20_000))
    assert [stated.lacking_wh(had) for had in (5000, 40_000)] == [15_000, 1000]


def test_the_risk_falls_smoothly_as_the_share_grows_whatever_was_asked_before():
    def forecast():
        return StayForecast(at(12), [PastStay(at(12), 3, 9000)] * 5)

    asked, shares = forecast(), range(1000, 9000, 20)
    risks = [asked.risk(1.2, 0, watts) for watts in shares]
    assert risks == [forecast().risk(1.2, 0, watts) for watts in shares]
    assert all(0.97 < after / before < 1 for before, after in pairwise(risks))


def test_a_new_habit_outweighs_an_old_one():
    short, long = [PastStay(at(12), 2, 9000)] * 15, [PastStay(at(12), 10, 9000)] * 15
    assert StayForecast(at(12), short + long).risk(0, 0, 2000) > 1.5 * StayForecast(at(12), long + short).risk(
        0, 0, 2000
    )


def test_the_indexes_weigh_the_spread_between_drivers_and_within_each():
    # τ is 0.2 and 0.6 for one driver and 1 for the other: (0.3 between + 0.1 within) / 2. ρ is half of τ.
    served = [SessionShare(10, 2, 32, "a"), SessionShare(5, 3, 48, "a"), SessionShare(1, 1, 16, "b")]
    assert alpha(served) == pytest.approx(0.8)
    assert beta(served, 32) == pytest.approx(0.9)


def test_charging_sessions_without_a_driver_count_apart():
    assert alpha(
        [SessionShare(10, 0, 0), SessionShare(10, 10, 0), SessionShare(10, 0, 0), SessionShare(10, 10, 0)]
    ) == pytest.approx(0.75)


def test_there_is_no_index_without_a_stay():
    assert alpha([]) is None
    assert beta([SessionShare(0, 0, 0)]) is None
