"""`csms session`."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import Field, StringConstraints

from csms.accounts.list_filters import driver_named
from csms.auth.site_limits import wanted_sites
from csms.authorization.authorizer import Authorizer
from csms.authorization.tokens.local import searching_any_spelling
from csms.common.errors import Conflict, NotFound
from csms.fleet.commands import RemoteStop
from csms.fleet.dispatch import require_accepted, send
from csms.fleet.lookup import find_charger
from csms.fleet.status import MAX_EVSES
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Key, Name, Number, Printable
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import HistoryQuery
from csms.operations.principal import Role
from csms.operations.scope import CHARGER, SESSION, SITE, SiteFiltered, SiteScoped
from csms.operations.token_masks import may_see_cards
from csms.sessions.flags import FINDINGS_SQL, HELD_SQL, explanation
from csms.sessions.remote import start_remotely
from csms.sessions.views import SessionView, search_sessions, session_views
from csms.tariffs.days import Days

_NAMES = {
    "s.charger_id": "chargers.ocpp_id",
    "s.site_id": "sites.name",
    "s.driver_id": "drivers.name",
    "s.peer_id": "peers.provider_id",
}
_DAY = """(coalesce(s.ended_at, s.started_at) at time zone coalesce(
    (select timezone from sites where id = s.site_id), (select provider_zone())))::date"""


class OneSession(Input):
    id: Key = Field(description="The charging session's id.")


class SessionQuery(HistoryQuery, Days):
    site: Name | None = Field(None, description="Only this site's.")
    charger: Name | None = Field(None, description="Only this charger's, and those of the ones that it replaced.")
    driver: Name | None = Field(None, description="Only this driver's.")
    active: bool = Field(False, description="Only those that are running.")
    flagged: bool = Field(False, description="Only those that wait for review.")


class StartRequest(Input):
    charger: Name = Field(description="The charger's id.")
    token: Annotated[str, StringConstraints(max_length=1000), Printable] = Field(
        description="Who is billed: one of our tokens, or a guest's in any form."
    )
    connector: int = Field(1, ge=1, le=MAX_EVSES, description="Which of its connectors.")


class ReadingView(Output):
    at: datetime
    energy_wh: Number | None = Field(description="The register, as reported.")
    power_w: Number | None
    amps_l1: Number | None
    amps_l2: Number | None
    amps_l3: Number | None
    soc_percent: Number | None
    other_samples: list[dict[str, Any]] | None = Field(
        description="Those that have no field above, as they came, and the sum of any intervals."
    )


class SessionDetail(SessionView):
    received_at: datetime = Field(description="When we first heard of it.")
    reported_start: str | None = Field(description="The time of its start, exactly as the charger wrote it.")
    reported_stop: str | None
    meter_start_wh: Number | None
    meter_stop_wh: Number | None
    gap_wh: Number | None = Field(description="By how much the meter rose between its stop and the next start.")
    clock_shift_seconds: int = Field(description="Added to all its times, because the charger's clock was behind.")
    stop_reason: str | None
    held_because: list[str] = Field(description="For each flag, what happened and what to do.")
    approved_flags: list[str]
    review_note: str | None
    readings: list[ReadingView]


class ChargerAgreed(Output):
    charger: str
    status: str = "accepted"


@operation(
    "session list",
    "GET /sessions",
    Role.VIEWER,
    example="--site yard --active",
    columns=[
        "id",
        "started_at",
        "charger",
        "token",
        "provider",
        "priority",
        "state",
        "energy_wh",
        "cost",
        "currency",
        "flags",
    ],
    scope=SiteFiltered(site=SITE, charger=CHARGER),
)
async def list_sessions(ctx: Context, query: SessionQuery) -> list[SessionView]:
    """List charging sessions, newest first. A search is for a charger, site, driver or peer, or a token's beginning."""
    query = await searching_any_spelling(ctx.db, query) if may_see_cards(ctx.principal) else query
    chosen = KeysetQuery.newest_first(query, "s.id").at_sites("s.site_id", await wanted_sites(ctx, query.site))
    chosen.only("s.ended_at is null", query.active).only(HELD_SQL, query.flagged)
    chosen.where("s.driver_id = {}", await driver_named(ctx, query.driver))
    chosen.where(f"{_DAY} >= {{}}", query.first).where(f"{_DAY} <= {{}}", query.last)
    if query.charger:
        line = await ctx.db.fetchval(
            """with recursive line as (select $1::bigint as id
                                       union select c.id from chargers c join line on c.replaced_by = line.id)
               select array_agg(id) from line""",
            (await find_charger(ctx.db, query.charger)).id,
        )
        chosen.where("s.charger_id = any({})", line)
    await search_sessions(ctx, chosen, _NAMES)
    sessions = await session_views(ctx.db, chosen.condition, *chosen.values, limit=chosen.limit)
    return chosen.page(sessions, lambda session: session.id)


