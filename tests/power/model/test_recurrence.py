import random
from datetime import UTC, datetime, timedelta

import pytest

from csms.power.control.offline_sharing import OfflineConnector, OfflineShares
from csms.power.evse.charging_profile import build_profile
from csms.power.model.capabilities import Capabilities, ProfileFormat
from csms.power.model.recurrence import DAY, extend_recurrence, horizon_at
from csms.power.model.schedule import ZERO_AMPS, amps_at, then


def held(profile, at):
    if profile.daily:
        first = profile.schedule[0].start
        return amps_at(profile.schedule, first + (at - first) % DAY)
    return 0 if profile.expires and at >= profile.expires else amps_at(profile.schedule, at)


@pytest.mark.parametrize(("count", "limit", "amps"), [(4, 18, {9}), (11, 63, {10, 11, 12, 13})])
def test_turns_are_taken_in_groups_of_like_size(count, limit, amps):
    now = datetime(2026, 3, 2, tzinfo=UTC)
    connectors = tuple(OfflineConnector(key, ((0, 1),), 6, 32, 0, True) for key in range(count))
    shares = OfflineShares().of(connectors, (((0, 1), limit),), now, horizon_at(now))
    assert {max(period.amps for period in share) for share in shares.values()} == amps


@pytest.mark.parametrize("seed", range(40))
def test_a_charger_never_holds_more_than_we_count_on_any_later_day(seed):
    chance = random.Random(seed)
    now = datetime(2026, 3, 2, tzinfo=UTC) + chance.random() * DAY
    start, horizon = now + timedelta(minutes=chance.uniform(10, 70)), horizon_at(now)
    connectors = tuple(
        OfflineConnector(key, ((0, 1),), 6, 32, 0, True) for key in range(chance.choice([3, 24, 70, 200]))
    )
    shares = OfflineShares().of(connectors, (((0, 1), 13),), start, horizon)
    capabilities = Capabilities(most_periods=chance.choice([2, 5, 24]), takes_recurring=chance.random() < 0.8)
    schedule, is_default = then(ZERO_AMPS, start, chance.choice([*shares.values()])), chance.random() < 0.7
    profile = build_profile(
        schedule, horizon, capabilities, ProfileFormat("amps", "absolute"), now, is_default=is_default
    )
    assert len(profile.schedule) <= capabilities.most_periods
    for _ in range(60):
        at, skew = now + chance.random() ** 3 * 40 * DAY, timedelta(seconds=chance.uniform(-60, 60))
        counted = {
            key: amps_at(extend_recurrence(share, horizon, horizon_at(at)), max(at, start))
            for key, share in shares.items()
        }
        assert sum(counted.values()) <= 13
        assert held(profile, at + skew) <= amps_at(extend_recurrence(schedule, horizon, horizon_at(at)), at)
