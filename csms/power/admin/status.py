"""`csms status`, `site watch` and `session explain`: what cars have now, and why."""

from datetime import datetime, timedelta

from pydantic import Field

from csms.auth.site_limits import wanted_sites
from csms.common.errors import NotFound
from csms.common.messages import Message
from csms.db.pool import Row
from csms.fleet.fields.availability import ConnectorAvailability, connectors_at
from csms.fleet.fields.sites import OneSite
from csms.fleet.lookup import find_place
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Name, Number, Worded
from csms.operations.scope import SESSION, SITE, SiteFiltered, SiteScoped
from csms.power.compliance.draw_tracker import AmpRange
from csms.power.feeders.reasons import feeder_reason
from csms.power.model.circuits import circuit_label
from csms.power.ready_times.wording import ForecastSummary
from csms.power.runtime.history import NOTICEABLE_SQL, PAUSED_SECONDS_SQL
from csms.power.runtime.snapshot_request import request_forecasts, request_snapshot
from csms.power.status.measured_load import MAX_READING_AGE_SECONDS
from csms.power.status.snapshot import NO_CONTROLLER, SiteSnapshot
from csms.sessions.admin import OneSession
from csms.sessions.views import session_views

_RECENT = timedelta(seconds=MAX_READING_AGE_SECONDS)
_MAX_NAMED = 5


class StatusQuery(Input):
    """Says which site to show."""

    site: Name | None = Field(None, description="Show only this site.")


class CarStatus(Output):
    """One car's current, and why it has that limit."""

    session: int
    charger: str
    connector: int | None
    token: str | None
    provider: str | None
    priority: str | None
    limit_amps: Number | None = Field(description="Its limit. On an observed site, the limit that it would have.")
    drawn_amps: Number | None = Field(description="The highest phase in its latest reading, if that is recent.")
    drawn_max_amps: Number | None = Field(description="The most that this may be, if its charger tells only power.")
    phases: list[str] = Field(description="The phases of the supply on which it is counted.")
    energy_wh: Number
    reason: Worded | None = Field(description="Why it has that limit.")
    starts_at: datetime | None = Field(description="When it should start, if it is waiting.")
    ready_at: datetime | None = Field(description="When it should have its stated need.")
    forecast: Worded | None = Field(description="Those times in words, or a warning that its need will not be met.")


class PhaseStatus(Output):
    """The load on one phase of one circuit."""

    circuit: Worded
    is_supply: bool
    phase: str
    limit_amps: Number = Field(description="The circuit's limit at this time of the week.")
    building_amps: Number = Field(description="All that is kept for the building: measured, assumed and margin.")
    measured_amps: Number | None = Field(description="The least that the building draws, if a meter measures it now.")
    assumed_amps: Number = Field(description="What is kept with no reading: a reserve, or a silent meter's worst case.")
    margin_amps: Number = Field(
        description="What is kept free above those: the meter's margin, and more after a peak or during its check."
    )
    allotted_amps: Number = Field(description="The most that its chargers may be drawing.")
    drawn_amps: Number = Field(description="The least that its chargers draw, by their readings.")
    drawn_max_amps: Number = Field(description="The most that they draw. It is more if wiring or a reading is missing.")
    load_amps: Number = Field(description="The least that the cars and the building draw together.")
    load_max_amps: Number = Field(description="The most that they draw together, by the readings.")
    meter: Worded | None = Field(description="`live`, or what is wrong with the building's meter.")


class SiteStatus(Output):
    """A site's load, chargers and cars at this moment."""

    site: str
    mode: str
    limit_amps: Number | None = Field(description="The limit of its supply, or null if it has none.")
    allotted_amps: Number | None = Field(description="The most that its chargers may be drawing on any phase.")
    charges_for_less: bool = Field(description="Whether cars may wait for the sun or a cheaper hour.")
    allowance_kw: Number | None = Field(description="What the cars that may wait can take now, if there are any.")
    cap_kw: Number | None = Field(description="What the grid operator lets the cars draw from the grid, if limited.")
    chargers: int
    online: int
    alerts: int
    circuits: list[PhaseStatus]
    cars: list[CarStatus]
    connectors: list[ConnectorAvailability]
    unknown_wiring: list[str] = Field(
        description="The chargers whose wiring must be set to tell which phase a car loads."
    )
    notes: list[Worded]


