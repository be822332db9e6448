"""`csms alert`."""

from datetime import datetime

from pydantic import Field

from csms.auth.site_limits import wanted_sites
from csms.common.errors import NotFound
from csms.db.pool import Row
from csms.events.alert_history import MAX_TEXTS, AlertText, ended
from csms.events.conditions import Condition
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Key, Name
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.principal import Role
from csms.operations.scope import ALERT, SITE, SiteFiltered, SiteScoped


class AlertQuery(ListQuery):
    all: bool = Field(False, description="Also those that have cleared.")
    site: Name | None = Field(None, description="Only this site's.")


class OneAlert(Input):
    id: Key = Field(description="The alert's number.")


class Alert(Output):
    id: int
    condition: Condition
    site: str | None
    subject: str
    text: str = Field(description="What is so now; once it has cleared, how it began.")
    opened_at: datetime
    acknowledged_at: datetime | None
    cleared_at: datetime | None
    changes: int = Field(description="How often its text has changed.")
    history: list[AlertText] = Field(
        description=f"Oldest first. Of more than {MAX_TEXTS} texts: the first, the last, and those that held longest."
    )


@operation(
    "alert list",
    "GET /alerts",
    Role.VIEWER,
    example="--all",
    columns=["id", "condition", "site", "subject", "text", "opened_at", "acknowledged_at", "cleared_at", "changes"],
    scope=SiteFiltered(site=SITE),
)
async def list_alerts(ctx: Context, query: AlertQuery) -> list[Alert]:
    """List what needs attention, newest first."""
    chosen = KeysetQuery.newest_first(query, "a.id").only("a.cleared_at is null", not query.all)
    chosen.at_sites("a.site_id", await wanted_sites(ctx, query.site))
    chosen.searching("a.condition", "a.subject", "s.name", "jsonb_path_query_array(a.history, '$.text')::text")
    return chosen.page(await _alerts(ctx, chosen.sql, *chosen.values), lambda alert: alert.id)


@operation("alert show", "GET /alerts/{id}", Role.VIEWER, example="3", scope=SiteScoped(id=ALERT))
async def show_alert(ctx: Context, one: OneAlert) -> Alert:
    """Show how an alert began, and how it has changed."""
    return await _alert(ctx, one.id)


@operation("alert acknowledge", "POST /alerts/{id}/acknowledge", Role.OPERATOR, example="3", scope=SiteScoped(id=ALERT))
async def acknowledge(ctx: Context, one: OneAlert) -> Alert:
    """Note that somebody is seeing to an alert. It stays open until its cause is gone."""
    await ctx.db.execute(
        "update alerts set acknowledged_at = coalesce(acknowledged_at, $2) where id = $1", one.id, ctx.now
    )
    return await _alert(ctx, one.id)


async def _alert(ctx: Context, alert_id: int) -> Alert:
    if not (found := await _alerts(ctx, "a.id = $1", alert_id)):
        raise NotFound(f"there is no alert {alert_id}; see csms alert list")
    return found[0]


async def _alerts(ctx: Context, condition: str, *values: object) -> list[Alert]:
    rows = await ctx.db.fetch(
        f"select a.*, s.name as site from alerts a left join sites s on s.id = a.site_id where {condition}", *values
    )
    return [*map(_view, rows)]


def _view(row: Row) -> Alert:
    history = ended([AlertText(**each) for each in row["history"]], row["cleared_at"])
    return Alert(**{**row, "history": history, "text": history[0 if row["cleared_at"] else -1].text})
