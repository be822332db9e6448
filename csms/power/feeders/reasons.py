"""Why a car waits for its feeder, in words."""

from datetime import datetime
from zoneinfo import ZoneInfo

from csms.db.pool import Db
from csms.power.feeders.model import start_probability
from csms.power.feeders.service import is_open, next_change


async def feeder_wait(db: Db, session_id: int, now: datetime) -> str | None:
    feeder = await db.fetchrow(
        """select f.*, t.timezone as site_zone, d.starts_at from sessions s join sites t on t.id = s.site_id
           join feeders f on f.id = t.feeder_id left join feeder_starts d on d.session_id = s.id where s.id = $1""",
        session_id,
    )
    if feeder is None:
        return None
    name, zone = f"the feeder {feeder['name']}", ZoneInfo(feeder["site_zone"])
    if not is_open(feeder, now) and (opens := next_change(feeder, now)):
        return f"waits for the window of {name}, which opens at {opens.astimezone(zone):%a %H:%M}"
    if feeder["starts_at"]:
        return f"{name} lets it start at {feeder['starts_at'].astimezone(zone):%H:%M:%S}"
    if feeder["counted_at"] is None or feeder["starts"] is None:
        return f"waits for {name} to count its cars"
    load = f"{feeder['charging']} charging, and room for {feeder['capacity'] - 1}"
    if feeder["charging"] >= feeder["capacity"] - 1:
        return f"waits for {name}, which is full: it has {load}"
    chance = start_probability(feeder["starts"], max(1, feeder["waiting"]))
    odds = f"{chance:.0%}" if chance >= 0.01 else "under 1%"
    every = f"every {feeder['interval_seconds']} s"
    return f"waits for a random start on {name}, which has {load}; its chance is {odds} {every}"
