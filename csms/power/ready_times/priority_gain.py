"""What a paid level would buy: the difference between a car's forecasts with it and without it."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.power.ready_times.model import CarForecast, SiteScenario

_MIN_SOONER_START, _MIN_SOONER_READY = timedelta(minutes=5), timedelta(minutes=10)
_MIN_MORE_WH = 1000
_FULL_BATTERY_WH = 60_000  # a car that has stated no need is not taken to want more than this


class Gain(NamedTuple):
    """The ways in which one forecast is better than another, by enough to be noticed."""

    starts_sooner: bool = False
    is_ready_sooner: bool = False
    has_more: bool = False


def with_paid_level(scenario: SiteScenario, key: int, level: int) -> SiteScenario:
    """Return the scenario in which one car has bought a level."""
    given = scenario.cars[key]
    return scenario._replace(cars={**scenario.cars, key: given._replace(car=replace(given.car, paid_level=level))})


def gain(usual: CarForecast, paid: CarForecast) -> Gain:
    """Compare two forecasts. Nothing is gained if the car would be ready later, or leave with less."""
    more_wh = 0.0
    if usual.energy_wh is not None and paid.energy_wh is not None:
        is_enough = usual.energy_wh >= _FULL_BATTERY_WH and not usual.is_short
        more_wh = 0 if is_enough else paid.energy_wh - usual.energy_wh
    if more_wh <= -_MIN_MORE_WH or _is_sooner(usual.ready_at, paid.ready_at, _MIN_SOONER_READY):
        return Gain()
    return Gain(
        _is_sooner(paid.starts_at, usual.starts_at, _MIN_SOONER_START),
        not paid.is_short and _is_sooner(paid.ready_at, usual.ready_at, _MIN_SOONER_READY),
        more_wh >= _MIN_MORE_WH,
    )


def _is_sooner(one: datetime | None, other: datetime | None, by: timedelta) -> bool:
    return one is not None and (other is None or one + by <= other)
