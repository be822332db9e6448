"""Finds the charging session that a message is about. A transaction id means something only within its charger."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from csms.authorization.decision import Decision, GuestToken, TokenInfo, TokenStatus
from csms.db.pool import Db, Row
from csms.sessions.charging_states import ChargingState, transaction_state
from csms.sessions.energy.model import max_wh
from csms.sessions.energy.readings import RATED_WATTS_SQL, as_float
from csms.sessions.flags import Flag
from csms.sessions.transaction_events import StopEvent

_JUST_NOW_SECONDS = 900
_MAX_TRANSACTION_ID = 2**31 - 1


class RecordedSession(NamedTuple):
    """A stored charging session, with what is needed to answer its charger."""

    id: int
    transaction_id: str
    evse_number: int | None
    presented_token: str | None
    vehicle: str | None
    token: TokenInfo | None
    started_at: datetime
    meter_start_wh: float | None
    rated_watts: float
    has_start: bool
    has_stop: bool
    meter_stop_wh: float | None
    given_up_at: datetime | None  # when it was closed without its stop
    state: ChargingState  # as its own messages last gave it

    @property
    def is_owned(self) -> bool:
        """Whether an accepted token pays for it. Charging without a card gives way to a card that is shown later."""
        return bool(self.presented_token and self.token and self.token.status is TokenStatus.ACCEPTED)

    def fits_reading(self, register_wh: float | None, at: datetime) -> bool:
        """Return whether a reading can be its own: after its start, with a register that it can have reached."""
        if at < self.started_at or register_wh is None or self.meter_start_wh is None:
            return at >= self.started_at and register_wh is None
        return 0 <= register_wh - self.meter_start_wh <= max_wh(self.rated_watts, self.started_at, at)


async def select(db: Db, charger_id: int, condition: str, *values: object, limit: int = 1) -> list[RecordedSession]:
    """Return a charger's charging sessions `s` that meet an SQL condition, newest first. Its values start at $2."""
    rows = await db.fetch(_newest_sql(f"s.charger_id = $1 and {condition}", limit), charger_id, *values)
    return [_session(row) for row in rows]


async def by_transaction_ids(db: Db, names: Sequence[tuple[int, str]]) -> list[RecordedSession | None]:
    """Return the newest charging session for each pair of a charger and a transaction id, in one query."""
    newest = _newest_sql("(s.charger_id, s.transaction_id) = (asked.charger_id, asked.transaction_id)", 1)
    query = f"""
        select found.* from unnest($1::bigint[], $2::text[]) with ordinality asked (charger_id, transaction_id, n)
        left join lateral ({newest}) found on true order by n"""
    rows = await db.fetch(query, *zip(*names, strict=True))
    return [_session(row) if row["id"] else None for row in rows]


def _newest_sql(condition: str, limit: int) -> str:
    return f"""select s.*, e.number as evse_number, t.parent, {RATED_WATTS_SQL} as rated_watts
               from sessions s left join evses e on e.id = s.evse_id left join tokens t on t.id = s.token_id
               where {condition} order by s.id desc limit {limit}"""


async def stored_decision(db: Db, session_id: int) -> tuple[Decision, bool]:
    """Return what was decided about a charging session's token, and whether that token may still charge."""
    query = """
        select s.token_status, s.allowed and t.state is distinct from 'blocked', coalesce(s.userid, ''), s.token_id,
               s.peer_id, s.current_priority, t.parent, t.valid_until, s.vouched_priority, s.certified_priority,
               s.driver_id, s.guest_token
        from sessions s left join tokens t on t.id = s.token_id where s.id = $1"""
    ((status, allowed, *fields, driver_id, guest_token),) = await db.fetch(query, session_id)
    names = "userid", "token_id", "peer_id", "priority", "parent", "valid_until", "home_level", "authority_level"
    decision = Decision(TokenStatus(status), driver_id=driver_id, **dict(zip(names, fields, strict=True)))
    return decision.for_guest(GuestToken.of(guest_token)), allowed


