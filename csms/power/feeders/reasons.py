"""Why a car waits for its feeder."""

from datetime import datetime
from zoneinfo import ZoneInfo

from csms.common.messages import Message
from csms.db.pool import Db
from csms.power.feeders.model import start_probability
from csms.power.feeders.service import is_open, next_change


async def feeder_reason(db: Db, session_id: int, now: datetime) -> Message | None:
    """Return what a charging session waits for, or None if its site has no feeder."""
    query = """select f.*, t.timezone as site_zone, d.starts_at from sessions s join sites t on t.id = s.site_id
               join feeders f on f.id = t.feeder_id left join feeder_starts d on d.session_id = s.id where s.id = $1"""
    feeder = await db.fetchrow(query, session_id)
    if feeder is None:
        return None
    name, zone = feeder["name"], ZoneInfo(feeder["site_zone"])
    if not is_open(feeder, now) and (opens := next_change(feeder, now)):
        return Message("feeder-window-closed", name=name, at=opens.astimezone(zone))
    if feeder["starts_at"]:
        return Message("feeder-start-drawn", name=name, at=feeder["starts_at"].astimezone(zone))
    if feeder["counted_at"] is None or feeder["starts"] is None:
        return Message("feeder-not-counted", name=name)
    charging, room = feeder["charging"], feeder["capacity"] - 1
    if charging >= room:
        return Message("feeder-full", name=name, charging=charging, room=room)
    chance = start_probability(feeder["starts"], max(1, feeder["waiting"]))
    code = "feeder-random-start" if chance >= 0.01 else "feeder-unlikely-start"
    return Message(code, name=name, charging=charging, room=room, chance=chance, seconds=feeder["interval_seconds"])
