"""The changes to a stored charging session, each made within the caller's database transaction.

The usual order is `create`, `record_start`, `assign_evse`, `attach_token`, `assign_tariff` and `record_stop`.
A charging session whose stop is lost gets `close_without_stop`, and `reopen` if it was running after all.
`finalize` follows each end, and each later change that may alter the energy or the flags.
"""

from datetime import datetime, timedelta
from decimal import Decimal

from csms.authorization.decision import Decision
from csms.authorization.reservations import mark_used
from csms.db.pool import Connection, Row
from csms.events.log import Event, EventType, append
from csms.fleet.status import ensure_evse
from csms.sessions import clocks
from csms.sessions.charging_states import WITH_EARLY_REPORTS_SQL
from csms.sessions.energy import register_gaps
from csms.sessions.energy.intervals import intervals_sql, parse_intervals
from csms.sessions.energy.meter_validation import DeliveredEnergy, delivered_energy
from csms.sessions.energy.model import DEFAULT_VOLTS, MeterPoint
from csms.sessions.energy.readings import EVSES_SQL, MAX_WATTS_SQL, as_float
from csms.sessions.flags import OF_END_READINGS, OF_MESSAGES, Flag
from csms.sessions.signed.checks import MUST_SIGN_SQL, check_signatures
from csms.sessions.signed.ocmf import signed_values_in
from csms.sessions.transaction_events import StartEvent, StopEvent
from csms.tariffs.versions import agreed_sql, applying_sql

_VERSION = f"coalesce({agreed_sql('s')}, {applying_sql('s', 's.started_at')})"
# These are facts about its messages and its neighbours. `finalize` works out all other flags afresh.
_KEPT_FLAGS = OF_MESSAGES | {Flag.TIME_ESTIMATED, Flag.CLOCK_STEP, Flag.METER_GAP, Flag.METER_OVERLAP}


async def create(
    db: Connection, charger_id: int, start: StartEvent, opening: str, now: datetime, *, running: bool
) -> int:
    """Insert a charging session and return its id. It is flagged `start-missing` until `record_start` is called.

    `opening` is the digest of the message that opened it, by which a repeat is recognised.
    """
    query = f"""
        insert into sessions (charger_id, site_id, transaction_id, opening, started_at, received_at, occupies, flags)
        select c.id, k.site_id, coalesce($2, nextval('transaction_ids')::text), $3, $4, $5, $6,
               array['{Flag.START_MISSING}']
        from chargers c left join circuits k on k.id = c.circuit_id where c.id = $1 returning id, site_id"""
    (row,) = await db.fetch(query, charger_id, start.transaction_id, opening, start.stamp.at, now, running)
    session_id: int = row["id"]
    await append(db, Event(EventType.SESSION_STARTED, start.stamp.at, row["site_id"], charger_id, session_id))
    return session_id


async def record_start(db: Connection, session_id: int, start: StartEvent) -> None:
    """Store the time and the register of the charger's start."""
    query = f"""update sessions s set opening = $2, started_at = $3, reported_start = $4, start_ahead_seconds = $5,
                    meter_start_wh = $6::float8, flags = array_remove(flags, '{Flag.START_MISSING}') || $7::text[]
                where id = $1"""
    stamp, flags = start.stamp, [Flag.TIME_ESTIMATED] if start.stamp.estimated else []
    await db.execute(
        query, session_id, start.digest(), stamp.at, stamp.text, stamp.ahead_seconds, start.meter_wh, flags
    )


async def assign_tariff(db: Connection, session_id: int) -> None:
    """Store the tariff version that applied at the start. Call it whenever the start, EVSE or token becomes known."""
    query = f"update sessions s set tariff_version_id = {_VERSION} where id = $1 and review is null"
    await db.execute(query, session_id)


async def assign_evse(db: Connection, session_id: int, charger_id: int, evse_number: int, now: datetime) -> None:
    """Put a charging session on its EVSE. If it is running, close any other there, whose stop is lost or late."""
    evse_id = await ensure_evse(db, charger_id, evse_number)
    former = """select s.id from sessions s join sessions newer on newer.id = $2 and newer.occupies
                where s.evse_id = $1 and s.occupies and s.id <> $2"""
    if former_id := await db.fetchval(former, evse_id, session_id):
        await close_without_stop(db, former_id, now, vacated=True)
    query = f"""update sessions own set evse_id = $2, states = {WITH_EARLY_REPORTS_SQL}
                where id = $1 returning {register_gaps.EARLIER_SQL}"""
    await register_gaps.update_flags(db, await db.fetchval(query, session_id, evse_id))


