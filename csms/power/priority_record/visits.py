"""Reading the visits of emergency vehicles from the database."""

import asyncio
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.authorization.levels import is_emergency, level_at
from csms.db.pool import Db, Row
from csms.operations.declare import Output
from csms.operations.fields import Number
from csms.power.priority_record.metering import Rating, VisitReading, samples
from csms.power.priority_record.timing import BRIEF, EmergencyStay, OfferedCurrent, Timing, timing
from csms.sessions.energy.readings import SO_FAR_SQL, as_float, energy_so_far

_TIMES = "array[s.started_at, s.ended_at, s.end_received_at]"
_SETTLES_AFTER = timedelta(hours=1)  # readings may follow the stop
_LOOKS_BACK = timedelta(days=30)  # less than anything is kept, so that a visit which retention has removed stays away
_AT_A_TIME = 50

_VISITS = f"""
    select {SO_FAR_SQL}, s.id, s.ended_at, s.received_at, s.end_received_at, s.closing, s.meter_stop_wh,
           num_nonnulls(s.meter_start_wh, s.meter_stop_wh) = 2 or exists (
               select from readings where session_id = s.id and at > s.started_at and energy_wh is not null) is_metered,
           v.level, v.level_came_late, v.steered, case when v.timing_of = {_TIMES} then v.timing end as timing,
           site.name as site, c.ocpp_id as charger, e.number as connector, s.userid as token, p.provider_id as provider,
           coalesce(site.voltage, 230) as voltage, rated.kind, rated.max_amps, rated.max_power_w,
           least(cardinality(rated.wired_phases), site.phases, 3) as phases
    from emergency_visits v join sessions s on s.id = v.session_id join chargers c on c.id = s.charger_id
    left join sites site on site.id = s.site_id left join evses e on e.id = s.evse_id
    left join peers p on p.id = s.peer_id
    cross join lateral (select * from evses where charger_id = c.id
                        order by id = s.evse_id desc, number limit 1) rated"""


class _Who(Output):
    session: int
    token: str | None
    provider: str | None = Field(description="A guest's home provider.")
    level: str = Field(description="The highest that it had.")
    level_came_late: bool = Field(description="It got its level after its start.")
    site: str | None
    charger: str
    connector: int | None


class EmergencyVisit(Timing, _Who):
    energy_wh: Number | None = Field(description="Null if its meter has not told.")
    cause: str | None = Field(description="The cause that held longest in its waits and shortfalls.")


async def visits(
    db: Db, since: datetime, until: datetime, site_ids: list[int] | None, *, most: int
) -> list[EmergencyVisit]:
    """Those that were there at some time in the period, in the order of their arrival."""
    rows = await db.fetch(
        f"""{_VISITS} where least(s.started_at, s.received_at) <= $2
                        and greatest(s.started_at, coalesce(s.ended_at, 'infinity')) >= $1
                        and ($3::bigint[] is null or s.site_id = any($3)) order by s.started_at, s.id limit $4""",
        since,
        until,
        site_ids,
        most,
    )
    found = []
    for row in rows:
        times = Timing(**row["timing"]) if row["timing"] else await _timing(db, row)
        who = {**row, "session": row["id"], "level": str(row["level"]), "energy_wh": energy_so_far(row).energy_wh}
        if not who["energy_wh"] and not row["is_metered"]:
            who["energy_wh"] = None
        causes = [cause for delay in times.delays if delay.kind in ("wait", "shortfall") for cause in delay.causes]
        cause = max(causes, key=lambda each: each.seconds).text if causes else None
        found.append(EmergencyVisit(**who | dict(times), cause=cause))
        if len(found) % _AT_A_TIME == 0:
            await asyncio.sleep(0)  # so that chargers are answered in between
    return found


async def settle(db: Db, now: datetime) -> bool:
    """Store the timing of some that have ended, so that it outlasts their readings. Say whether more may be due."""
    rows = await db.fetch(
        f"""{_VISITS} where v.timing is null and not (s.occupies or s.awaits_events) and s.end_received_at < $1
            limit {_AT_A_TIME}""",
        now - _SETTLES_AFTER,
    )
    for row in rows:
        await db.execute(
            "update emergency_visits set timing = $2, timing_of = $3 where session_id = $1",
            row["id"],
            (await _timing(db, row)).model_dump(mode="json"),
            [row["started_at"], row["ended_at"], row["end_received_at"]],
        )
    return len(rows) == _AT_A_TIME


