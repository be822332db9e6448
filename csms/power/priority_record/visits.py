"""Reading the visits of emergency vehicles from the database."""

import asyncio
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.authorization.levels import is_emergency, level_at
from csms.common.messages import Message
from csms.db.pool import Db, Row
from csms.operations.declare import Output
from csms.operations.fields import Number, Worded
from csms.power.priority_record import RecordFilter
from csms.power.priority_record.metering import EvseRating, VisitReading, current_samples
from csms.power.priority_record.timing import TOLERANCE, EmergencyStay, OfferedCurrent, Timing, visit_timing
from csms.sessions.energy.readings import SO_FAR_SQL, as_float, energy_so_far

_TIMES_SQL = "array[s.started_at, s.ended_at, s.end_received_at]"
_FINAL_AFTER = timedelta(hours=1)  # readings may follow the stop
_MAX_AGE = timedelta(days=30)  # less than anything is kept, so that a visit which retention has removed stays away
_BATCH_SIZE = 50

_VISITS_SQL = f"""
    select {SO_FAR_SQL}, s.id, s.ended_at, s.received_at, s.end_received_at, s.closing, s.meter_stop_wh,
           num_nonnulls(s.meter_start_wh, s.meter_stop_wh) = 2 or exists (
               select from readings where session_id = s.id and at > s.started_at and energy_wh is not null) is_metered,
           v.level, v.level_came_late, v.steered, case when v.timing_of = {_TIMES_SQL} then v.timing end as timing,
           site.name as site, c.ocpp_id as charger, e.number as connector, s.userid as token, p.provider_id as provider,
           coalesce(site.voltage, 230) as voltage, rated.kind, rated.max_amps, rated.max_power_w,
           least(cardinality(rated.wired_phases), site.phases, 3) as phases
    from emergency_visits v join sessions s on s.id = v.session_id join chargers c on c.id = s.charger_id
    left join sites site on site.id = s.site_id left join evses e on e.id = s.evse_id
    left join peers p on p.id = s.peer_id
    cross join lateral (select * from evses where charger_id = c.id
                        order by id = s.evse_id desc, number limit 1) rated"""


class _VisitIdentity(Output):
    session: int
    token: str | None
    provider: str | None = Field(description="A guest's home provider.")
    level: str = Field(description="The highest priority level that it had.")
    level_came_late: bool = Field(description="Whether it got its level only after its start.")
    site: str | None
    charger: str
    connector: int | None


class EmergencyVisit(Timing, _VisitIdentity):
    """One charging session of an emergency vehicle, and how it was served."""

    energy_wh: Number | None = Field(description="It is null if the charger has sent no meter readings.")
    cause: Worded | None = Field(description="The cause that held longest in its waits and shortfalls.")


async def load_visits(db: Db, wanted: RecordFilter) -> list[EmergencyVisit]:
    """Return the visits that overlap the period, in the order of their arrival."""
    query = f"""{_VISITS_SQL} where least(s.started_at, s.received_at) <= $2
                and greatest(s.started_at, coalesce(s.ended_at, 'infinity')) >= $1
                and ($3::bigint[] is null or s.site_id = any($3)) order by s.started_at, s.id limit $4"""
    found = []
    for row in await db.fetch(query, *wanted):
        times = Timing(**row["timing"]) if row["timing"] else await _timing(db, row)
        who = {**row, "session": row["id"], "level": str(row["level"]), "energy_wh": energy_so_far(row).energy_wh}
        if not who["energy_wh"] and not row["is_metered"]:
            who["energy_wh"] = None
        causes = [cause for delay in times.delays if delay.kind in ("wait", "shortfall") for cause in delay.causes]
        cause = max(causes, key=lambda each: each.seconds).text if causes else None
        found.append(EmergencyVisit(**who | dict(times), cause=cause))
        if len(found) % _BATCH_SIZE == 0:
            await asyncio.sleep(0)  # so that chargers are answered in between
    return found


async def store_timings(db: Db, now: datetime) -> bool:
    """Store the timing of some ended visits, so that it outlasts their readings. Return whether more may be due."""
    due = "v.timing is null and not (s.occupies or s.awaits_events) and s.end_received_at < $1"
    rows = await db.fetch(f"{_VISITS_SQL} where {due} limit {_BATCH_SIZE}", now - _FINAL_AFTER)
    update = "update emergency_visits set timing = $2, timing_of = $3 where session_id = $1"
    for row in rows:
        times = [row["started_at"], row["ended_at"], row["end_received_at"]]
        await db.execute(update, row["id"], (await _timing(db, row)).to_stored(), times)
    return len(rows) == _BATCH_SIZE


