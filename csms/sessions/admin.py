"""The `csms session` commands that list, show, start and stop charging sessions."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import Field, StringConstraints

from csms.accounts.list_filters import driver_named
from csms.auth.site_limits import wanted_sites
from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import TokenStatus
from csms.authorization.tokens.local import lookup_token, use_stored_spelling
from csms.common.errors import Conflict, NotFound
from csms.fleet.lookup import find_charger
from csms.fleet.status import MAX_EVSES
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Name, Number, Printable, RowId, Worded
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import HistoryQuery
from csms.operations.scope import CHARGER, SESSION, SITE, SiteFiltered, SiteScoped
from csms.operations.token_masks import may_see_cards
from csms.sessions.flags import FINDINGS_SQL, HELD_SQL, explanation
from csms.sessions.remote import start_remotely, stop_transaction
from csms.sessions.signed.meter_keys import KeySource
from csms.sessions.signed.verification import SignatureStatus
from csms.sessions.views import SessionView, search_sessions, session_views
from csms.tariffs.date_fields import DayRange

_WHO_AND_WHERE = ["id", "started_at", "charger", "token", "provider", "priority"]
_SEARCHED_NAMES = {
    "s.charger_id": "chargers.ocpp_id",
    "s.site_id": "sites.name",
    "s.driver_id": "drivers.name",
    "s.peer_id": "peers.provider_id",
}
_DAY = """(coalesce(s.ended_at, s.started_at) at time zone coalesce(
    (select timezone from sites where id = s.site_id), (select provider_zone())))::date"""
_WITH_REPLACED = """with recursive chain as (
    select $1::bigint as id union select c.id from chargers c join chain on c.replaced_by = chain.id
) select array_agg(id) from chain"""


class OneSession(Input):
    """Names one charging session."""

    id: RowId = Field(description="The charging session's id.")


class SessionQuery(HistoryQuery, DayRange):
    """Says which charging sessions to list."""

    site: Name | None = Field(None, description="List only the charging sessions at this site.")
    charger: Name | None = Field(None, description="List only those at this charger and at any that it replaced.")
    driver: Name | None = Field(None, description="List only the charging sessions of this driver.")
    active: bool = Field(False, description="List only the charging sessions that are running.")
    flagged: bool = Field(False, description="List only the charging sessions that wait for review.")


class StartRequest(Input):
    """Says where to start charging, and who pays."""

    charger: Name = Field(description="The charger's id.")
    token: Annotated[str, StringConstraints(max_length=1000), Printable] = Field(
        description="The token that pays: one of your own, or a guest's token in any form."
    )
    connector: int | None = Field(
        None,
        ge=1,
        le=MAX_EVSES,
        description="The connector that the car uses. It is needed if the charger has several.",
    )


class ReadingView(Output):
    """What a charger measured at one time."""

    at: datetime
    energy_wh: Number | None = Field(description="The meter's total, as the charger reported it.")
    power_w: Number | None
    amps_l1: Number | None
    amps_l2: Number | None
    amps_l3: Number | None
    soc_percent: Number | None
    other_samples: list[dict[str, Any]] | None = Field(
        description="The samples that have no field above, as they came, and the sum of any interval energy."
    )


class SessionDetail(SessionView):
    """A charging session with its meter readings, and with what the charger reported."""

    timezone: str = Field(description="The time zone of its site, or else ours.")
    tariff: str | None = Field(description="The name of the tariff that it is priced by.")
    received_at: datetime = Field(description="When the server first heard of it.")
    reported_start: str | None = Field(description="The time of its start, exactly as the charger wrote it.")
    reported_stop: str | None
    meter_start_wh: Number | None
    meter_stop_wh: Number | None
    gap_wh: Number | None = Field(description="By how much the meter rose between its stop and the next start.")
    clock_shift_seconds: int = Field(description="Seconds added to its times, as the charger's clock was behind.")
    signature: SignatureStatus | None = Field(description="Whether its readings are signed, and verified.")
    signed_wh: Number | None
    meter_serial: str | None
    public_key: str | None
    key_source: KeySource | None
    stop_reason: str | None
    held_because: list[Worded] = Field(description="For each flag, what happened and what to do.")
    approved_flags: list[str]
    review_note: str | None
    readings: list[ReadingView]


class ChargerAgreed(Output):
    """Says that the charger has accepted the request."""

    charger: str
    status: str = "accepted"


@operation(
    "session list",
    "GET /sessions",
    Role.VIEWER,
    example="--site yard --active",
    columns=[*_WHO_AND_WHERE, "state", "energy_wh", "cost", "currency", "flags"],
    scope=SiteFiltered(site=SITE, charger=CHARGER),
)
async def list_sessions(ctx: Context, query: SessionQuery) -> list[SessionView]:
    """List charging sessions, newest first.

    You can search for the name of a charger, site, driver or peer, or for the first characters of a token.
    """
    query = await use_stored_spelling(ctx.db, query) if may_see_cards(ctx.principal) else query
    keyset = KeysetQuery.newest_first(query, "s.id").at_sites("s.site_id", await wanted_sites(ctx, query.site))
    keyset.only("s.ended_at is null", query.active).only(HELD_SQL, query.flagged)
    keyset.where("s.driver_id = {}", await driver_named(ctx, query.driver))
    keyset.where(f"{_DAY} >= {{}}", query.first).where(f"{_DAY} <= {{}}", query.last)
    if query.charger:
        charger = await find_charger(ctx.db, query.charger)
        keyset.where("s.charger_id = any({})", await ctx.db.fetchval(_WITH_REPLACED, charger.id))
    await search_sessions(ctx, keyset, _SEARCHED_NAMES)
    sessions = await session_views(ctx.db, keyset.condition, *keyset.values, limit=keyset.limit)
    return keyset.page(sessions, lambda session: session.id)


@operation("session show", "GET /sessions/{id}", Role.VIEWER, example="17", scope=SiteScoped(id=SESSION))
async def show_session(ctx: Context, one: OneSession) -> SessionDetail:
    """Show a charging session with its meter readings."""
    session = await find_session(ctx, one.id)
    # Through numeric, so that 15.9 A does not come back as 15.899999618.
    query = """select r.at + make_interval(secs => s.clock_shift_seconds) as at, r.energy_wh, power_w::numeric,
                      amps_l1::numeric, amps_l2::numeric, amps_l3::numeric, soc_percent::numeric, other_samples
               from readings r join sessions s on s.id = r.session_id where s.id = $1 order by 1, 2"""
    rows = await ctx.db.fetch(query, one.id)
    query = f"""select received_at, reported_start, reported_stop, meter_start_wh, meter_stop_wh, stop_reason,
                       approved_flags, review_note, clock_shift_seconds, {FINDINGS_SQL},
                       coalesce((select timezone from sites where id = s.site_id), provider_zone()) as timezone,
                       (select t.name from tariff_versions v join tariffs t on t.id = v.tariff_id
                        where v.id = s.tariff_version_id) as tariff,
                       coalesce(g.status, case when signed_values <> '{{}}' then 'unchecked' end) as signature,
                       g.signed_wh, g.serial as meter_serial, g.public_key, g.key_source
                from sessions s left join session_signatures g on g.session_id = s.id where id = $1"""
    (details,) = await ctx.db.fetch(query, one.id)
    reasons = [explanation(flag, dict(details)) for flag in session.flags]
    readings = [ReadingView(**row) for row in rows]
    return SessionDetail(**dict(session), **details, held_because=reasons, readings=readings)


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
    if decision.token_id and not await lookup_token(ctx.db, start.token):  # it is another owner's
        raise Conflict("token-refused", token=start.token, status=TokenStatus.UNKNOWN)
    if not decision.accepted:
        raise Conflict("token-refused", token=decision.userid, status=decision.status)
    await start_remotely(ctx.services, ctx.part(Authorizer), charger, start.connector, decision)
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
        raise Conflict("session-already-ended", id=one.id)
    (row,) = await ctx.db.fetch("select charger_id, transaction_id from sessions where id = $1", one.id)
    await stop_transaction(ctx.services, row["charger_id"], session.charger, row["transaction_id"])
    return ChargerAgreed(charger=session.charger)


async def find_session(ctx: Context, session_id: int) -> SessionView:
    """Return the charging session with this id, or raise `NotFound`."""
    for session in await session_views(ctx.db, "s.id = $1", session_id):
        return session
    raise NotFound("no-such-session", id=session_id)
