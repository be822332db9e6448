"""The energy that a driver or a car has asked for, and when the car leaves."""

from datetime import datetime, time, timedelta, tzinfo
from typing import Literal

from csms.common.weekly import next_at
from csms.db.pool import Db, Row
from csms.fleet.topics import CHARGER_CHANGED
from csms.power.prediction.departure import StatedNeed
from csms.services import Services
from csms.sessions.energy.readings import SO_FAR_SQL, energy_so_far

MAX_NEEDED_WH, MAX_STAY = 2_000_000, timedelta(days=31)
_Source = Literal["driver", "car"]

# The columns that `need_of` reads, of the charging session `s`.
NEED_SQL = """(select to_jsonb(n) from session_needs n where session_id = s.id and source = 'driver') as stated_need,
              (select to_jsonb(n) from session_needs n where session_id = s.id and source = 'car') as car_need,
              (select to_jsonb(n) from driver_needs n where driver_id = s.driver_id) as usual_need"""


def need_of(session: Row, zone: tzinfo) -> StatedNeed:
    """Return the energy and the departure that count for a charging session.

    For each, what the driver stated for this stay comes first, then what the car stated, then the driver's usual need.
    """
    started_at, usual = session["started_at"], session["usual_need"] or {}
    stated = [need for need in (session["stated_need"], session["car_need"]) if need]
    energy_wh = next((need["energy_wh"] for need in (*stated, usual) if need.get("energy_wh") is not None), None)
    leaves_at = next((datetime.fromisoformat(need["leaves_at"]) for need in stated if need["leaves_at"]), None)
    if leaves_at is None and usual.get("by_time"):
        leaves_at = next_at(time.fromisoformat(usual["by_time"]), started_at, zone)
    return StatedNeed(energy_wh, max(0.0, (leaves_at - started_at).total_seconds() / 3600) if leaves_at else None)


async def store_need(
    db: Db, session_id: int, source: _Source, energy_wh: float | None, leaves_at: datetime | None, now: datetime
) -> None:
    """Store what the driver or the car states for one charging session, in place of what it stated before."""
    upsert = """insert into session_needs (session_id, source, energy_wh, leaves_at, stated_at)
                values ($1, $2, $3, $4, $5)
                on conflict (session_id, source) do update set energy_wh = $3, leaves_at = $4, stated_at = $5"""
    await db.execute(upsert, session_id, source, energy_wh, leaves_at, now)


async def store_car_need(
    services: Services, charger_id: int, evse_number: int, more_wh: float | None, leaves_at: datetime | None
) -> bool:
    """Store what a car asks for on top of what it has had. Return whether we will send it a limit."""
    query = f"""select s.id, {SO_FAR_SQL}, is_controlled($1) from sessions s join evses e on e.id = s.evse_id
                where s.occupies and s.charger_id = $1 and e.number = $2"""
    if (session := await services.pool.fetchrow(query, charger_id, evse_number)) is None:
        return False
    energy_wh = None if more_wh is None else more_wh + float(energy_so_far(session).energy_wh)
    await store_need(services.pool, session["id"], "car", energy_wh, leaves_at, services.clock.now())
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)
    return bool(session["is_controlled"])
