"""What a charging car draws now, by its latest readings."""

from datetime import datetime, timedelta

from csms.db.pool import Db

_RECENT = timedelta(minutes=20)


async def latest_readings(db: Db, session_id: int, now: datetime) -> tuple[float | None, float | None]:
    """Return a car's power and state of charge. If the charger reports no power, its register gives it."""
    query = "select * from readings where session_id = $1 and at > $2 order by at desc limit 3"
    readings = await db.fetch(query, session_id, now - _RECENT)
    power_w, soc_percent = (
        next((each[name] for each in readings if each[name] is not None), None) for name in ("power_w", "soc_percent")
    )
    metered = [each for each in readings if each["energy_wh"] is not None]
    if power_w is None and metered and (length := metered[0]["at"] - metered[-1]["at"]):
        power_w = max(0.0, metered[0]["energy_wh"] - metered[-1]["energy_wh"]) / (length / timedelta(hours=1))
    return power_w, soc_percent
