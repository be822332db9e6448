import pytest

from csms.power import courier, held, keeper
from csms.power.policies import POLICIES
from tests.power.simulation.run import simulate


@pytest.mark.parametrize("seeds", [range(n, n + 20) for n in range(0, 200, 20)], ids=str)
def test_no_limit_is_exceeded_and_nobody_waits_once_the_faults_stop(seeds):
    assert {seed: findings for seed in seeds if (findings := simulate(seed))} == {}


async def pretend_to_store(_keeper):
    return True


@pytest.mark.parametrize(
    "sabotage",
    [
        (held, "FOLLOW_SECONDS", 0),
        (courier, "for_a_wrong_clock", lambda schedule: schedule),
        (keeper.Keeper, "stored", pretend_to_store),
    ],
    ids=["skips the wait", "trusts clocks", "raises before it has stored"],
)
def test_a_careless_controller_is_caught(monkeypatch, sabotage):
    monkeypatch.setattr(*sabotage)
    assert any("cars draw" in finding for seed in range(200) for finding in simulate(seed))


def test_a_greedy_policy_cannot_break_the_rule(monkeypatch):
    for name in POLICIES:
        monkeypatch.setitem(POLICIES, name, lambda cars, _terms: {car.key: 100 for car in cars})
    assert [finding for seed in range(10) for finding in simulate(seed) if "waits" not in finding] == []