async def attach_token(db: Connection, session_id: int, presented: str, decision: Decision) -> None:
    """Store a token with what was decided about it: who pays, whether it may charge, and at which priority."""
    answer = decision.status, decision.accepted, decision.began_offline
    payer = decision.userid, decision.token_id, decision.driver_id, decision.peer_id, decision.authorization_id
    levels = decision.priority, decision.home_level, decision.authority_level
    query = f"""update sessions set presented_token = $2, token_status = $3, allowed = $4, began_offline = $5,
                    userid = nullif($6, ''), token_id = $7, driver_id = $8, peer_id = $9, authorization_id = $10,
                    priority = $11, current_priority = $11, vouched_priority = $12, certified_priority = $13,
                    vehicle_id = coalesce($14, vehicle_id), certified_at = null, bought_priority = null,
                    guest_token = $15,
                    flags = array_remove(flags, '{Flag.NOT_AUTHORIZED}')
                            || case when not ($4 or $5) then array['{Flag.NOT_AUTHORIZED}'] end
                where id = $1 and review is null returning evse_id"""
    shown = decision.vehicle, decision.stored_guest_token
    evse_id = await db.fetchval(query, session_id, presented, *answer, *payer, *levels, *shown)
    if decision.accepted and decision.reservation_id and evse_id:
        await mark_used(db, decision.reservation_id, session_id)


async def record_stop(db: Connection, session_id: int, stop: StopEvent, now: datetime, *, awaits_events: bool) -> None:
    """Store the charger's stop, check its clock, and finalize the charging session."""
    reported = stop.stamp.at, stop.stamp.text, stop.meter_wh, stop.reason, stop.digest()
    query = f"""update sessions s set occupies = false, ended_at = $2, reported_stop = $3, meter_stop_wh = $4::float8,
                    stop_reason = $5, closing = $6, end_received_at = $7, awaits_events = $8,
                    flags = array_remove(flags, '{Flag.STOP_MISSING}')
                            || case when $9 then array['{Flag.TIME_ESTIMATED}'] end
                            || case when abs(start_ahead_seconds - $10) > {clocks.ABOUT_NOW_SECONDS}
                                    then array['{Flag.CLOCK_STEP}'] end
                where id = $1 returning id, charger_id, started_at, received_at, start_ahead_seconds, flags,
                                        (select clock_behind_seconds from chargers where id = s.charger_id)"""
    (s,) = await db.fetch(
        query, session_id, *reported, now, awaits_events, stop.stamp.estimated, stop.stamp.ahead_seconds
    )
    if not {Flag.START_MISSING, Flag.TIME_ESTIMATED, Flag.CLOCK_STEP} & {*s["flags"]}:
        await _check_clock(db, s, stop, now)
    await finalize(db, session_id, at_stop=True)


async def _check_clock(db: Connection, s: Row, stop: StopEvent, now: datetime) -> None:
    """Move a charging session that has just ended to its true time, or note that its time is in doubt."""
    times = s["received_at"] - s["started_at"], now - stop.stamp.at, now - s["received_at"]
    arrival = clocks.Arrival(*(time.total_seconds() for time in times))
    if arrival.is_on_time and not s["start_ahead_seconds"] and s["clock_behind_seconds"]:
        await db.execute("update chargers set clock_behind_seconds = null where id = $1", s["charger_id"])
    shift, doubt, stepped = clocks.estimate_clock(arrival, stop.lateness, s["clock_behind_seconds"])
    if shift or doubt or stepped:
        query = """update sessions set clock_shift_seconds = $2, clock_doubt_seconds = $3, flags = flags || $4::text[],
                                       started_at = started_at + $5, ended_at = ended_at + $5,
                                       other_likely_start = started_at + $5 + make_interval(secs => $3::integer)
                   where id = $1"""
        await db.execute(query, s["id"], shift, doubt, [Flag.CLOCK_STEP] if stepped else [], timedelta(seconds=shift))
        await assign_tariff(db, s["id"])


async def close_without_stop(db: Connection, session_id: int, now: datetime, *, vacated: bool) -> None:
    """End a charging session at its last reading, and flag it. The real stop corrects that, if it comes.

    Unless the EVSE is known to be `vacated`, the car still counts as one that may draw current.
    """
    query = """update sessions s set occupies = occupies and not $3, end_received_at = $2, flags = flags || $4::text[],
                   ended_at = greatest(s.started_at, (select max(at) from readings where session_id = s.id))
               where id = $1 and closing is null"""
    await db.execute(query, session_id, now, vacated, [Flag.STOP_MISSING])
    await finalize(db, session_id)


async def reopen(db: Connection, session_id: int) -> None:
    """Undo `close_without_stop` for a charging session that is running after all, unless another has taken its EVSE."""
    query = """update sessions s set occupies = true, ended_at = null, end_received_at = null, energy_wh = null,
                   review = null, approved_flags = '{}', corrected_wh = null, corrected_end = null,
                   flags = array(select unnest(flags) intersect select unnest($2::text[]))
               where id = $1 and closing is null
                 and not exists (select from sessions newer where newer.charger_id = s.charger_id
                                                              and newer.evse_id = s.evse_id and newer.id > s.id)"""
    await db.execute(query, session_id, [*_KEPT_FLAGS - {Flag.STOP_MISSING}, Flag.NOT_AUTHORIZED])


