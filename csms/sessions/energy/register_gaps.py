"""Compares the register at each charging session's stop with that at the next start on its EVSE.

Energy in a gap between them is billed to nobody (`meter-gap`), and energy in an overlap twice (`meter-overlap`).
"""

import itertools
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from csms.db.pool import Connection
from csms.events.log import Event, EventType, append
from csms.sessions.cost.session_costs import FREE_SQL
from csms.sessions.energy.model import NEGLIGIBLE_WH
from csms.sessions.flags import Flag

_STANDBY_WATTS = 5  # some meters also count the charger's own electronics


class AdjacentSession(NamedTuple):
    """One of several charging sessions that followed each other on an EVSE."""

    id: int
    started_at: datetime
    ended_at: datetime | None
    start_wh: Decimal | None
    stop_wh: Decimal | None
    energy_wh: Decimal | None
    gap_wh: Decimal | None
    overlap_wh: Decimal | None
    flags: list[str]
    is_free: bool


def _adjacent_sql(comparison: str, order: str, limit: int) -> str:
    return f"""(select (s.id, s.started_at, s.ended_at, s.meter_start_wh, s.meter_stop_wh, s.energy_wh, s.gap_wh,
                        s.overlap_wh, s.flags, {FREE_SQL})
                from sessions s where s.charger_id = own.charger_id and s.id {comparison} own.id
                                  and (s.evse_id = own.evse_id or s.id = own.id) order by s.id {order} limit {limit})"""


# Of the charging session `own`: itself and the two before it on its EVSE; and the two after it.
EARLIER_SQL = f"array{_adjacent_sql('<=', 'desc', 3)}"
_LATER_SQL = f"array{_adjacent_sql('>', 'asc', 2)}"


async def check_around(db: Connection, session_id: int) -> None:
    """Compare a charging session with those before and after it. Call it when a start or a stop has come late."""
    query = f"select {EARLIER_SQL}, {_LATER_SQL} from sessions own where id = $1"
    ((earlier, later),) = await db.fetch(query, session_id)
    await update_flags(db, [*earlier, *later])


async def update_flags(db: Connection, rows: Sequence[Sequence[Any]]) -> None:
    """Set or clear the flags of adjacent charging sessions, which are rows as `EARLIER_SQL` gives them."""
    sessions = sorted(AdjacentSession(*row) for row in rows)
    for before, after in itertools.pairwise(sessions):
        found = gap_wh(before, after, sessions)
        has_got_its_stop = before.stop_wh is not None and Flag.METER_GAP not in before.flags
        if found != before.gap_wh or (found and has_got_its_stop):
            await _store(db, before.id, Flag.METER_GAP, found)
        if (found := overlap_wh(before, after)) != after.overlap_wh:
            await _store(db, after.id, Flag.METER_OVERLAP, found)


def gap_wh(before: AdjacentSession, after: AdjacentSession, others: Sequence[AdjacentSession]) -> Decimal | None:
    """Return by how much the register rose after a stop, if that matters.

    One of the others may have been reported late, and fill the gap.
    """
    if before.ended_at is None or before.is_free or after.start_wh is None:
        return None
    counted_wh = None if before.start_wh is None else before.start_wh + (before.energy_wh or 0)
    reached_wh = max((wh for wh in (before.stop_wh, counted_wh) if wh is not None), default=None)
    # A register that is 0 at both ends is no register.
    if not reached_wh or after.start_wh <= reached_wh:
        return None
    later = [each for each in others if each.id > before.id or each.started_at > before.started_at]
    next_wh = min(wh for each in later if (wh := each.start_wh) is not None and wh >= reached_wh - NEGLIGIBLE_WH)
    hours = max(0.0, (after.started_at - before.ended_at) / timedelta(hours=1))
    return next_wh - reached_wh if next_wh - reached_wh > NEGLIGIBLE_WH + _STANDBY_WATTS * hours else None


def overlap_wh(before: AdjacentSession, after: AdjacentSession) -> Decimal | None:
    """Return how much of one's energy the next counts again. A register that restarts each time has no overlap."""
    if before.start_wh is None or before.stop_wh is None or after.start_wh is None or Flag.METER_JUMP in before.flags:
        return None
    overlaps = before.start_wh + NEGLIGIBLE_WH < after.start_wh < before.stop_wh - NEGLIGIBLE_WH
    return before.stop_wh - after.start_wh if overlaps and not after.is_free else None


async def _store(db: Connection, session_id: int, flag: Flag, amount_wh: Decimal | None) -> None:
    """Store the amount, and set or clear its flag. An approval holds for the amount that the person saw, and for less.

    A gap after a stop that is missing needs no second flag, since that one's explanation gives the amount.
    """
    column, covered_by = ("gap_wh", Flag.STOP_MISSING) if flag is Flag.METER_GAP else ("overlap_wh", None)
    query = f"""update sessions set {column} = $3,
                    flags = array_remove(flags, $2) || case when $3::numeric is not null and (
                        $4 = any(flags) and $4 <> all(approved_flags)) is not true then array[$2] end,
                    approved_flags = case when $3 > coalesce({column}, 0) then array_remove(approved_flags, $2)
                                          else approved_flags end
                where id = $1 returning ended_at, site_id, charger_id, bill_id"""
    (s,) = await db.fetch(query, session_id, flag, amount_wh, covered_by)
    if amount_wh is None and s["ended_at"] and s["bill_id"] is None:  # billing may go ahead now
        await append(db, Event(EventType.SESSION_ENDED, s["ended_at"], s["site_id"], s["charger_id"], session_id))
