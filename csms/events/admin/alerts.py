"""`csms alert`: listing, showing and acknowledging alerts."""

from datetime import datetime

from pydantic import Field

from csms.auth.site_limits import wanted_sites
from csms.common.errors import NotFound
from csms.db.pool import Row
from csms.events.alert_history import MAX_TEXTS, AlertText, close_last
from csms.events.alert_types import AlertType
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Name, RowId, Worded
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.scope import ALERT, SITE, SiteFiltered, SiteScoped


class AlertQuery(ListQuery):
    """Chooses the alerts to list."""

    all: bool = Field(False, description="Also list the alerts that have cleared.")
    site: Name | None = Field(None, description="List only the alerts of this site.")


class OneAlert(Input):
    """Names an alert."""

    id: RowId = Field(description="The number of the alert, from csms alert list.")


class Alert(Output):
    """A problem that needs attention. It clears by itself when its cause is gone."""

    id: int
    condition: AlertType
    site: str | None
    subject: str
    text: Worded = Field(description="What is wrong now. For an alert that has cleared, it is the first text.")
    opened_at: datetime
    acknowledged_at: datetime | None
    cleared_at: datetime | None
    changes: int = Field(description="How often its text has changed.")
    history: list[AlertText] = Field(
        description=f"Up to {MAX_TEXTS} of its texts, oldest first: the first, the last, and those that held longest."
    )


_COLUMNS = [name for name in Alert.model_fields if name != "history"]


@operation("alert list", "GET /alerts", Role.VIEWER, example="--all", columns=_COLUMNS, scope=SiteFiltered(site=SITE))
async def list_alerts(ctx: Context, query: AlertQuery) -> list[Alert]:
    """List the problems that need attention, newest first."""
    keyset = KeysetQuery.newest_first(query, "a.id").only("a.cleared_at is null", not query.all)
    keyset.at_sites("a.site_id", await wanted_sites(ctx, query.site))
    keyset.search("a.condition", "a.subject", "s.name", "jsonb_path_query_array(a.history, '$.text')::text")
    return keyset.page(await _alerts(ctx, keyset.sql, *keyset.values), lambda alert: alert.id)


@operation("alert show", "GET /alerts/{id}", Role.VIEWER, example="3", scope=SiteScoped(id=ALERT))
async def show_alert(ctx: Context, one: OneAlert) -> Alert:
    """Show how an alert began, and how it has changed."""
    return await _alert(ctx, one.id)


@operation("alert acknowledge", "POST /alerts/{id}/acknowledge", Role.OPERATOR, example="3", scope=SiteScoped(id=ALERT))
async def acknowledge(ctx: Context, one: OneAlert) -> Alert:
    """Record that somebody is working on an alert. It stays open until its cause is gone."""
    update = "update alerts set acknowledged_at = coalesce(acknowledged_at, $2) where id = $1"
    await ctx.db.execute(update, one.id, ctx.now)
    return await _alert(ctx, one.id)


async def _alert(ctx: Context, alert_id: int) -> Alert:
    if not (found := await _alerts(ctx, "a.id = $1", alert_id)):
        raise NotFound("no-such-alert", id=alert_id)
    return found[0]


async def _alerts(ctx: Context, condition: str, *values: object) -> list[Alert]:
    query = f"select a.*, s.name as site from alerts a left join sites s on s.id = a.site_id where {condition}"
    return [*map(_view, await ctx.db.fetch(query, *values))]


def _view(row: Row) -> Alert:
    history = close_last([AlertText(**each) for each in row["history"]], row["cleared_at"])
    shown = history[0] if row["cleared_at"] else history[-1]
    return Alert(**{**row, "history": history, "text": shown.message or shown.text})