async def finalize(db: Connection, session_id: int, *, at_stop: bool = False) -> None:
    """Work out the energy and the flags of an ended charging session, and tell billing. A person's corrections stay."""
    query = f"""select s.*, (select ({MAX_WATTS_SQL}, {MUST_SIGN_SQL}) from {EVSES_SQL}) as evse,
                       (select voltage from sites where id = s.site_id), {intervals_sql()} as by_interval
                from sessions s where id = $1 for update"""
    (s,) = await db.fetch(query, session_id)
    if s["ended_at"] is None:
        return
    query = """select at + $2 as at, energy_wh, power_w, greatest(amps_l1, amps_l2, amps_l3) amps, edge, other_samples
               from readings where session_id = $1 order by 1, 2"""
    readings = await db.fetch(query, session_id, timedelta(seconds=s["clock_shift_seconds"]))
    started_at = s["started_at"]
    if Flag.START_MISSING in s["flags"] and readings:
        started_at = min(started_at, readings[0]["at"])
    rated_watts, must_sign = s["evse"]
    energy_wh, flags = _judge_meter(s, started_at, readings, rated_watts)
    signed_values = signed_values_in(sample for reading in readings for sample in reading["other_samples"] or [])
    signed = await check_signatures(db, s, signed_values, energy_wh, must_sign=bool(must_sign), at_stop=at_stop)
    if signed.energy_wh is not None:
        energy_wh, flags = signed.energy_wh, _judge_signed(s, started_at, readings, rated_watts, signed.energy_wh)
    flags |= signed.flags
    if s["token_status"] != "accepted" and not s["began_offline"]:
        # Somebody who plugged in and left with nothing needs no review.
        flags = flags | {Flag.NOT_AUTHORIZED} if energy_wh else flags - OF_END_READINGS
    started_at, ended_at = s["corrected_start"] or started_at, s["corrected_end"] or s["ended_at"]
    if ended_at < started_at:
        flags.add(Flag.CLOCK_BACKWARDS)
    flags |= _KEPT_FLAGS & {*s["flags"]}
    # A site's first tariff also covers what had begun without one.
    query = f"""update sessions s set started_at = $2, ended_at = $3, energy_wh = coalesce(corrected_wh, $4),
                    flags = $5, signed_values = $6,
                    tariff_version_id = coalesce(s.tariff_version_id, {applying_sql("s", "$2")}) where s.id = $1"""
    await db.execute(query, session_id, started_at, ended_at, energy_wh, sorted(flags), signed_values)
    await append(db, Event(EventType.SESSION_ENDED, ended_at, s["site_id"], s["charger_id"], session_id))


async def finalize_if_open(db: Connection, session_id: int) -> bool:
    """Finalize again after a late reading, and return whether it did. One without a flag may be billed, and stays."""
    query = """select closing is null or flags <> '{}' or awaits_events or token_status is null
               from sessions where id = $1 for no key update"""
    if is_open := bool(await db.fetchval(query, session_id)):
        await finalize(db, session_id)
    return is_open


async def add_late_signed_values(db: Connection, session_id: int) -> None:
    """Take in signed readings that came after the stop. A charging session that has a bill only keeps them."""
    (s,) = await db.fetch("select * from sessions where id = $1 for update", session_id)
    if s["bill_id"] is None:
        await finalize(db, session_id)
    if s["bill_id"] is None or await finalize_if_open(db, session_id) or s["userid"] == "erased":
        return
    query = """select sample from readings, jsonb_array_elements(other_samples) sample
               where session_id = $1 order by at, energy_wh"""
    signed_values = signed_values_in(sample for (sample,) in await db.fetch(query, session_id))
    await check_signatures(db, s, signed_values, s["energy_wh"])
    await db.execute("update sessions set signed_values = $2 where id = $1", session_id, signed_values)


def _judge_signed(
    s: Row, started_at: datetime, readings: list[Row], rated_watts: float, signed_wh: Decimal
) -> set[Flag]:
    """Return the flags of a signed energy. It outranks the plain register, but must fit the rating and the power."""
    start, stop = MeterPoint(started_at, 0), MeterPoint(s["ended_at"], float(signed_wh))
    points = [MeterPoint(at, None, watts, amps) for at, _, watts, amps, *_ in readings]
    return delivered_energy(start, points, stop, rated_watts, volts=s["voltage"] or DEFAULT_VOLTS).flags


def _judge_meter(s: Row, started_at: datetime, readings: list[Row], rated_watts: float) -> DeliveredEnergy:
    start = MeterPoint(started_at, _register_at("begin", s["meter_start_wh"], readings))
    stop = MeterPoint(s["ended_at"], _register_at("end", s["meter_stop_wh"], readings)) if s["closing"] else None
    points = [MeterPoint(at, wh, watts, amps) for at, wh, watts, amps, *_ in readings]
    by_interval = parse_intervals(s["by_interval"])
    return delivered_energy(start, points, stop, rated_watts, by_interval, s["voltage"] or DEFAULT_VOLTS)


def _register_at(edge: str, stated_wh: Decimal | None, readings: list[Row]) -> float | None:
    """Return the register that the start or the stop stated, or else that of the reading marked as that edge."""
    marked = (reading["energy_wh"] for reading in readings if reading["edge"] == edge)
    return next(marked, None) if stated_wh is None else as_float(stated_wh)
