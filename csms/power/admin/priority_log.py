"""`csms priority log`: who was given priority, how they fared, and who gave way."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from csms.auth.site_limits import wanted_sites
from csms.authorization.levels import rank
from csms.common.errors import Invalid
from csms.db.pool import Row
from csms.events.log import EventType
from csms.operations.context import Context
from csms.operations.declare import Output, operation
from csms.operations.fields import Name, Number
from csms.operations.principal import Role
from csms.operations.scope import SITE, SiteFiltered
from csms.operations.token_masks import displayed_ids, may_see_cards
from csms.power.admin.period import ReportPeriod
from csms.power.priority_record.outages import Outage, outages
from csms.power.priority_record.refusals import EmergencyRefusal, refusals
from csms.power.priority_record.timing import duration
from csms.power.priority_record.visits import EmergencyVisit, visits
from csms.power.priority_record.wording import in_words
from csms.power.runtime.history import NOTICEABLE_SQL

_MAX_ENTRIES = 100_000


class PriorityLogQuery(ReportPeriod):
    site: Name | None = Field(None, description="Only this site's, and the grants.")


class PriorityLogEntry(Output):
    at: datetime
    kind: Literal[
        "grant",
        "revocation",
        "claim",
        "false-claim",
        "pre-emption",
        "visit",
        "wait",
        "shortfall",
        "unknown",
        "no-level",
        "refusal",
        "bay-outage",
    ]
    token: str | None = Field(None, description="The one with priority.")
    provider: str | None = Field(None, description="Its home, for a guest's visit or refusal.")
    level: str | None = None
    site: str | None = None
    charger: str | None = None
    what: str
    session: int | None = Field(None, description="The charging session that gave way, or else the visit's.")
    gave_way: str | None = Field(None, description="The token that gave way.")
    from_amps: Number | None = None
    to_amps: Number | None = Field(None, description="The least that it had meanwhile.")
    seconds: int | None = Field(None, description="For how long, or how long so far.")


@operation(
    "priority log",
    "GET /priority-log",
    Role.OPERATOR,
    example="--from 2027-01-01 --to 2027-01-31",
    columns=["at", "kind", "token", "level", "site", "charger", "what"],
    scope=SiteFiltered(site=SITE),
)
async def priority_log(ctx: Context, query: PriorityLogQuery) -> list[PriorityLogEntry]:
    """List each grant, claim, emergency visit, wait, refusal, pre-emption and bay outage, oldest first.

    By default those of the last 30 days. What ended within a second is left out.
    """
    since, until = await query.bounds(ctx, usual_days=30, most_days=3660)
    site_ids = await wanted_sites(ctx, query.site)
    events = await ctx.db.fetch(
        """select e.kind, e.at, e.details, s.name as site, c.ocpp_id as charger
           from events e left join sites s on s.id = e.site_id left join chargers c on c.id = e.charger_id
           where e.kind like 'priority.%' and e.kind = any($6) and e.at between $1 and $2
                 and ($3::bigint[] is null or s.id = any($3) or s.id is null and $5)
           order by e.id limit $4""",
        since,
        until,
        site_ids,
        _MAX_ENTRIES + 1,
        ctx.site_ids is None,  # grants are at no site
        [EventType.PRIORITY_GRANTED, EventType.PRIORITY_REVOKED, EventType.PRIORITY_CLAIMED],
    )
    preemptions = await ctx.db.fetch(
        f"""select p.*, site.name as site, first.userid as token, first_charger.ocpp_id as charger,
                  s.userid as gave_way, c.ocpp_id as gave_way_on,
                  extract(epoch from coalesce(p.ended_at, $5) - p.started_at)::int as seconds
           from preemptions p join sites site on site.id = p.site_id
           join sessions s on s.id = p.session_id join chargers c on c.id = s.charger_id
           join sessions first on first.id = p.for_session_id
           join chargers first_charger on first_charger.id = first.charger_id
           where p.started_at <= $2 and coalesce(p.ended_at, $5) >= $1 and ($3::bigint[] is null or site.id = any($3))
             and {NOTICEABLE_SQL}
           order by p.id limit $4""",
        since,
        until,
        site_ids,
        _MAX_ENTRIES + 1,
        ctx.now,
    )
    gave_way = {row["gave_way"] for row in preemptions if row["gave_way"]}
    shown = await displayed_ids(ctx.db, gave_way, sees_cards=may_see_cards(ctx.principal))
    period, most = (ctx.db, since, until, site_ids), _MAX_ENTRIES + 1
    entries = [
        *map(_event, events),
        *map(_refusal, await refusals(*period, most=most)),
        *(entry for visit in await visits(*period, most=most) for entry in _visit(visit)),
        *(_preemption(row, shown.get(row["gave_way"], "a car")) for row in preemptions),
        *map(_outage, await outages(*period, ctx.now, most=most)),
    ]
    if len(entries) > _MAX_ENTRIES:
        raise Invalid(f"that period has over {_MAX_ENTRIES} entries; ask for a shorter one", field="from")
    return sorted(entries, key=lambda entry: entry.at)


def _event(row: Row) -> PriorityLogEntry:
    details = row["details"]
    common = {"at": row["at"], "token": details["token"], "level": details.get("level")}
    if row["kind"] == EventType.PRIORITY_CLAIMED:
        is_false = rank(details["claimed"]) < rank(details["level"])
        what = f"claimed level {details['claimed']}, and the registry gives {details['level'] or 'none'}"
        place = {"site": row["site"], "charger": row["charger"]}
        return PriorityLogEntry(**common, **place, kind="false-claim" if is_false else "claim", what=what)
    if row["kind"] == EventType.PRIORITY_REVOKED:
        return PriorityLogEntry(**common, kind="revocation", what=f"revoked{_terms(details)}")
    authority = f" on the authority of {details['authority']}" if details.get("authority") else ""
    replaces = f", in place of no. {' and '.join(map(str, details['replaces']))}" if details.get("replaces") else ""
    return PriorityLogEntry(**common, kind="grant", what=f"granted{authority}{_terms(details)}{replaces}")


def _terms(details: dict[str, Any]) -> str:
    """Events from before grants had ids do not say which is meant."""
    if "grant" not in details:
        return ""
    since, until = (
        details[name] and f"{datetime.fromisoformat(details[name]):%Y-%m-%d %H:%M} UTC"
        for name in ("valid_from", "valid_until")
    )
    return f": no. {details['grant']}, from {since} {f'until {until}' if until else 'with no end'}"


def _refusal(refusal: EmergencyRefusal) -> PriorityLogEntry:
    what = f"{'refused' if refusal.refused == 'charging' else 'its level was not honoured'}: {refusal.cause}"
    return PriorityLogEntry(kind="refusal", what=what, **refusal.model_dump(exclude={"refused", "cause"}))


def _visit(visit: EmergencyVisit) -> Iterator[PriorityLogEntry]:
    common = visit.model_dump(include={"token", "provider", "level", "site", "charger", "session"})
    what = f"first current: {visit.first_current}; full current: {visit.full_current}"
    yield PriorityLogEntry(**common, at=visit.arrived_at, kind="visit", what=what)
    for delay in visit.delays:
        amounts = {"to_amps": delay.least_amps, "seconds": round(delay.seconds)}
        yield PriorityLogEntry(**common | amounts, at=delay.started_at, kind=delay.kind, what=in_words(delay))


def _outage(outage: Outage) -> PriorityLogEntry:
    length = duration(outage.seconds) + ("" if outage.ended_at else " so far")
    what = f"connector {outage.connector}, for {length}: {outage.cause}"
    common = outage.model_dump(include={"site", "charger", "seconds"})
    return PriorityLogEntry(**common, at=outage.started_at, kind="bay-outage", what=what)


def _preemption(row: Row, car: str) -> PriorityLogEntry:
    minutes, seconds = divmod(row["seconds"], 60)
    length = (f"{minutes} min {seconds} s" if minutes else f"{seconds} s") + ("" if row["ended_at"] else " so far")
    who = f"{car} on {row['gave_way_on']}"
    return PriorityLogEntry(
        at=row["started_at"],
        kind="pre-emption",
        level=str(row["level"]),
        what=f"{who} gave way, from {row['from_amps']:g} to {row['least_amps']:g} A, for {length}",
        session=row["session_id"],
        to_amps=row["least_amps"],
        **{name: row[name] for name in ("token", "site", "charger", "gave_way", "from_amps", "seconds")},
    )