async def add_late_visits(db: Db, after_id: int, now: datetime) -> None:
    """Record the visits whose start was reported late, and that had an emergency level when they really began.

    The trigger misses them, since a charging session gets the level of the moment at which it is reported.
    """
    sql = """select s.id, s.started_at, g.level, g.weekly_windows, coalesce(site.timezone, provider_zone())
             from grants g left join tokens t on t.id = g.token_id
             join sessions s on s.started_at >= g.valid_from
                            and s.started_at < least(g.valid_until, g.revoked_at, 'infinity')
             left join peers p on p.id = s.peer_id left join sites site on site.id = s.site_id
             where s.id > $1 and s.received_at > greatest($2, s.started_at + $3::interval)
               and (s.token_id = g.token_id or g.vehicle_id in (s.vehicle_id, upper(p.provider_id || '*' || s.userid)))
               and not exists (select from emergency_visits where session_id = s.id)"""
    rows = await db.fetch(sql, after_id, now - _MAX_AGE, TOLERANCE)
    insert = """insert into emergency_visits (session_id, level, steered)
                select id, $2, is_controlled(charger_id) from sessions where id = $1 on conflict do nothing"""
    for session_id, started_at, level, windows, zone in rows:
        level = level_at(level, windows or [], started_at.astimezone(ZoneInfo(zone)))
        if level and is_emergency(level):
            await db.execute(insert, session_id, int(level))


async def _timing(db: Db, s: Row) -> Timing:
    """Work out the timing of the charging session `s` from its offers and readings."""
    query = """select started_at, ended_at, least_amps, most_amps, full_amps, state, cause
               from emergency_offers where session_id = $1 order by started_at"""
    offers = [OfferedCurrent(*row)._replace(reason=Message.of(row["cause"])) for row in await db.fetch(query, s["id"])]
    query = """select at, max(energy_wh), max(power_w), max(greatest(amps_l1, amps_l2, amps_l3)) from readings
               where session_id = $1 group by at order by at"""
    shift, phases = _clock_error(s), s["phases"]
    rated_amps = s["max_power_w"] / (s["voltage"] * phases) if s["max_power_w"] else s["max_amps"]
    readings = [VisitReading(s["started_at"], as_float(s["meter_start_wh"]))]
    readings += [VisitReading(*row) for row in await db.fetch(query, s["id"])]
    if s["closing"]:
        readings.append(VisitReading(s["ended_at"], as_float(s["meter_stop_wh"])))
    readings = [each._replace(at=each.at + shift) for each in readings]
    left_at = s["ended_at"] and max(s["started_at"], s["ended_at"]) + shift
    if left_at and not s["closing"] and offers:  # its stop never came, so its end is only its last reading
        left_at = max(left_at, offers[-1].ended_at)
    stay = EmergencyStay(readings[0].at, s["received_at"], left_at, rated_amps, s["steered"], s["level_came_late"])
    if stay.level_came_late and offers:
        offers = [*await _pauses(db, s["id"], offers[0].started_at, rated_amps), *offers]
    rating = EvseRating(rated_amps, phases, s["voltage"], s["kind"] == "dc")
    return await asyncio.to_thread(lambda: visit_timing(stay, offers, [*current_samples(readings, rating)]))


async def _pauses(db: Db, session_id: int, before: datetime, rated_amps: float) -> list[OfferedCurrent]:
    """Return a car's pauses as offers of 0 A. Nothing else is on record from before it had its level."""
    query = """select started_at, least(ended_at, $2), reason from pauses
               where session_id = $1 and started_at < $2 order by started_at"""
    offers = []
    for start, end, stored in await db.fetch(query, session_id, before):
        reason = Message("delay-paused-without-level", reason=Message.of(stored))
        offers.append(OfferedCurrent(start, end, 0, 0, rated_amps, "offered", reason))
    return offers


def _clock_error(s: Row) -> timedelta:
    """Return what to add to the charger's times. A queued start is late too, but only a slow clock delays both."""
    lag: timedelta = s["received_at"] - s["started_at"]
    if lag < timedelta():
        return lag
    is_long = s["closing"] and s["ended_at"] - s["started_at"] > TOLERANCE
    is_slow = is_long and lag > TOLERANCE and abs(s["end_received_at"] - s["ended_at"] - lag) < TOLERANCE / 2
    return lag if is_slow else timedelta()
