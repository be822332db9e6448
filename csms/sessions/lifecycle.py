"""The changes in a charging session's life, each within the caller's transaction."""

import itertools
import json
from datetime import datetime, timedelta
from decimal import Decimal

from csms.authorization.decision import Decision
from csms.authorization.reservations import mark_used
from csms.db.pool import Connection, Row
from csms.events.log import Event, Kind, append
from csms.fleet.status import ensure_evse
from csms.sessions import clocks
from csms.sessions.charging_states import WITH_EARLY_REPORTS_SQL
from csms.sessions.energy import register_gaps
from csms.sessions.energy.intervals import intervals_sql, parse_intervals
from csms.sessions.energy.points import MeterPoint
from csms.sessions.energy.readings import RATED_WATTS_SQL, as_float
from csms.sessions.energy.validation import delivered_energy
from csms.sessions.flags import Flag
from csms.sessions.messages import Start, Stop
from csms.tariffs.versions import applying_sql

_VERSION = applying_sql("s", "s.started_at")
# These are facts about its messages. All other flags are worked out afresh whenever it is settled.
_LASTING = {
    Flag.START_MISSING,
    Flag.STOP_MISSING,
    Flag.TIME_ESTIMATED,
    Flag.CLOCK_STEP,
    Flag.SECOND_STOP,
    Flag.METER_GAP,
    Flag.METER_OVERLAP,
}


async def create(db: Connection, charger_id: int, start: Start, opening: str, now: datetime, *, running: bool) -> int:
    """It lacks its start until `record_start` is called."""
    (row,) = await db.fetch(
        """insert into sessions (charger_id, site_id, transaction_id, opening, started_at, received_at, occupies, flags)
           select c.id, k.site_id, coalesce($2, nextval('transaction_ids')::text), $3, $4, $5, $6, $7
           from chargers c left join circuits k on k.id = c.circuit_id where c.id = $1 returning id, site_id""",
        charger_id,
        start.transaction_id,
        opening,
        start.stamp.at,
        now,
        running,
        [Flag.START_MISSING],
    )
    session_id: int = row["id"]
    await append(db, Event(Kind.SESSION_STARTED, start.stamp.at, row["site_id"], charger_id, session_id))
    return session_id


async def record_start(db: Connection, session_id: int, start: Start) -> None:
    await db.execute(
        """update sessions s set opening = $2, started_at = $3, reported_start = $4, start_ahead_seconds = $5,
                meter_start_wh = $6::float8, flags = array_remove(flags, $7) || $8::text[]
            where id = $1""",
        session_id,
        start.digest(),
        start.stamp.at,
        start.stamp.text,
        start.stamp.ahead_seconds,
        start.meter_wh,
        Flag.START_MISSING,
        [Flag.TIME_ESTIMATED] if start.stamp.estimated else [],
    )


async def assign_tariff(db: Connection, session_id: int) -> None:
    """As it was at the start. Call it whenever the start, the EVSE or the token has become known."""
    await db.execute(
        f"update sessions s set tariff_version_id = {_VERSION} where id = $1 and review is null", session_id
    )


async def assign_evse(db: Connection, session_id: int, charger_id: int, evse_number: int, now: datetime) -> None:
    """Put it on an EVSE. If it is running, one that was there before has lost its stop, or that is yet to come."""
    evse_id, _ = await ensure_evse(db, charger_id, evse_number)
    former_id = await db.fetchval(
        """select s.id from sessions s join sessions newer on newer.id = $2 and newer.occupies
           where s.evse_id = $1 and s.occupies and s.id <> $2""",
        evse_id,
        session_id,
    )
    if former_id:
        await close_without_stop(db, former_id, now, vacated=True)
    earlier = await db.fetchval(
        f"""update sessions own set evse_id = $2, states = {WITH_EARLY_REPORTS_SQL}
            where id = $1 returning {register_gaps.EARLIER_SQL}""",
        session_id,
        evse_id,
    )
    await register_gaps.update_flags(db, [*itertools.starmap(register_gaps.AdjacentSession, earlier)])


