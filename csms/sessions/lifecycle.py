"""The changes in a charging session's life, each within the caller's transaction."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from csms.access.decision import Decision
from csms.events.log import Event, Kind, append
from csms.fleet.presence import ensure_evse
from csms.sessions.readings import register_sql
from csms.sessions.review import Boundary, Flag, doubts
from csms.store.database import Connection
from csms.tariffs.versions import site_version_sql


@dataclass(frozen=True, slots=True)
class Start:
    transaction_id: str | None  # None where the version leaves it to us
    evse_number: int | None
    at: datetime
    meter_wh: float | None
    token: str | None


@dataclass(frozen=True, slots=True)
class Stop:
    transaction_id: str
    evse_number: int | None
    at: datetime
    meter_wh: float | None
    reason: str | None


def exact(meter_wh: float | None) -> Decimal | None:
    return None if meter_wh is None else round(Decimal(repr(meter_wh)), 3)


async def begin(db: Connection, charger_id: int, start: Start, opening: str, flags: list[Flag], now: datetime) -> int:
    """With the flag for a missing stop it is history from the outset, and takes no EVSE from a running one."""
    (row,) = await db.fetch(
        f"""insert into sessions (charger_id, site_id, transaction_id, opening, started_at, ended_at, meter_start_wh,
                                  flags, received_at, tariff_version_id)
            select c.id, k.site_id, coalesce($2, nextval('transaction_ids')::text), $3, $4, $5, $6, $7, $8,
                   {site_version_sql("k.site_id", "$4")}
            from chargers c left join circuits k on k.id = c.circuit_id where c.id = $1 returning id, site_id""",
        charger_id,
        start.transaction_id,
        opening,
        start.at,
        start.at if Flag.STOP_MISSING in flags else None,
        exact(start.meter_wh),
        flags,
        now,
    )
    session_id: int = row["id"]
    if start.evse_number:
        await place(db, session_id, charger_id, start.evse_number)
    await append(db, Event(Kind.SESSION_STARTED, start.at, row["site_id"], charger_id, session_id))
    return session_id


async def place(db: Connection, session_id: int, charger_id: int, evse_number: int) -> None:
    """Put it on an EVSE. A charging session that is still open there has lost its stop, or it is yet to come."""
    evse_id, _ = await ensure_evse(db, charger_id, evse_number)
    former = await db.fetchrow(
        """select s.id, greatest(s.started_at, (select max(at) from readings where session_id = s.id)) as last_heard
           from sessions s join sessions newer on newer.id = $2 and newer.ended_at is null
           where s.evse_id = $1 and s.ended_at is null and s.id <> $2""",
        evse_id,
        session_id,
    )
    if former:
        await end(db, former["id"], former["last_heard"], None, None, provisional=True)
    await db.execute("update sessions set evse_id = $2 where id = $1", session_id, evse_id)


async def attach_token(db: Connection, session_id: int, presented: str, decision: Decision) -> None:
    await db.execute(
        """update sessions set presented_token = $2, token_status = $3, allowed = $4, userid = $5, token_id = $6,
                               driver_id = $7, peer_id = $8, authorization_id = $9, priority = $10,
                               current_priority = $10, flags = array_remove(flags, $11) || $12::text[]
           where id = $1""",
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
        [] if decision.accepted else [Flag.NOT_AUTHORIZED],
    )


async def end(
    db: Connection,
    session_id: int,
    at: datetime,
    meter_wh: float | None,
    reason: str | None,
    *,
    provisional: bool = False,
) -> None:
    """A provisional end is flagged, and the real stop corrects it if it comes."""
    (s,) = await db.fetch(
        f"""select s.started_at, s.site_id, s.charger_id, s.flags, s.token_status = 'accepted' as authorized,
                   coalesce(s.meter_start_wh, {register_sql("first", "begin")}) as begin_wh,
                   {register_sql("last", "end")} as end_wh,
                   {register_sql("first")} as first_wh, {register_sql("last")} as last_wh
            from sessions s where s.id = $1 for update""",
        session_id,
    )
    start = Boundary(s["started_at"], s["begin_wh"], s["first_wh"])
    stop = Boundary(at, s["end_wh"] if meter_wh is None else exact(meter_wh), s["last_wh"])
    flags = set(s["flags"]) - {Flag.STOP_MISSING}
    flags |= {Flag.STOP_MISSING} if provisional else doubts(start, stop, authorized=bool(s["authorized"]))
    # A site's first tariff also covers the charging sessions that had begun without one.
    await db.execute(
        f"""update sessions s set ended_at = $2, meter_start_wh = $3, meter_stop_wh = $4, stop_reason = $5, flags = $6,
                tariff_version_id = coalesce(s.tariff_version_id, {site_version_sql("s.site_id", "s.started_at")})
            where s.id = $1""",
        session_id,
        at,
        start.stated_wh,
        stop.stated_wh,
        reason,
        sorted(flags),
    )
    await append(db, Event(Kind.SESSION_ENDED, at, s["site_id"], s["charger_id"], session_id))
