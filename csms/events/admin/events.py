"""`csms event`: the log as a list, and as a stream that can resume."""

import asyncio
import functools
from collections.abc import AsyncGenerator

from pydantic import Field

from csms.auth.site_limits import site_ids
from csms.common.errors import Conflict
from csms.db.pool import Db
from csms.events.log import EVENTS_NUMBERED, latest_position
from csms.events.views import TYPE_HELP, EventTypeNames, EventView, event_views, kinds_for
from csms.operations.declare import Context, Identify, Input, LiveStream, StreamBatch, operation
from csms.operations.fields import Name
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import HistoryQuery, ListQuery, Page
from csms.operations.principal import Principal, Role
from csms.operations.scope import SITE, SiteFiltered
from csms.operations.token_masks import may_see_cards
from csms.services import Services

_BATCH = ListQuery(limit=200)
_IDLE_SECONDS = 15


class EventFilter(Input):
    """Chooses events."""

    type: EventTypeNames | None = Field(None, description=TYPE_HELP)
    site: Name | None = Field(None, description="Show only the events of this site.")
    after: int | None = Field(None, ge=0, le=2**53, description="Begin after the event with this id.")


class EventQuery(HistoryQuery, EventFilter):
    """Chooses the events to list."""


@operation("event list", "GET /events", Role.VIEWER, example="--type alert --site yard", scope=SiteFiltered(site=SITE))
async def list_events(ctx: Context, query: EventQuery) -> list[EventView]:
    """List what has happened, newest first. With --after, the oldest come first.

    With --search, give the name of a charger or a site.
    """
    order = KeysetQuery.newest_first if query.after is None else KeysetQuery.oldest_first
    keyset = order(query, "e.position").where("e.position > {}", query.after)
    _filter(keyset, ctx.principal, query, await _asked_sites(ctx, query))
    await keyset.search_names(ctx.db, {"e.charger_id": "chargers.ocpp_id", "e.site_id": "sites.name"})
    return await _page(ctx.db, keyset, ctx.principal)


@operation("event watch", "GET /events/stream", Role.VIEWER, example="--type session", scope=SiteFiltered(site=SITE))
async def watch_events(ctx: Context, wanted: EventFilter) -> LiveStream:
    """Show events as they happen, until you press Ctrl-C."""
    latest = await latest_position(ctx.db)
    if (wanted.after or 0) > latest:
        raise Conflict("no-such-event-yet", id=wanted.after, latest=latest, field="after")
    after = latest if wanted.after is None else wanted.after
    return LiveStream(functools.partial(_follow, ctx.services, wanted, await _asked_sites(ctx, wanted), after))


async def _follow(
    services: Services, wanted: EventFilter, sites: list[int] | None, after: int, identify: Identify
) -> AsyncGenerator[StreamBatch]:
    """Yield batches of events. The listener is identified again for each, so a revoked key gets no more."""
    numbered = asyncio.Event()
    unsubscribe = services.bus.subscribe(EVENTS_NUMBERED, lambda _: numbered.set())
    try:
        yield StreamBatch([], after)
        while True:
            numbered.clear()
            latest = await latest_position(services.pool)
            if (principal := await identify()) is None:
                return
            keyset = KeysetQuery.oldest_first(_BATCH, "e.position").where("e.position > {}", after)
            _filter(keyset, principal, wanted, sites).where("e.position <= {}", latest)
            events = await _page(services.pool, keyset, principal)
            after = events[-1].id if events.next else latest
            yield StreamBatch([(event.id, event) for event in events], after)
            if not events.next:
                await services.clock.wait(numbered, _IDLE_SECONDS)
    finally:
        unsubscribe()


async def _page(db: Db, keyset: KeysetQuery, principal: Principal) -> Page[EventView]:
    events = await event_views(db, keyset.sql, *keyset.values, sees_cards=may_see_cards(principal))
    return keyset.page(events, lambda event: event.id)


async def _asked_sites(ctx: Context, wanted: EventFilter) -> list[int] | None:
    return await site_ids(ctx.db, [wanted.site] if wanted.site else None)


def _filter(keyset: KeysetQuery, principal: Principal, wanted: EventFilter, sites: list[int] | None) -> KeysetQuery:
    keyset.where("e.kind = any({})", kinds_for(principal, wanted.type))
    return keyset.at_sites("e.site_id", principal.site_ids).at_sites("e.site_id", sites)
