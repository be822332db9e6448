"""Alerts. One fault is one alert, however long it lasts, and it clears by itself."""

from collections.abc import Collection, Mapping
from datetime import datetime
from enum import StrEnum

from pydantic import Field

from csms import logs
from csms.errors import NotFound
from csms.events.log import Event, Kind, append
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Key as RowKey
from csms.operations.fields import Name
from csms.operations.keys import Role
from csms.operations.listing import ListQuery
from csms.operations.rights import wanted_sites
from csms.operations.scope import ALERT, SITE, Narrowed, Within
from csms.operations.selection import Selection
from csms.store.database import Connection


class Condition(StrEnum):
    OVERLOAD = "overload"
    DISOBEYS = "charger-disobeys"
    REFUSES = "charger-refuses"
    STRANDED = "current-stranded"
    STALE_METER = "stale-meter"
    GROUND_FAULT = "ground-fault"
    CAR_ASLEEP = "car-asleep"
    EMERGENCY_SHORT = "emergency-short"
    EMERGENCY_NOT_CHARGING = "emergency-not-charging"
    BAY_UNAVAILABLE = "bay-unavailable"
    NO_OFFLINE_AUTHORIZATION = "no-offline-authorization"
    GRANT_EXPIRES = "grant-expires"
    OFFLINE = "charger-offline"
    FAULTED = "charger-faulted"
    WEBHOOK_FAILS = "webhook-fails"
    EMAIL_FAILS = "email-fails"
    DISPUTED = "invoice-disputed"


Key = tuple[Condition, str]  # and the subject

OF_THE_LOOKOUT = (
    Condition.OFFLINE,
    Condition.FAULTED,
    Condition.WEBHOOK_FAILS,
    Condition.EMAIL_FAILS,
    Condition.DISPUTED,
)
_OF_POWER = tuple(condition for condition in Condition if condition not in OF_THE_LOOKOUT)


async def keep(
    db: Connection,
    site_id: int | None,
    present: Mapping[Key, str],
    now: datetime,
    *,
    undecided: Collection[Key] = (),
    among: Collection[Condition] = _OF_POWER,
) -> None:
    """Make these the open alerts of a site, or of no site, `among` some conditions. The `undecided` are left alone."""
    rows = await db.fetch(
        """select a.id, a.condition, a.subject, a.details, a.site_id from alerts a left join sites s on s.id = a.site_id
           where a.cleared_at is null and s.id is not distinct from $1 and a.condition = any($2) for update of a""",
        site_id,
        among,
    )
    known = {(row["condition"], row["subject"]): row for row in rows}
    for key, row in known.items():
        if key not in present and key not in undecided:
            await db.execute("update alerts set cleared_at = $2 where id = $1", row["id"], now)
            await append(db, Event(Kind.ALERT_CLEARED, now, row["site_id"], details=_details(row["id"], key)))
    for key, text in present.items():
        if key not in known:
            alert_id = await db.fetchval(
                """insert into alerts (condition, subject, site_id, details, opened_at) values ($1, $2, $3, $4, $5)
                   on conflict (condition, subject) where cleared_at is null do update set site_id = $3 returning id""",
                *key,
                site_id,
                {"text": text},
                now,
            )
            await append(db, Event(Kind.ALERT_OPENED, now, site_id, details=_details(alert_id, key) | {"text": text}))
            logs.warning("alert", condition=key[0], subject=key[1], text=text)
        elif known[key]["details"]["text"] != text:
            await db.execute("update alerts set details = $2 where id = $1", known[key]["id"], {"text": text})


def _details(alert_id: int, key: Key) -> dict[str, object]:
    return {"alert": alert_id, "condition": key[0], "subject": key[1]}


class AlertQuery(ListQuery):
    all: bool = Field(False, description="Also those that have cleared.")
    site: Name | None = Field(None, description="Only this site's.")


class OneAlert(Input):
    id: RowKey = Field(description="The alert's number.")


class Alert(Output):
    id: int
    condition: Condition
    site: str | None
    subject: str
    text: str
    opened_at: datetime
    acknowledged_at: datetime | None
    cleared_at: datetime | None


@operation("alert list", "GET /alerts", Role.VIEWER, example="--all", scope=Narrowed(site=SITE))
async def list_alerts(ctx: Context, query: AlertQuery) -> list[Alert]:
    """List what needs attention, newest first."""
    chosen = Selection.newest_first(query, "a.id").only("a.cleared_at is null", not query.all)
    chosen.at_sites("a.site_id", await wanted_sites(ctx, query.site))
    chosen.searching("a.condition", "a.subject", "s.name", "a.details->>'text'")
    return chosen.page(await _alerts(ctx, chosen.sql, *chosen.values), lambda alert: alert.id)


@operation("alert acknowledge", "POST /alerts/{id}/acknowledge", Role.OPERATOR, example="3", scope=Within(id=ALERT))
async def acknowledge(ctx: Context, one: OneAlert) -> Alert:
    """Note that somebody is seeing to an alert. It stays open until its cause is gone."""
    await ctx.db.execute(
        "update alerts set acknowledged_at = coalesce(acknowledged_at, $2) where id = $1", one.id, ctx.now
    )
    if not (found := await _alerts(ctx, "a.id = $1", one.id)):
        raise NotFound(f"there is no alert {one.id}; see csms alert list")
    return found[0]


async def _alerts(ctx: Context, condition: str, *values: object) -> list[Alert]:
    rows = await ctx.db.fetch(
        f"""select a.*, s.name as site, a.details->>'text' as text from alerts a left join sites s on s.id = a.site_id
            where {condition}""",
        *values,
    )
    return [Alert(**row) for row in rows]