class SiteToWatch(OneSite):
    """Names a site, and says how much of its status is wanted."""

    no_forecast: bool = Field(False, description="Leave out when the cars will start and be ready. That is quicker.")


class Explanation(Output):
    """Why a charging session has its current, or how it was served if it has ended."""

    session: int
    limit_amps: Number | None
    explanation: Worded


@operation("status", "GET /status", Role.VIEWER, example="--site yard", scope=SiteFiltered(site=SITE))
async def show_status(ctx: Context, query: StatusQuery) -> list[SiteStatus]:
    """Show each site's load, its chargers, and the current of each car."""
    return [await _site_status(ctx, site) for site in await _sites(ctx, await wanted_sites(ctx, query.site))]


@operation("site watch", "GET /sites/{name}/status", Role.VIEWER, example="yard", scope=SiteScoped(name=SITE))
async def watch_site(ctx: Context, one: SiteToWatch) -> SiteStatus:
    """Watch a site's circuits and cars live, until you press Ctrl-C. With --json, or into a file, it prints once."""
    (site,) = await _sites(ctx, [(await find_place(ctx.db, one.name)).site_id])
    return await _site_status(ctx, site, with_forecasts=not one.no_forecast)


@operation("session explain", "GET /sessions/{id}/explanation", Role.VIEWER, example="17", scope=SiteScoped(id=SESSION))
async def explain_session(ctx: Context, one: OneSession) -> Explanation:
    """Say why a car has its present current, or how it was served if it has left."""
    query = f"""select s.site_id, s.occupies, s.evse_id, {PAUSED_SECONDS_SQL} as paused,
                       extract(epoch from s.ended_at - s.started_at)::float8 as stayed,
                       (select count(distinct for_session_id) from preemptions p
                        where session_id = s.id and {NOTICEABLE_SQL}) as gave_way
                from sessions s where id = $1"""
    if (session := await ctx.db.fetchrow(query, one.id)) is None:
        raise NotFound("no-such-session", id=one.id)
    if not session["occupies"]:
        return Explanation(session=one.id, limit_amps=None, explanation=_summary(session))
    site = await request_snapshot(ctx.services, session["site_id"]) or NO_CONTROLLER
    if (evse := next((e for e in site.evses if e.config.id == session["evse_id"]), None)) is None:
        return Explanation(session=one.id, limit_amps=None, explanation=Message("explain-unmanaged"))
    wait = await feeder_reason(ctx.db, one.id, ctx.now) if evse.reason.code == "reason-waits-for-feeder" else None
    code = "explain-observed" if site.observing else "explain-limit"
    explanation = Message(code, amps=evse.limit_amps, reason=wait or evse.reason)
    return Explanation(session=one.id, limit_amps=evse.limit_amps, explanation=explanation)


def _summary(session: Row) -> Message:
    """Return how long a charging session that has ended was paused, and how often it gave way."""
    paused, stayed = (round(max(0, session[name] or 0) / 60) for name in ("paused", "stayed"))
    held = Message("explain-held" if paused else "explain-never-held", paused=paused, stayed=stayed)
    summary = Message("explain-gave-way", held=held, count=session["gave_way"]) if session["gave_way"] else held
    return Message("explain-ended", summary=summary)


async def _sites(ctx: Context, only: list[int] | None) -> list[Row]:
    query = """select s.id, s.name, s.mode, root.limit_amps[1] as limit_amps, count(c.id) as chargers,
                      count(*) filter (where c.online) as online,
                      (select count(*) from alerts where site_id = s.id and cleared_at is null) as alerts,
                      array_agg(c.ocpp_id order by c.id) filter (where c.state = 'commissioning') as never_connected,
                      array_agg(c.ocpp_id order by c.id) filter (where c.state = 'switched-off') as switched_off
               from sites s join circuits root on root.site_id = s.id and root.parent_id is null
               join circuits k on k.site_id = s.id left join chargers c on c.circuit_id = k.id and c.state <> 'retired'
               where $1::bigint[] is null or s.id = any($1)
               group by s.id, s.name, s.mode, root.limit_amps order by lower(s.name)"""
    return await ctx.db.fetch(query, only)