async def attach_token(db: Connection, session_id: int, presented: str, decision: Decision) -> None:
    evse_id = await db.fetchval(
        """update sessions set presented_token = $2, token_status = $3, allowed = $4, userid = nullif($5, ''),
                               token_id = $6, driver_id = $7, peer_id = $8, authorization_id = $9, priority = $10,
                               current_priority = $10, flags = array_remove(flags, $11) || $12::text[],
                               vehicle_id = coalesce($13, vehicle_id), vouched_priority = $14,
                               certified_priority = $15, certified_at = null, began_offline = $16,
                               bought_priority = null
           where id = $1 and review is null returning evse_id""",
        session_id,
        presented,
        decision.status,
        decision.accepted,
        decision.userid,
        decision.token_id,
        decision.driver_id,
        decision.peer_id,
        decision.authorization_id,
        decision.priority,
        Flag.NOT_AUTHORIZED,
        [] if decision.accepted or decision.began_offline else [Flag.NOT_AUTHORIZED],
        decision.vehicle,
        decision.vouched,
        decision.certified,
        decision.began_offline,
    )
    if decision.accepted and decision.reservation_id and evse_id:
        await mark_used(db, decision.reservation_id)


async def record_stop(db: Connection, session_id: int, stop: Stop, now: datetime, *, awaits_events: bool) -> None:
    (s,) = await db.fetch(
        """update sessions s set occupies = false, ended_at = $2, reported_stop = $3, meter_stop_wh = $4::float8,
               stop_reason = $5, closing = $6, end_received_at = $7, awaits_events = $8,
               flags = array_remove(flags, $9) || $10::text[]
                       || case when abs(start_ahead_seconds - $11) > $12 then $13::text[] end
           where id = $1 returning id, charger_id, started_at, received_at, start_ahead_seconds, flags,
                                   (select clock_behind_seconds from chargers where id = s.charger_id)""",
        session_id,
        stop.stamp.at,
        stop.stamp.text,
        stop.meter_wh,
        stop.reason,
        stop.digest(),
        now,
        awaits_events,
        Flag.STOP_MISSING,
        [Flag.TIME_ESTIMATED] if stop.stamp.estimated else [],
        stop.stamp.ahead_seconds,
        clocks.ABOUT_NOW_SECONDS,
        [Flag.CLOCK_STEP],
    )
    if not {Flag.START_MISSING, Flag.TIME_ESTIMATED, Flag.CLOCK_STEP} & {*s["flags"]}:
        await _check_clock(db, s, stop, now)
    await finalize(db, session_id)


async def _check_clock(db: Connection, s: Row, stop: Stop, now: datetime) -> None:
    """Move a charging session that has just ended to its true time, or note that its time is in doubt."""
    times = s["received_at"] - s["started_at"], now - stop.stamp.at, now - s["received_at"]
    arrival = clocks.Arrival(*(time.total_seconds() for time in times))
    was_right = max(arrival[:2]) <= clocks.ABOUT_NOW_SECONDS and not s["start_ahead_seconds"]
    if was_right and s["clock_behind_seconds"]:
        await db.execute("update chargers set clock_behind_seconds = null where id = $1", s["charger_id"])
    verdict = clocks.estimate_clock(arrival, stop.lateness, s["clock_behind_seconds"])
    if any(verdict):
        await db.execute(
            """update sessions set clock_shift_seconds = $2, clock_doubt_seconds = $3, flags = flags || $4::text[],
                                   started_at = started_at + $5, ended_at = ended_at + $5,
                                   other_likely_start = started_at + $5 + make_interval(secs => $3::integer)
               where id = $1""",
            s["id"],
            verdict.shift_seconds,
            verdict.doubt_seconds,
            [Flag.CLOCK_STEP] if verdict.stepped else [],
            timedelta(seconds=verdict.shift_seconds),
        )
        await assign_tariff(db, s["id"])


async def close_without_stop(db: Connection, session_id: int, now: datetime, *, vacated: bool) -> None:
    """End it at its last reading, and flag it. The real stop corrects that, if it comes."""
    await db.execute(
        """update sessions s set occupies = occupies and not $3, end_received_at = $2, flags = flags || $4::text[],
               ended_at = greatest(s.started_at, (select max(at) from readings where session_id = s.id))
           where id = $1 and closing is null""",
        session_id,
        now,
        vacated,
        [Flag.STOP_MISSING],
    )
    await finalize(db, session_id)