@operation("session show", "GET /sessions/{id}", Role.VIEWER, example="17", scope=SiteScoped(id=SESSION))
async def show_session(ctx: Context, one: OneSession) -> SessionDetail:
    """Show a charging session with its meter readings."""
    session = await find_session(ctx, one.id)
    # Through numeric, so that 15.9 A does not come back as 15.899999618.
    readings = await ctx.db.fetch(
        """select r.at + make_interval(secs => s.clock_shift_seconds) as at, r.energy_wh, power_w::numeric,
                  amps_l1::numeric, amps_l2::numeric, amps_l3::numeric, soc_percent::numeric, other_samples
           from readings r join sessions s on s.id = r.session_id where s.id = $1 order by 1, 2""",
        one.id,
    )
    (as_sent,) = await ctx.db.fetch(
        f"""select received_at, reported_start, reported_stop, meter_start_wh, meter_stop_wh, stop_reason,
                  approved_flags, review_note, {FINDINGS_SQL}
           from sessions s where id = $1""",
        one.id,
    )
    reasons = [explanation(flag, dict(as_sent)) for flag in session.flags]
    return SessionDetail(
        **dict(session), **as_sent, held_because=reasons, readings=[ReadingView(**row) for row in readings]
    )


@operation(
    "session start",
    "POST /remote-starts",
    Role.OPERATOR,
    arguments=["charger"],
    example="CP1 --token 04A1B2C3",
    calls_external=True,
    scope=SiteScoped(charger=CHARGER),
)
async def start_session(ctx: Context, start: StartRequest) -> ChargerAgreed:
    """Ask a charger to start charging for a token. The car must be plugged in within 5 minutes."""
    charger = await find_charger(ctx.db, start.charger)
    decision = await ctx.part(Authorizer).decide(start.token, charger.id)
    if not decision.accepted:
        raise Conflict(f"the token {decision.userid} is refused: {decision.status}")
    require_accepted(await start_remotely(ctx.services, charger.id, start.connector, decision), charger.ocpp_id)
    return ChargerAgreed(charger=charger.ocpp_id)


@operation(
    "session stop",
    "POST /sessions/{id}/stop",
    Role.OPERATOR,
    example="17",
    calls_external=True,
    scope=SiteScoped(id=SESSION),
)
async def stop_session(ctx: Context, one: OneSession) -> ChargerAgreed:
    """Ask the charger to end a charging session."""
    session = await find_session(ctx, one.id)
    if session.ended_at:
        raise Conflict(f"the charging session {one.id} has already ended")
    ((charger_id, transaction_id),) = await ctx.db.fetch(
        "select charger_id, transaction_id from sessions where id = $1", one.id
    )
    require_accepted(await send(ctx.services, charger_id, RemoteStop(transaction_id)), session.charger)
    return ChargerAgreed(charger=session.charger)


async def find_session(ctx: Context, session_id: int) -> SessionView:
    for session in await session_views(ctx.db, "s.id = $1", session_id):
        return session
    raise NotFound(f"there is no charging session {session_id}; see csms session list")
