"""Fair current sharing, as in WINSmartEV."""

from collections.abc import Sequence

from csms.power.policies.car import Car
from csms.power.policies.sharing import share
from csms.power.wiring import Room


def fair(cars: Sequence[Car], room: Room) -> dict[int, int]:
    """Equalise ρ = charge delivered / (circuit limit × stay), as it will be when each car leaves."""
    return share(cars, room, turn_order=lambda car: (_mean_amps(car, 0),), standing=_mean_amps)


def _mean_amps(car: Car, amps: float) -> float:
    """Over its whole stay, if it gets this current from now on. That is ρ times the limit, which all cars share."""
    hours = car.outlook.stay_hours(car.stayed_hours)
    return (car.energy_wh / car.watts_per_amp + amps * (hours - car.stayed_hours)) / hours
