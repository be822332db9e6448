"""Handles a second stop for a charging session, with another meter reading than the first."""

from datetime import timedelta

from csms.db.pool import Connection
from csms.sessions.energy import register_gaps
from csms.sessions.energy.model import ROUNDING_WH
from csms.sessions.energy.readings import as_float
from csms.sessions.flags import Flag
from csms.sessions.lifecycle import finalize
from csms.sessions.transaction_events import StopEvent


async def record_second_stop(db: Connection, session_id: int, stop: StopEvent) -> None:
    """Keep the higher of the two readings, and flag the charging session so that a person approves it."""
    query = """select s.*, following.meter_start_wh as next_start_wh, following.started_at as next_started_at
               from sessions s left join lateral (
                   select meter_start_wh, started_at from sessions where charger_id = s.charger_id and id > s.id
                      and evse_id = s.evse_id order by id limit 1) following on true
               where s.id = $1 for update of s"""
    (s,) = await db.fetch(query, session_id)
    start_wh, first_wh, next_wh = (as_float(s[name]) for name in ("meter_start_wh", "meter_stop_wh", "next_start_wh"))
    if (second_wh := stop.meter_wh) is None:
        return
    # Some firmware reads the meter anew for each try, by when the next car may have charged.
    if next_wh is not None and next_wh > (start_wh or 0):
        second_wh = min(second_wh, next_wh)
    if first_wh is not None and abs(second_wh - first_wh) <= ROUNDING_WH:
        return
    is_higher = first_wh is None or second_wh > first_wh
    if not is_higher and (s["lower_stop_wh"] is not None or second_wh <= (start_wh or 0)):
        return  # the first stop again, or a placeholder
    stopped_at = stop.stamp.at + timedelta(seconds=s["clock_shift_seconds"])
    ended_at = min(stopped_at, s["next_started_at"] or stopped_at) if is_higher else None
    query = """update sessions set meter_stop_wh = greatest(meter_stop_wh, $2::float8::numeric),
                   lower_stop_wh = case when meter_stop_wh is not null
                                        then least(lower_stop_wh, meter_stop_wh, $2::float8::numeric) end,
                   ended_at = greatest(ended_at, $3), approved_flags = array_remove(approved_flags, $4),
                   flags = flags || case when meter_stop_wh is not null or review is not null then array[$4] end
               where id = $1"""
    await db.execute(query, session_id, second_wh, ended_at, Flag.SECOND_STOP)
    await finalize(db, session_id)
    await register_gaps.check_around(db, session_id)
