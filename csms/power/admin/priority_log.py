"""`csms priority log`: who was given priority, how they were served, and who gave way."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from csms.authorization.levels import rank
from csms.common.errors import Invalid
from csms.common.messages import Message
from csms.db.pool import Row
from csms.events.log import EventType
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Number, Worded
from csms.operations.scope import SITE, SiteFiltered
from csms.operations.token_masks import displayed_ids, may_see_cards
from csms.power.admin.period import PriorityListQuery
from csms.power.priority_record.outages import BayOutage, load_outages
from csms.power.priority_record.refusals import EmergencyRefusal, load_refusals
from csms.power.priority_record.timing import DelayKind, duration
from csms.power.priority_record.visits import EmergencyVisit, load_visits
from csms.power.runtime.history import NOTICEABLE_SQL

_MAX_ENTRIES = 100_000
_RegistryKind = Literal["grant", "revocation", "claim", "false-claim"]


class PriorityLogEntry(Output):
    """One thing that happened to a vehicle with priority, or because of one."""

    at: datetime
    kind: Literal[_RegistryKind, "pre-emption", "visit", DelayKind, "refusal", "bay-outage"]
    token: str | None = Field(None, description="The token that has priority.")
    provider: str | None = Field(None, description="Its home provider, for a guest's visit or refusal.")
    level: str | None = None
    site: str | None = None
    charger: str | None = None
    what: Worded
    session: int | None = Field(None, description="The charging session that gave way, or else the visit's.")
    gave_way: str | None = Field(None, description="The token that gave way.")
    from_amps: Number | None = None
    to_amps: Number | None = Field(None, description="The lowest current that it had meanwhile.")
    seconds: int | None = Field(None, description="How long it lasted, or has lasted so far.")


@operation(
    "priority log",
    "GET /priority-log",
    Role.OPERATOR,
    example="--from 2027-01-01 --to 2027-01-31",
    columns=["at", "kind", "token", "level", "site", "charger", "what"],
    scope=SiteFiltered(site=SITE),
)
async def priority_log(ctx: Context, query: PriorityListQuery) -> list[PriorityLogEntry]:
    """List each grant, claim, emergency visit, wait, refusal, pre-emption and bay outage, oldest first.

    By default, it covers the last 30 days. Anything that lasted less than a second is left out.
    """
    wanted = await query.record_filter(ctx, max_days=3660, max_rows=_MAX_ENTRIES)
    kinds = [EventType.PRIORITY_GRANTED, EventType.PRIORITY_REVOKED, EventType.PRIORITY_CLAIMED]
    select = """select e.kind, e.at, e.details, s.name as site, c.ocpp_id as charger
                from events e left join sites s on s.id = e.site_id left join chargers c on c.id = e.charger_id
                where e.kind like 'priority.%' and e.kind = any($6) and e.at between $1 and $2
                  and ($3::bigint[] is null or s.id = any($3) or s.id is null and $5) order by e.id limit $4"""
    events = await ctx.db.fetch(select, *wanted, ctx.site_ids is None, kinds)  # grants are at no site
    select = f"""
        select p.*, site.name as site, first.userid as token, first_charger.ocpp_id as charger, s.userid as gave_way,
               c.ocpp_id as gave_way_on, extract(epoch from coalesce(p.ended_at, $5) - p.started_at)::int as seconds
        from preemptions p join sites site on site.id = p.site_id
        join sessions s on s.id = p.session_id join chargers c on c.id = s.charger_id
        join sessions first on first.id = p.for_session_id
        join chargers first_charger on first_charger.id = first.charger_id
        where p.started_at <= $2 and coalesce(p.ended_at, $5) >= $1 and ($3::bigint[] is null or site.id = any($3))
          and {NOTICEABLE_SQL} order by p.id limit $4"""
    preemptions = await ctx.db.fetch(select, *wanted, ctx.now)
    gave_way = {row["gave_way"] for row in preemptions if row["gave_way"]}
    shown = await displayed_ids(ctx.db, gave_way, sees_cards=may_see_cards(ctx.principal))
    entries = [
        *map(_event, events),
        *map(_refusal, await load_refusals(ctx.db, wanted)),
        *(entry for visit in await load_visits(ctx.db, wanted) for entry in _visit(visit)),
        *(_preemption(row, shown.get(row["gave_way"])) for row in preemptions),
        *map(_outage, await load_outages(ctx.db, wanted, ctx.now)),
    ]
    if len(entries) > _MAX_ENTRIES:
        raise Invalid("priority-log-too-long", max=_MAX_ENTRIES, field="from")
    entries.sort(key=lambda entry: entry.at)
    return entries[::-1] if query.newest_first else entries


def entries_of(recorded: EmergencyVisit | EmergencyRefusal | BayOutage) -> list[PriorityLogEntry]:
    """Return what the log says of a visit, a refusal or an outage."""
    if isinstance(recorded, EmergencyVisit):
        return [*_visit(recorded)]
    return [_refusal(recorded) if isinstance(recorded, EmergencyRefusal) else _outage(recorded)]


def _event(row: Row) -> PriorityLogEntry:
    details = row["details"]
    common = {"at": row["at"], "token": details["token"], "level": details.get("level")}
    if row["kind"] == EventType.PRIORITY_CLAIMED:
        claimed, level = details["claimed"], details["level"]
        kind = "false-claim" if rank(claimed) < rank(level) else "claim"
        what = Message("log-claim" if level else "log-claim-of-none", claimed=claimed, level=level)
        return PriorityLogEntry(**common, site=row["site"], charger=row["charger"], kind=kind, what=what)
    if row["kind"] == EventType.PRIORITY_REVOKED:
        return PriorityLogEntry(**common, kind="revocation", what=_with_terms(Message("log-revoked"), details))
    authority, replaces = details.get("authority"), details.get("replaces")
    what = _with_terms(Message("log-granted-by" if authority else "log-granted", authority=authority), details)
    what = Message("log-grant-replaces", what=what, grants=replaces) if replaces else what
    return PriorityLogEntry(**common, kind="grant", what=what)


def _with_terms(what: Message, details: dict[str, Any]) -> Message:
    """Add a grant's number and period. Events from before grants had numbers lack them."""
    if "grant" not in details:
        return what
    since, until = (details[name] and datetime.fromisoformat(details[name]) for name in ("valid_from", "valid_until"))
    code = "log-grant-until" if until else "log-grant-endless"
    return Message(code, what=what, grant=details["grant"], since=since, until=until)


