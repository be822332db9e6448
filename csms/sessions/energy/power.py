"""What a charging car draws now, by its latest readings."""

from datetime import datetime, timedelta
from typing import NamedTuple

from csms.db.pool import Db

_RECENT = timedelta(minutes=20)


class LatestReadings(NamedTuple):
    """What a car's charger has lately reported of it."""

    at: datetime | None = None  # of the power
    power_w: float | None = None
    soc_percent: float | None = None


async def latest_readings(db: Db, session_id: int, now: datetime) -> LatestReadings:
    """Return a car's power and state of charge. If the charger reports no power, its register gives it."""
    query = "select * from readings where session_id = $1 and at > $2 order by at desc limit 3"
    readings = await db.fetch(query, session_id, now - _RECENT)
    soc_percent = next((each["soc_percent"] for each in readings if each["soc_percent"] is not None), None)
    if with_power := next((each for each in readings if each["power_w"] is not None), None):
        return LatestReadings(with_power["at"], with_power["power_w"], soc_percent)
    metered = [each for each in readings if each["energy_wh"] is not None]
    if metered and (length := metered[0]["at"] - metered[-1]["at"]):
        power_w = max(0.0, metered[0]["energy_wh"] - metered[-1]["energy_wh"]) / (length / timedelta(hours=1))
        return LatestReadings(metered[0]["at"], power_w, soc_percent)
    return LatestReadings(soc_percent=soc_percent)
