"""`csms charger attempts`, `log` and `events`: finding out what is wrong with a charger."""

import contextlib
from datetime import datetime
from typing import Any

from pydantic import Field

from csms.bus import NoResponder
from csms.events.log import EventType
from csms.fleet.admin.chargers import ONE_CHARGER, OneCharger
from csms.fleet.fault_log import RECENT_FRAMES, FrameQuery, LoggedFrame
from csms.fleet.lookup import find_charger
from csms.operations.declare import Context, NoInput, Output, Role, operation
from csms.operations.fields import Worded
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import HistoryQuery
from csms.operations.token_masks import hide_tokens_in_notices, hide_tokens_in_texts, may_see_cards

_WITHOUT_IDS_SQL = r"regexp_replace(details::text, '\m(?=[\w:-]*\d)[\w:-]{6,}', '', 'g')"
"""A notice may quote a card or a PIN, which a search must not confirm. So it sees no long word that has a digit."""


class NoticeQuery(HistoryQuery, OneCharger):
    """Which of a charger's events to list."""


class MessageLogQuery(OneCharger):
    """Which of a charger's OCPP messages to show."""

    limit: int = Field(50, ge=1, le=10_000, description="How many of the latest messages to show.")
    after: int = Field(0, ge=0, le=2**62, description="Show only messages with a higher number than this.")


class AttemptView(Output):
    """Connections that were refused for one id, from one address and for one reason."""

    last_at: datetime
    id: str | None
    address: str
    times: int
    reason: Worded
    path: str


class FrameView(Output):
    """One OCPP message, with its secrets hidden."""

    number: int
    at: datetime
    sender: str
    frame: str


class NoticeView(Output):
    """A fault, security event or report that a charger sent."""

    id: int
    at: datetime
    what: str
    details: dict[str, Any]


@operation("charger attempts", "GET /charger-attempts", Role.OPERATOR)
async def list_attempts(ctx: Context, _: NoInput) -> list[AttemptView]:
    """List the connections that were refused, with the reason, newest first."""
    rows = await ctx.db.fetch("select *, nullif(claimed_id, '') as id from attempts order by last_at desc")
    return [AttemptView(**row) for row in rows]


@operation(
    "charger log",
    "GET /chargers/{id}/frames",
    Role.OPERATOR,
    example="CP1 --follow",
    columns=["at", "sender", "frame"],
    scope=ONE_CHARGER,
)
async def show_log(ctx: Context, query: MessageLogQuery) -> list[FrameView]:
    """Show a charger's latest OCPP messages, with secrets hidden. After a server restart, only faulty ones remain."""
    charger = await find_charger(ctx.db, query.id)
    faulty = "select number, at, 'charger', frame from faulty_frames where charger_id = $1 and number > $2"
    kept = await ctx.db.fetch(faulty, charger.id, query.after)
    node_id, recent = await ctx.db.fetchval("select coalesce(node_id, 0) from chargers where id = $1", charger.id), []
    with contextlib.suppress(NoResponder):
        wanted = FrameQuery(charger.id, query.after, query.limit)
        recent = await ctx.services.bus.request(RECENT_FRAMES, wanted, key=node_id)
    frames = {frame.number: frame for frame in [*(LoggedFrame(*row) for row in kept), *recent]}
    latest = [frames[number] for number in sorted(frames)[-query.limit :]]
    texts = await hide_tokens_in_texts(ctx.db, [each.frame for each in latest], sees_cards=may_see_cards(ctx.principal))
    return [FrameView(**frame._replace(frame=text)._asdict()) for frame, text in zip(latest, texts, strict=True)]


@operation("charger events", "GET /chargers/{id}/events", Role.OPERATOR, example="CP1", scope=ONE_CHARGER)
async def list_notices(ctx: Context, query: NoticeQuery) -> list[NoticeView]:
    """List the faults, security events and reports that a charger has sent, newest first."""
    keyset = KeysetQuery.newest_first(query, "id").where("charger_id = {}", (await find_charger(ctx.db, query.id)).id)
    keyset.where("kind = {}", EventType.CHARGER_NOTICE).search(_WITHOUT_IDS_SQL)
    rows = await ctx.db.fetch(f"select id, at, details from events where {keyset.sql}", *keyset.values)
    await hide_tokens_in_notices(ctx.db, [row["details"] for row in rows], sees_cards=may_see_cards(ctx.principal))
    notices = [NoticeView(id=row["id"], at=row["at"], **row["details"]) for row in rows]
    return keyset.page(notices, lambda notice: notice.id)
