"""What a driver or a car has said that it needs: so much energy, by such a time."""

from datetime import datetime, time, timedelta, tzinfo
from typing import Literal

from csms.common.weekly import next_at
from csms.db.pool import Db, Row
from csms.fleet.topics import CHARGER_CHANGED
from csms.power.prediction.departure import StatedNeed
from csms.services import Services
from csms.sessions.energy.readings import SO_FAR_SQL, energy_so_far

MAX_NEEDED_WH, MAX_STAY = 2_000_000, timedelta(days=31)

# The columns that `need_of` reads, of the charging session `s`.
NEED_SQL = """(select to_jsonb(n) from session_needs n where session_id = s.id and source = 'driver') as stated_need,
              (select to_jsonb(n) from session_needs n where session_id = s.id and source = 'car') as car_need,
              (select to_jsonb(n) from driver_needs n where driver_id = s.driver_id) as usual_need"""


def need_of(session: Row, zone: tzinfo) -> StatedNeed:
    """For each of the two, the driver's word for this stay comes first, then the car's, then the driver's default."""
    started_at, usual = session["started_at"], session["usual_need"] or {}
    stated = [need for need in (session["stated_need"], session["car_need"]) if need]
    energy_wh = next((need["energy_wh"] for need in (*stated, usual) if need.get("energy_wh") is not None), None)
    leaves_at = next((datetime.fromisoformat(need["leaves_at"]) for need in stated if need["leaves_at"]), None)
    if leaves_at is None and usual.get("by_time"):
        leaves_at = next_at(time.fromisoformat(usual["by_time"]), started_at, zone)
    return StatedNeed(
        energy_wh, None if leaves_at is None else max(0.0, (leaves_at - started_at).total_seconds() / 3600)
    )


async def state_need(
    db: Db,
    session_id: int,
    source: Literal["driver", "car"],
    energy_wh: float | None,
    leaves_at: datetime | None,
    now: datetime,
) -> None:
    await db.execute(
        """insert into session_needs (session_id, source, energy_wh, leaves_at, stated_at) values ($1, $2, $3, $4, $5)
           on conflict (session_id, source) do update set energy_wh = $3, leaves_at = $4, stated_at = $5""",
        session_id,
        source,
        energy_wh,
        leaves_at,
        now,
    )


async def car_needs(
    services: Services, charger_id: int, evse_number: int, more_wh: float | None, leaves_at: datetime | None
) -> bool:
    """Say whether a limit will follow, which it does on a site that we manage."""
    session = await services.pool.fetchrow(
        f"""select s.id, {SO_FAR_SQL}, c.control <> 'none' and exists (
                       select from sites site join circuits root on root.site_id = site.id and root.parent_id is null
                       where site.id = s.site_id and site.mode = 'manage' and root.limit_amps is not null) as is_steered
            from sessions s join evses e on e.id = s.evse_id join chargers c on c.id = s.charger_id
            where s.occupies and s.charger_id = $1 and e.number = $2""",
        charger_id,
        evse_number,
    )
    if session is None:
        return False
    energy_wh = None if more_wh is None else more_wh + float(energy_so_far(session).energy_wh)
    await state_need(services.pool, session["id"], "car", energy_wh, leaves_at, services.clock.now())
    services.bus.publish(CHARGER_CHANGED, None, key=charger_id)
    return bool(session["is_steered"])