def _refusal(refusal: EmergencyRefusal) -> PriorityLogEntry:
    what = Message("log-refused" if refusal.refused == "charging" else "log-level-ignored", reason=refusal.cause)
    return PriorityLogEntry(kind="refusal", what=what, **refusal.model_dump(exclude={"refused", "cause"}))


def _visit(visit: EmergencyVisit) -> Iterator[PriorityLogEntry]:
    common = visit.model_dump(include={"token", "provider", "level", "site", "charger", "session"})
    what = Message("log-visit", first=visit.first_current, full=visit.full_current)
    yield PriorityLogEntry(**common, at=visit.arrived_at, kind="visit", what=what)
    for delay in visit.delays:
        amounts = {"to_amps": delay.least_amps, "seconds": round(delay.seconds)}
        yield PriorityLogEntry(**common | amounts, at=delay.started_at, kind=delay.kind, what=delay.describe())


def _outage(outage: BayOutage) -> PriorityLogEntry:
    length = _so_far(duration(outage.seconds), outage.ended_at)
    what = Message("log-outage", connector=outage.connector, duration=length, reason=outage.cause)
    common = outage.model_dump(include={"site", "charger", "seconds"})
    return PriorityLogEntry(**common, at=outage.started_at, kind="bay-outage", what=what)


def _preemption(row: Row, shown_token: str | None) -> PriorityLogEntry:
    minutes, seconds = divmod(row["seconds"], 60)
    length = _so_far(f"{minutes} min {seconds} s" if minutes else f"{seconds} s", row["ended_at"])
    amps = {"from_amps": row["from_amps"], "to_amps": row["least_amps"]}
    code = "log-gave-way" if shown_token else "log-car-gave-way"
    what = Message(code, token=shown_token, charger=row["gave_way_on"], duration=length, **amps)
    common = {name: row[name] for name in ("token", "site", "charger", "gave_way", "seconds")} | amps
    common |= {"level": str(row["level"]), "session": row["session_id"]}
    return PriorityLogEntry(**common, at=row["started_at"], kind="pre-emption", what=what)


def _so_far(length: Message | str, ended_at: datetime | None) -> Message | str:
    return length if ended_at else Message("log-so-far", duration=length)