async def reopen(db: Connection, session_id: int) -> None:
    """It was given up, but is running after all. That cannot be once another has taken its EVSE."""
    await db.execute(
        """update sessions s set occupies = true, ended_at = null, end_received_at = null, energy_wh = null,
                                 review = null, approved_flags = '{}', corrected_wh = null, corrected_end = null,
                                 flags = array(select unnest(flags) intersect select unnest($2::text[]))
           where id = $1 and closing is null
             and not exists (select from sessions newer where newer.charger_id = s.charger_id
                                                          and newer.evse_id = s.evse_id and newer.id > s.id)""",
        session_id,
        [*_LASTING - {Flag.STOP_MISSING}, Flag.NOT_AUTHORIZED],
    )


async def finalize(db: Connection, session_id: int) -> None:
    """Work out the energy and the flags of an ended charging session, and tell billing."""
    (s,) = await db.fetch(
        f"""select s.*, {RATED_WATTS_SQL} as rated_watts, (select voltage from sites where id = s.site_id),
                   {intervals_sql()} as by_interval
            from sessions s where id = $1 for update""",
        session_id,
    )
    if s["ended_at"] is None:
        return
    readings = await db.fetch(
        """select at + $2 as at, energy_wh, power_w, greatest(amps_l1, amps_l2, amps_l3), edge, other_samples
           from readings where session_id = $1 order by 1, 2""",
        session_id,
        timedelta(seconds=s["clock_shift_seconds"]),
    )
    started_at = s["started_at"]
    if Flag.START_MISSING in s["flags"] and readings:
        started_at = min(started_at, readings[0]["at"])
    start = MeterPoint(started_at, _stated(s["meter_start_wh"], readings, "begin"))
    stop = MeterPoint(s["ended_at"], _stated(s["meter_stop_wh"], readings, "end")) if s["closing"] else None
    points = [MeterPoint(*reading[:4]) for reading in readings]
    by_interval = parse_intervals(s["by_interval"])
    energy_wh, flags = delivered_energy(start, points, stop, s["rated_watts"], by_interval, s["voltage"] or 230)
    if s["token_status"] != "accepted" and not s["began_offline"]:
        # Somebody who plugged in and left with nothing needs no review.
        flags = (
            flags | {Flag.NOT_AUTHORIZED}
            if energy_wh
            else flags - {Flag.START_READING_MISSING, Flag.STOP_READING_MISSING}
        )
    started_at, ended_at = s["corrected_start"] or started_at, s["corrected_end"] or s["ended_at"]
    if ended_at < started_at:
        flags.add(Flag.CLOCK_BACKWARDS)
    # A site's first tariff also covers what had begun without one.
    await db.execute(
        f"""update sessions s set started_at = $2, energy_wh = coalesce(corrected_wh, $3), flags = $4,
                signed_values = $5, ended_at = $6,
                tariff_version_id = coalesce(s.tariff_version_id, {applying_sql("s", "$2")})
            where s.id = $1""",
        session_id,
        started_at,
        energy_wh,
        sorted(flags | (_LASTING & set(s["flags"]))),
        _signed_values(readings),
        ended_at,
    )
    await append(db, Event(Kind.SESSION_ENDED, ended_at, s["site_id"], s["charger_id"], session_id))


async def finalize_if_open(db: Connection, session_id: int) -> None:
    """After a late reading. One that has ended without a doubt may have been billed, and is left as it is."""
    is_open = await db.fetchval(
        """select closing is null or flags <> '{}' or awaits_events or token_status is null
           from sessions where id = $1 for no key update""",
        session_id,
    )
    if is_open:
        await finalize(db, session_id)


def _stated(register_wh: Decimal | None, readings: list[Row], edge: str) -> float | None:
    marked = (reading["energy_wh"] for reading in readings if reading["edge"] == edge)
    return next(marked, None) if register_wh is None else as_float(register_wh)


def _signed_values(readings: list[Row]) -> list[str]:
    samples = [sample for reading in readings for sample in reading["other_samples"] or []]
    return [
        json.dumps(sample["signedMeterValue"]) if "signedMeterValue" in sample else sample["value"]
        for sample in samples
        if "signedMeterValue" in sample or sample.get("format") == "SignedData"
    ]
