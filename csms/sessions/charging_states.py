"""Keeps the statuses that the idle fee depends on: that the charger gave no current, or that the car asked for none.

The reports are stored on the charging session as they arrive, and put in the order of their timestamps for pricing.
An ordinary report is not kept unless it ends one of the other states or comes late.
"""

from bisect import bisect_left
from collections.abc import Sequence
from enum import StrEnum
from typing import Literal, NamedTuple, TypedDict

from csms.db.pool import Db
from csms.events.log import Event, EventType, append
from csms.tariffs.pricing.usage import SECOND

Span = tuple[int, int]  # from and until, in microseconds since 1970

_MAX_REPORTS, _KEPT_ON_EVSE = 1000, 20
_MARGIN_SECONDS = 120  # a status may come so long before the start or the boot that it belongs to
_BOOT_AFTER_STOP = 600 * SECOND  # a charger may write the stop as it comes back on, and connect later
_STOPPED_BY_POWER_CUT = ("PowerLoss", "Reboot")


class ChargingState(StrEnum):
    """What a status means for the idle fee."""

    WITHHELD = "withheld"  # the charger gives no current, whatever the car wants: SuspendedEVSE, Faulted, ...
    IDLE = "idle"  # the car asks for nothing: SuspendedEV
    OTHER = "other"


StateSource = Literal["charger", "evse", "connector", "transaction", "boot"]


class StateReport(TypedDict):
    """One status, as it is stored in `sessions.states`. It holds until the next from the same source."""

    at: float  # seconds since 1970
    source: StateSource
    state: str
    by_our_clock: bool  # it had no timestamp


class StateSpans(NamedTuple):
    """The times in which each state held, in order."""

    withheld: list[Span]
    idle: list[Span]
    off: list[Span]  # the charger may have been switched off


# For the charging session `own` as it is put on the EVSE $2: its reports, with those that came before its start did.
WITH_EARLY_REPORTS_SQL = f"""own.states || coalesce((
    select jsonb_path_query_array(recent_states, '$[*] ? (@.at >= $since)', jsonb_build_object(
               'since', extract(epoch from own.started_at) - {_MARGIN_SECONDS}))
    from evses where id = $2 and recent_states <> '[]' and own.evse_id is null), '[]')"""

# The report $2 goes to the charging sessions that were running at its time. A live repeat ($3) says nothing new.
_ADD = f"""
    update sessions s set states = states || jsonb_build_array($2::jsonb)
    where {{chosen}} and jsonb_array_length(states) < {_MAX_REPORTS}
      and not ($3 and $2::jsonb ->> 'source' <> 'boot' and coalesce(states -> -1 @> ($2::jsonb - 'at'), false))
      and ($2::jsonb ->> 'at')::float8 + clock_shift_seconds
          between extract(epoch from started_at) - {_MARGIN_SECONDS}
          and case when closing is null then 'infinity' else extract(epoch from ended_at) - {_MARGIN_SECONDS} end
    returning id, site_id, charger_id, case when closing is not null and states @? '$[*] ? (@.state != "other")'
                                            then ended_at end as ended_at"""
_ADD_TO_SESSION = _ADD.format(chosen="s.id = $1")
_ADD_TO_EVSES = f"""
    with evse as (update evses set
                      recent_states = case when $2::jsonb ->> 'source' = 'boot' then recent_states else
                          jsonb_path_query_array(recent_states || jsonb_build_array($2::jsonb),
                                                 '$[last - {_KEPT_ON_EVSE - 1} to last]') end,
                      state_is_open = case when $2::jsonb ->> 'source' <> 'connector' then state_is_open
                                           else $2::jsonb ->> 'state' <> 'other' or state_is_open and not $3 end
                  where charger_id = $1 and $4 in (0, number) returning id)
    """ + _ADD.format(
    chosen="""s.evse_id in (select id from evse)
              and s.id = any(array(select id from sessions where charger_id = $1 and occupies)
                             || array(select id from sessions where charger_id = $1 order by id desc limit 20))"""
)


async def record(db: Db, charger_id: int, evse_number: int, new: StateReport, *, is_live: bool) -> bool:
    """Store a report on the charging sessions of an EVSE, or for EVSE 0 on those of the whole charger.

    Return whether one of them has ended, and so must be priced again.
    """
    return await _add(db, _ADD_TO_EVSES, charger_id, new, is_live, evse_number)


async def record_for_session(db: Db, session_id: int, new: StateReport) -> bool:
    """Store a report on one charging session. Return whether that has ended, and so must be priced again."""
    return await _add(db, _ADD_TO_SESSION, session_id, new, False)


async def _add(db: Db, statement: str, *values: object) -> bool:
    ended = [s for s in await db.fetch(statement, *values) if s["ended_at"]]
    for s in ended:
        await append(db, Event(EventType.SESSION_ENDED, s["ended_at"], s["site_id"], s["charger_id"], s["id"]))
    return bool(ended)


def transaction_state(reports: Sequence[StateReport]) -> ChargingState:
    """Return the latest state that came with the transaction's own messages."""
    own = [each for each in reports if each["source"] == "transaction"]
    return ChargingState(max(reversed(own), key=lambda each: each["at"])["state"]) if own else ChargingState.OTHER


def state_spans(
    reports: Sequence[StateReport], span: Span, read_at: Sequence[int], stop_reason: str | None, shift_seconds: int
) -> StateSpans:
    """Return when each state held during a charging session, by our clock. `read_at` are the times of its readings."""
    start, end = span
    times = [round((each["at"] + (0 if each["by_our_clock"] else shift_seconds)) * SECOND) for each in reports]
    boots = [(times[index], index) for index, each in enumerate(reports) if each["source"] == "boot"]
    found: dict[str, list[Span]] = {state: [] for state in ChargingState}
    next_at: dict[StateSource, int] = {}
    for at, index in sorted(((at, index) for index, at in enumerate(times)), reverse=True):
        source = reports[index]["source"]
        # After a boot, a charger reports its statuses anew.
        booted = [when for when, later in boots if later > index and when >= at and source != "transaction"]
        found[reports[index]["state"]].append((at, min([next_at.get(source, max(at, end)), *booted])))
        next_at[source] = at
    if len(reports) >= _MAX_REPORTS:  # the rest was not kept, and what is in doubt is never idling
        found[ChargingState.WITHHELD].append((max(times), end))

    # The charger may have been off from when it was last heard until each boot.
    back_on = [at for at, _ in boots if at <= end + _BOOT_AFTER_STOP]
    back_on += [end] if stop_reason in _STOPPED_BY_POWER_CUT else []
    heard = sorted([start, *read_at, *times]) if back_on else []
    off = [(heard[max(0, bisect_left(heard, at - _MARGIN_SECONDS * SECOND) - 1)], at) for at in back_on]
    return StateSpans(sorted(found[ChargingState.WITHHELD]), sorted(found[ChargingState.IDLE]), sorted(off))
