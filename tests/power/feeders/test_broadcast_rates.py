import json
import math
from decimal import Decimal, localcontext

import pytest
from click.testing import CliRunner

from benchmarks.broadcast_simulation import simulate
from csms.cli.main import root
from csms.common.errors import Invalid
from csms.power.feeders.model import FeederModel, start_probability
from csms.power.feeders.rates import rate_table, starts_per_interval


def risk(feeder, charging, starts):
    """The chance of an overload, as one minus the chance of none, to 150 digits."""
    with localcontext(prec=150):
        stays = Decimal(-feeder.mu_tau).exp()
        mean = Decimal(starts) * (1 - stays) / Decimal(feeder.mu_tau)
        term, fewer_than = (-mean).exp(), [Decimal(0)]
        for count in range(1, feeder.capacity + 1):
            fewer_than.append(fewer_than[-1] + term)
            term *= mean / count
        chance, safe = (1 - stays) ** charging, 0
        for staying in range(charging + 1):
            safe += chance * fewer_than[feeder.capacity - staying]
            chance *= stays / (1 - stays) * (charging - staying) / (staying + 1)
        return float(1 - safe)


@pytest.mark.parametrize("overload", [0.5, 1e-10, 1e-100])
@pytest.mark.parametrize("mu_tau", [1e-9, 0.01, 1, 100])
def test_each_rate_gives_just_the_accepted_risk(overload, mu_tau):
    for capacity in (1, 2, 60):
        feeder = FeederModel(capacity, overload, mu_tau)
        rates = rate_table(feeder).starts_per_interval
        for charging in {0, capacity // 2, capacity - 1}:
            assert risk(feeder, charging, rates[charging]) == pytest.approx(overload, rel=1e-8, abs=0)
            assert starts_per_interval(feeder, charging) == pytest.approx(rates[charging], rel=1e-8, abs=0)


@pytest.mark.parametrize("charging", [0, 5000, 9900, 9999])
def test_the_largest_feeder(charging):
    feeder = FeederModel(10_000, 1e-15, 0.01)
    assert risk(feeder, charging, starts_per_interval(feeder, charging)) == pytest.approx(1e-15, rel=1e-8, abs=0)


def test_nobody_starts_on_a_full_feeder():
    assert [starts_per_interval(FeederModel(10, 0.01, 0.1), charging) for charging in (10, 11, 10**6)] == [0, 0, 0]


@pytest.mark.parametrize(
    ("capacity", "mu_tau", "constant", "variable"), [(100, 0.001, 0.4888, 0.9357), (1000, 0.01, 0.8118, 0.9698)]
)
def test_utilisation(capacity, mu_tau, constant, variable):
    result = rate_table(FeederModel(capacity, 1e-10, mu_tau))
    assert (result.constant_utilisation, result.variable_utilisation) == pytest.approx((constant, variable), abs=1e-4)


def test_a_simulation_confirms_the_table():
    result = rate_table(FeederModel(20, 0.01, 0.1))
    size = {"intervals": 500, "feeders": 400, "seed": 1, "warm_up": 20}
    crowd = simulate(result.starts_per_interval, 0.1, **size)
    assert crowd.overloads / crowd.intervals == pytest.approx(0.01, rel=0.08)
    assert result.variable_utilisation <= crowd.utilisation <= result.variable_utilisation + 0.02
    few = simulate(result.starts_per_interval, 0.1, **size, waiting=5)
    assert 0 < few.overloads < crowd.overloads


def test_start_probability():
    assert start_probability(3, waiting=1000) == pytest.approx(0.003, rel=0.002)
    assert start_probability(2, waiting=1) == pytest.approx(1 - math.exp(-2))
    assert start_probability(2, waiting=0) == start_probability(0, waiting=5) == 0


@pytest.mark.parametrize("bad", [(0, 0.1, 1), (10_001, 0.1, 1), (5, 0, 1), (5, 1, 1), (5, math.nan, 1), (5, 0.1, 0)])
def test_limits(bad):
    with pytest.raises(Invalid):
        FeederModel(*bad)


def test_the_command():
    words = ["broadcast", "table", "--capacity", "100", "--overload", "1e-10", "--mu-tau", "0.01"]
    said = json.loads(CliRunner().invoke(root(), [*words, "--json"]).stdout)
    assert said["starts_per_interval"][80] == pytest.approx(3.1716, rel=1e-4)
    assert said["constant_starts_per_interval"] == pytest.approx(said["constant_utilisation"] * 100 * 0.01)
    shown = CliRunner().invoke(root(), words).stdout
    assert "at least 88.1%" in shown
    assert ["80", "3.1716"] in [line.split() for line in shown.splitlines()]