async def for_stop(db: Db, charger_id: int, stop: StopEvent) -> RecordedSession | None:
    """Return the charging session that a stop ends, or has ended before."""
    for session in await select(db, charger_id, "s.transaction_id = $2", stop.transaction_id):
        # Some firmware stamps a repeat with a new time. But stops without a start often share an id, such as -1.
        if not session.has_stop or (session.has_start and stop.meter_wh in (None, session.meter_stop_wh)):
            return session
    for session in await select(db, charger_id, "s.closing = $2", stop.digest()):
        return session
    stopped, was_just_now = await _already_stopped(db, charger_id, stop)
    return stopped if was_just_now else await _only_fitting(db, charger_id, stop) or stopped


async def _already_stopped(db: Db, charger_id: int, stop: StopEvent) -> tuple[RecordedSession | None, bool]:
    """Return the one of which this may be a second stop, and whether its first stop was a moment before.

    A charger that starts offline may use an old id again, or one that it has made up. So a stop is another
    transaction's if it comes much later with another token, or if its id is a placeholder.
    """
    query = f"""select *, abs(extract(epoch from ended_at - $3) - clock_shift_seconds) < $4 as just_now,
                       coalesce(token_key(presented_token) = token_key($5), true) as same_token
                from ({_newest_sql("s.charger_id = $1 and s.transaction_id = $2", 1)}) found"""
    row = await db.fetchrow(query, charger_id, stop.transaction_id, stop.stamp.at, _JUST_NOW_SECONDS, stop.token)
    if row is None:
        return None, False
    session = _session(row)
    if not session.has_start:
        is_second = row["just_now"] and row["same_token"] and not _is_placeholder(stop.transaction_id)
        return session if is_second else None, is_second
    was_just_now = row["just_now"] and row["same_token"] and session.fits_reading(stop.meter_wh, stop.stamp.at)
    return session if row["just_now"] or row["same_token"] else None, was_just_now


def _is_placeholder(transaction_id: str) -> bool:
    """Whether it is an id such as 0 or -1, which a charger uses for every transaction that it began offline."""
    return transaction_id.removeprefix("-").isdecimal() and not 0 < int(transaction_id) < _MAX_TRANSACTION_ID


async def _only_fitting(db: Db, charger_id: int, stop: StopEvent) -> RecordedSession | None:
    """Return the only charging session without a stop that this stop fits, whatever its transaction id."""
    if not stop.may_be_misnumbered or stop.meter_wh is None:
        return None
    condition = """s.closing is null and s.started_at <= $2
        and token_key(s.presented_token) = token_key(coalesce($3, s.presented_token))
        and not exists (select from readings r where r.session_id = s.id and r.energy_wh > $4::float8 + 1)
        and not exists (select from sessions newer where newer.charger_id = $1 and newer.evse_id = s.evse_id
                                                     and newer.id > s.id)"""
    waiting = await select(db, charger_id, condition, stop.stamp.at, stop.token, stop.meter_wh, limit=100)
    fitting = [session for session in waiting if session.fits_reading(stop.meter_wh, stop.stamp.at)]
    return fitting[0] if len(fitting) == 1 else None


def _session(row: Row) -> RecordedSession:
    has_stop = row["closing"] is not None
    return RecordedSession(
        id=row["id"],
        transaction_id=row["transaction_id"],
        evse_number=row["evse_number"],
        presented_token=row["presented_token"],
        vehicle=row["vehicle_id"],
        token=row["token_status"] and TokenInfo(TokenStatus(row["token_status"]), row["parent"]),
        started_at=row["started_at"],
        meter_start_wh=as_float(row["meter_start_wh"]),
        rated_watts=row["rated_watts"],
        has_start=Flag.START_MISSING not in row["flags"],
        has_stop=has_stop,
        meter_stop_wh=as_float(row["meter_stop_wh"]),
        given_up_at=None if has_stop else row["end_received_at"],
        state=transaction_state(row["states"]),
    )
