"""When waiting cars will get their turn, found by running the site's policy ahead."""

from dataclasses import replace

from csms.power.control.targets import Targets
from csms.power.policies.types import Car

_MAX_TURNS = 48
_MAX_CAR_TURNS = 20_000  # bounds the work on a large site


def seconds_until_served(targets: Targets, waiting: set[int], turn_seconds: float) -> dict[int, float]:
    """Return in how many seconds each waiting EVSE gets current, if nobody else arrives.

    One that is not served within some hours is left out.
    """
    cars = [
        replace(car, amps=int(targets.amps[key]))
        for key, car in targets.problem.cars.items()
        if not targets.problem.is_idle(key)
    ]
    stay_hours = {car.key: car.forecast.stay_hours(car.stayed_hours) for car in cars}
    first_change = min((turn_seconds - car.seconds_since_switch for car in cars if car.amps), default=0)
    elapsed, seconds = 0.0, max(60.0, first_change + 1)
    served: dict[int, float] = {}
    for _ in range(min(_MAX_TURNS, _MAX_CAR_TURNS // max(1, len(cars)))):
        cars = [_advance(car, seconds) for car in cars]
        cars = [car for car in cars if car.key in waiting or _still_wants(car, stay_hours[car.key])]
        amps, _ = targets.problem.allocate(cars)
        elapsed, seconds = elapsed + seconds, turn_seconds + 1
        served |= {key: elapsed for key in waiting - served.keys() if amps.get(key)}
        if len(served) == len(waiting):
            break
        cars = [_with_amps(car, int(amps[car.key])) for car in cars]
    return served


def _advance(car: Car, seconds: float) -> Car:
    hours = seconds / 3600
    return replace(
        car,
        seconds_since_switch=car.seconds_since_switch + seconds,
        stayed_hours=car.stayed_hours + hours,
        offered_hours=car.offered_hours + hours * bool(car.amps),
        energy_wh=car.energy_wh + hours * car.amps * car.watts_per_amp,
    )


def _with_amps(car: Car, amps: int) -> Car:
    return replace(car, amps=amps, seconds_since_switch=car.seconds_since_switch * (bool(amps) == bool(car.amps)))


def _still_wants(car: Car, stay_hours: float) -> bool:
    needed_wh = car.forecast.need.energy_wh
    return car.stayed_hours < stay_hours and (needed_wh is None or car.energy_wh < needed_wh)