async def _site_status(ctx: Context, site: Row, *, with_forecasts: bool = True) -> SiteStatus:
    snapshot = await request_snapshot(ctx.services, site["id"])
    evses, lines = (snapshot.evses, snapshot.lines) if snapshot else ([], [])
    uncounted = {"note-never-connected": site["never_connected"], "note-switched-off": site["switched_off"]}
    notes = [Message(code, chargers=_some_of(names)) for code, names in uncounted.items() if names and snapshot]
    for evse in evses:
        if evse.problem and evse.counted_amps:
            notes.append(Message("note-counted-at", evse=evse.name, amps=evse.counted_amps, problem=evse.problem))
    if snapshot and not snapshot.observing and any(line.allotted_amps > line.limit_amps for line in lines):
        notes.append(Message("note-over-limit"))
    if (cap := snapshot and snapshot.cap) and snapshot:
        surplus = round(snapshot.surplus_watts / 1000, 1)
        notes.append(Message("note-cap-and-sun" if surplus else "note-cap", kw=cap.kw, surplus=surplus))
    watts = snapshot.allowance_watts if snapshot else None
    phases = [line._asdict() | {"circuit": circuit_label(line.circuit), "phase": f"L{line.phase}"} for line in lines]
    has_cars = any(evse.config.session for evse in evses)
    forecasts = await request_forecasts(ctx.services, site["id"]) if with_forecasts and has_cars else {}
    return SiteStatus(
        site=site["name"],
        **{name: site[name] for name in ("mode", "limit_amps", "chargers", "online", "alerts")},
        allotted_amps=max((line.allotted_amps for line in lines if line.is_supply), default=None),
        charges_for_less=bool(snapshot and snapshot.charges_for_less),
        allowance_kw=None if watts is None else round(watts / 1000, 1),
        cap_kw=cap.kw if cap else None,
        circuits=[PhaseStatus(**phase) for phase in phases],
        cars=await _cars(ctx, site["id"], snapshot, forecasts),
        connectors=[ConnectorAvailability(**row) for row in await connectors_at(ctx.db, site["id"])],
        unknown_wiring=sorted({evse.config.charger.name for evse in evses if evse.needs_wiring}),
        notes=notes,
    )


async def _cars(
    ctx: Context, site_id: int, snapshot: SiteSnapshot | None, forecasts: dict[int, ForecastSummary]
) -> list[CarStatus]:
    sessions = await session_views(ctx.db, "s.site_id = $1 and s.ended_at is null", site_id, priced=False)
    evses = {evse.config.session.id: evse for evse in (snapshot or NO_CONTROLLER).evses if evse.config.session}
    stored, cars = {} if snapshot else await _stored_draws(ctx, [session.id for session in sessions]), []
    for session in reversed(sessions):
        evse = evses.get(session.id)
        drawn = evse.drawn if evse else stored.get(session.id)
        expected = forecasts.get(session.id, ForecastSummary())
        car = CarStatus(
            **session.model_dump(include={"charger", "connector", "token", "provider", "priority", "energy_wh"}),
            **expected._replace(reason=expected.reason or (evse.reason if evse else None))._asdict(),
            session=session.id,
            drawn_amps=round(drawn.min_amps, 1) if drawn else None,
            drawn_max_amps=round(drawn.max_amps, 1) if drawn else None,
            limit_amps=evse and evse.limit_amps,
            phases=[f"L{phase}" for phase in evse.phases] if evse else [],
        )
        cars.append(car)
    return cars


async def _stored_draws(ctx: Context, session_ids: list[int]) -> dict[int, AmpRange]:
    """Return what some cars draw that no controller follows, if their chargers are online and have told lately."""
    query = """select s.id, (select greatest(amps_l1, amps_l2, amps_l3)::numeric from readings
                             where session_id = s.id and at > $2 and coalesce(amps_l1, amps_l2, amps_l3) is not null
                             order by at desc limit 1)
               from sessions s join chargers c on c.id = s.charger_id where s.id = any($1) and c.online"""
    rows = await ctx.db.fetch(query, session_ids, ctx.now - _RECENT) if session_ids else []
    return {session_id: AmpRange(float(amps), float(amps)) for session_id, amps in rows if amps is not None}


def _some_of(names: list[str]) -> Message | list[str]:
    more = len(names) - _MAX_NAMED
    return Message("note-names-and-more", names=names[:_MAX_NAMED], count=more) if more > 0 else names