async def enter_late_ones(db: Db, after_id: int, now: datetime) -> None:
    """A start that is reported late gets the level of that moment, though it may have had one when it happened."""
    rows = await db.fetch(
        """select s.id, s.started_at, g.level, g.weekly_windows, coalesce(site.timezone, provider_zone())
           from grants g left join tokens t on t.id = g.token_id
           join sessions s on s.started_at >= g.valid_from
                          and s.started_at < least(g.valid_until, g.revoked_at, 'infinity')
           left join peers p on p.id = s.peer_id left join sites site on site.id = s.site_id
           where s.id > $1 and s.received_at > greatest($2, s.started_at + $3::interval)
             and (s.token_id = g.token_id or g.vehicle_id in (s.vehicle_id, upper(p.provider_id || '*' || s.userid)))
             and not exists (select from emergency_visits where session_id = s.id)""",
        after_id,
        now - _LOOKS_BACK,
        BRIEF,
    )
    for session_id, started_at, level, windows, zone in rows:
        level = level_at(level, windows or [], started_at.astimezone(ZoneInfo(zone)))
        if level and is_emergency(level):
            await db.execute(
                """insert into emergency_visits (session_id, level, steered)
                   select id, $2, is_controlled(charger_id) from sessions where id = $1 on conflict do nothing""",
                session_id,
                int(level),
            )


async def _timing(db: Db, s: Row) -> Timing:
    offers = [
        OfferedCurrent(*row)
        for row in await db.fetch(
            f"select {', '.join(OfferedCurrent._fields)} from emergency_offers where session_id = $1 order by 1",
            s["id"],
        )
    ]
    readings = await db.fetch(
        """select at, max(energy_wh), max(power_w), max(greatest(amps_l1, amps_l2, amps_l3)) from readings
           where session_id = $1 group by at order by at""",
        s["id"],
    )
    shift, phases = _clock_error(s), s["phases"]
    rated_amps = s["max_power_w"] / (s["voltage"] * phases) if s["max_power_w"] else s["max_amps"]
    points = [
        VisitReading(s["started_at"], as_float(s["meter_start_wh"])),
        *(VisitReading(*reading) for reading in readings),
    ]
    if s["closing"]:
        points.append(VisitReading(s["ended_at"], as_float(s["meter_stop_wh"])))
    points = [point._replace(at=point.at + shift) for point in points]
    left_at = s["ended_at"] and max(s["started_at"], s["ended_at"]) + shift
    if left_at and not s["closing"] and offers:  # its stop never came, so its end is only its last reading
        left_at = max(left_at, offers[-1].ended_at)
    stay = EmergencyStay(points[0].at, s["received_at"], left_at, rated_amps, s["steered"], s["level_came_late"])
    if stay.level_came_late and offers:
        offers = [*await _pauses(db, s["id"], offers[0].started_at, rated_amps), *offers]
    rating = Rating(rated_amps, phases, s["voltage"], s["kind"] == "dc")
    return await asyncio.to_thread(lambda: timing(stay, offers, [*samples(points, rating)]))


async def _pauses(db: Db, session_id: int, before: datetime, rated_amps: float) -> list[OfferedCurrent]:
    """Of its time as an ordinary car, only these are on record."""
    rows = await db.fetch(
        """select started_at, least(ended_at, $2), reason from pauses
           where session_id = $1 and started_at < $2 order by started_at""",
        session_id,
        before,
    )
    cause = "it had no emergency level yet: {}".format
    return [OfferedCurrent(start, end, 0, 0, rated_amps, "offered", cause(reason)) for start, end, reason in rows]


def _clock_error(s: Row) -> timedelta:
    """What to add to the charger's times. A queued start is late, but only a slow clock makes the stop as late."""
    lag: timedelta = s["received_at"] - s["started_at"]
    if lag < timedelta():
        return lag
    is_long = s["closing"] and s["ended_at"] - s["started_at"] > BRIEF
    is_slow = is_long and lag > BRIEF and abs(s["end_received_at"] - s["ended_at"] - lag) < BRIEF / 2
    return lag if is_slow else timedelta()
