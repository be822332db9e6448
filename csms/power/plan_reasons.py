"""Why a site's plan holds a car back, in words."""

from datetime import datetime, timedelta, tzinfo
from typing import Literal

from csms.power.policies import Car
from csms.power.policies.planned import planned_amps


def in_words(car: Car, now: datetime, zone: tzinfo) -> tuple[str, Literal["charging", "queued", "finished"]]:
    energy_wh, stay_hours = car.outlook.need
    assert car.course and energy_wh is not None and stay_hours is not None

    def time_of(hours: float) -> str:
        ahead = timedelta(hours=hours - car.stayed_hours, seconds=30)  # rounds to the minute
        return f"{(now + ahead).astimezone(zone):{'%a %H:%M' if ahead.days else '%H:%M'}}"

    kwh, amps = f"{round(energy_wh / 1000, 1):g} kWh", planned_amps(car)
    if car.energy_wh >= energy_wh:
        return f"it has the {kwh} that it asked for", "charging" if amps else "finished"
    aim = f"to have {kwh} by {time_of(stay_hours)}"
    if amps:
        return f"the site's plan spreads its charging, {aim}", "charging"
    return f"the site's plan starts it at {time_of(car.course.resumes_hours(car.stayed_hours))}, {aim}", "queued"
