"""Compares each charging session's stop with the next start on its EVSE. What lies between is billed to nobody."""

import itertools
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from csms.db.pool import Connection
from csms.events.log import Event, Kind, append
from csms.sessions.cost.pricing import FREE_SQL
from csms.sessions.energy.points import NEGLIGIBLE_WH
from csms.sessions.flags import Flag

_STANDBY_WATTS = 5  # some meters also count the charger's own electronics
_COLUMNS = {Flag.METER_GAP: "gap_wh", Flag.METER_OVERLAP: "overlap_wh"}


class AdjacentSession(NamedTuple):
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


def _beside_sql(comparison: str, order: str, limit: int) -> str:
    return f"""(select (s.id, s.started_at, s.ended_at, s.meter_start_wh, s.meter_stop_wh, s.energy_wh, s.gap_wh,
                        s.overlap_wh, s.flags, {FREE_SQL})
                from sessions s where s.charger_id = own.charger_id and s.id {comparison} own.id
                                  and (s.evse_id = own.evse_id or s.id = own.id) order by s.id {order} limit {limit})"""


# Of the charging session `own`: itself and the two before it on its EVSE; and the two after it.
EARLIER_SQL = f"array{_beside_sql('<=', 'desc', 3)}"
_LATER_SQL = f"array{_beside_sql('>', 'asc', 2)}"


async def check_around(db: Connection, session_id: int) -> None:
    """For a charging session whose start or stop came after that of a later one."""
    earlier, later = (
        await db.fetch(f"select {EARLIER_SQL}, {_LATER_SQL} from sessions own where id = $1", session_id)
    )[0]
    await update_flags(db, [*itertools.starmap(AdjacentSession, [*earlier, *later])])


async def update_flags(db: Connection, sessions: Sequence[AdjacentSession]) -> None:
    """Set or clear the flags of charging sessions that arrived one after the other on one EVSE."""
    for before, after in itertools.pairwise(sorted(sessions)):
        found = gap_wh(before, after, sessions)
        has_got_its_stop = before.stop_wh is not None and Flag.METER_GAP not in before.flags
        if found != before.gap_wh or (found and has_got_its_stop):
            await _store(db, before.id, Flag.METER_GAP, found)
        if (found := overlap_wh(before, after)) != after.overlap_wh:
            await _store(db, after.id, Flag.METER_OVERLAP, found)


def gap_wh(before: AdjacentSession, after: AdjacentSession, others: Sequence[AdjacentSession]) -> Decimal | None:
    """By how much the register rose after a stop, if that matters. One of the others may have come late to fill it."""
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
    """How much of one's energy the next counts again. A register that begins anew at each start has no overlap."""
    if before.start_wh is None or before.stop_wh is None or after.start_wh is None or Flag.METER_JUMP in before.flags:
        return None
    overlaps = before.start_wh + NEGLIGIBLE_WH < after.start_wh < before.stop_wh - NEGLIGIBLE_WH
    return before.stop_wh - after.start_wh if overlaps and not after.is_free else None


async def _store(db: Connection, session_id: int, found: Flag, amount_wh: Decimal | None) -> None:
    """An approval holds for the amount that the person saw, and for less.

    A gap after a stop that is missing needs no second flag, since that one's explanation gives the amount.
    """
    column = _COLUMNS[found]
    (s,) = await db.fetch(
        f"""update sessions set {column} = $3,
                flags = array_remove(flags, $2) || case when $3::numeric is not null and (
                    $4 = any(flags) and $4 <> all(approved_flags)) is not true then array[$2] end,
                approved_flags = case when $3 > coalesce({column}, 0) then array_remove(approved_flags, $2)
                                      else approved_flags end
            where id = $1 returning ended_at, site_id, charger_id, bill_id""",
        session_id,
        found,
        amount_wh,
        Flag.STOP_MISSING if found is Flag.METER_GAP else None,
    )
    if amount_wh is None and s["ended_at"] and s["bill_id"] is None:  # billing may go ahead now
        await append(db, Event(Kind.SESSION_ENDED, s["ended_at"], s["site_id"], s["charger_id"], session_id))
