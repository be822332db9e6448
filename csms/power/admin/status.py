"""`csms status`, `site watch` and `session explain`: what cars have now, and why."""

from datetime import timedelta

from pydantic import Field

from csms.auth.site_limits import wanted_sites
from csms.common.errors import NotFound
from csms.db.pool import Row
from csms.fleet.fields.sites import OneSite
from csms.fleet.lookup import find_place
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Name, Number, RowId
from csms.operations.principal import Role
from csms.operations.scope import SESSION, SITE, SiteFiltered, SiteScoped
from csms.power.feeders.reasons import feeder_wait
from csms.power.runtime.history import NOTICEABLE_SQL
from csms.power.runtime.site_state import state_of
from csms.power.status.reasons import WAITS_FOR_FEEDER
from csms.power.status.snapshot import EvseSnapshot, SiteSnapshot
from csms.sessions.views import session_views

_RECENT = timedelta(minutes=20)
_MAX_NAMED = 5


class StatusQuery(Input):
    site: Name | None = Field(None, description="Only this site.")


class SessionToExplain(Input):
    id: RowId = Field(description="The charging session's id.")


class CarStatus(Output):
    session: int
    charger: str
    connector: int | None
    token: str | None
    provider: str | None
    priority: str | None
    limit_amps: Number | None = Field(description="On an observed site, the limit that it would have.")
    drawn_amps: Number | None = Field(description="The highest phase in its latest reading, if that is recent.")
    phases: list[str] = Field(description="Those of the supply on which it counts.")
    energy_wh: Number
    reason: str | None = Field(description="Why it has that limit.")


class PhaseStatus(Output):
    circuit: str
    phase: str
    limit_amps: Number = Field(description="At this time of the week.")
    building_amps: Number = Field(description="Kept for all but the cars, with the margin.")
    allotted_amps: Number = Field(description="The most that its chargers may be drawing.")
    drawn_amps: Number = Field(description="What their readings show that they draw, at the least.")
    meter: str | None = Field(description="`live`, or what is wrong with the building's meter.")


class SiteStatus(Output):
    site: str
    mode: str
    limit_amps: Number | None = Field(description="Null for a site that is not managed.")
    allotted_amps: Number | None = Field(description="The most that its chargers may be drawing on any phase.")
    chargers: int
    online: int
    alerts: int
    circuits: list[PhaseStatus]
    cars: list[CarStatus]
    notes: list[str]


class Explanation(Output):
    session: int
    limit_amps: Number | None
    explanation: str


@operation("status", "GET /status", Role.VIEWER, example="--site yard", scope=SiteFiltered(site=SITE))
async def status(ctx: Context, query: StatusQuery) -> list[SiteStatus]:
    """Show each site at a glance. That is its load, its chargers, and each car's current."""
    sites = await _sites(ctx, await wanted_sites(ctx, query.site))
    return [await _site_status(ctx, site, await state_of(ctx.services, site["id"])) for site in sites]


@operation("site watch", "GET /sites/{name}/status", Role.VIEWER, example="yard", scope=SiteScoped(name=SITE))
async def watch(ctx: Context, named: OneSite) -> SiteStatus:
    """Watch each circuit, phase and car, live until Ctrl-C. With --json, or into a file, it is one picture."""
    (site,) = await _sites(ctx, [(await find_place(ctx.db, named.name)).site_id])
    return await _site_status(ctx, site, await state_of(ctx.services, site["id"]))


@operation("session explain", "GET /sessions/{id}/explanation", Role.VIEWER, example="17", scope=SiteScoped(id=SESSION))
async def explain(ctx: Context, one: SessionToExplain) -> Explanation:
    """Say in a sentence why a car has the current that it has."""
    session = await ctx.db.fetchrow(
        f"""select s.site_id, s.occupies, s.evse_id, extract(epoch from s.ended_at - s.started_at)::float8 as stayed,
                  (select extract(epoch from sum(least(p.ended_at, s.ended_at) - p.started_at))::float8 from pauses p
                   where session_id = s.id and p.started_at < s.ended_at) as paused,
                  (select count(distinct for_session_id) from preemptions p
                   where session_id = s.id and {NOTICEABLE_SQL}) as gave_way
           from sessions s where id = $1""",
        one.id,
    )
    if session is None:
        raise NotFound(f"there is no charging session {one.id}; see csms session list")
    if not session["occupies"]:
        return Explanation(session=one.id, limit_amps=None, explanation=_looking_back(session))
    state = await state_of(ctx.services, session["site_id"]) if session["site_id"] else None
    evse = next((e for e in state.evses if e.config.id == session["evse_id"]), None) if state else None
    if state is None or evse is None:
        return Explanation(session=one.id, limit_amps=None, explanation="No limit of ours: its charger is not managed")
    would = "The site is only observed. It would have " if state.observing else ""
    wait = await feeder_wait(ctx.db, one.id, ctx.now) if evse.reason == WAITS_FOR_FEEDER else None
    text = f"{would}{evse.limit_amps:g} A: {wait or evse.reason}"
    return Explanation(session=one.id, limit_amps=evse.limit_amps, explanation=text)


def _looking_back(session: Row) -> str:
    paused, stayed = (round(max(0, session[name] or 0) / 60) for name in ("paused", "stayed"))
    held = f"We held it at 0 A for {paused} of its {stayed} minutes" if paused else "We never held it for long"
    text = f"It has ended. {held}"
    vehicles = "an emergency vehicle" if session["gave_way"] == 1 else f"{session['gave_way']} emergency vehicles"
    return f"{text}, and it gave way to {vehicles}" if session["gave_way"] else text


async def _sites(ctx: Context, only: list[int] | None) -> list[Row]:
    return await ctx.db.fetch(
        """select s.id, s.name, s.mode, root.limit_amps[1] as limit_amps, count(c.id) as chargers,
                  count(*) filter (where c.online) as online,
                  (select count(*) from alerts where site_id = s.id and cleared_at is null) as alerts,
                  array_agg(c.ocpp_id order by c.id) filter (where c.state = 'commissioning') as never_connected,
                  array_agg(c.ocpp_id order by c.id) filter (where c.state = 'switched-off') as switched_off
           from sites s join circuits root on root.site_id = s.id and root.parent_id is null
           join circuits k on k.site_id = s.id left join chargers c on c.circuit_id = k.id and c.state <> 'retired'
           where $1::bigint[] is null or s.id = any($1) group by s.id, root.id order by lower(s.name)""",
        only,
    )


async def _site_status(ctx: Context, site: Row, state: SiteSnapshot | None) -> SiteStatus:
    evses, lines = (state.evses, state.lines) if state else ([], [])
    notes = [
        f"{what}: {some_of(names)}"
        for what, names in [
            ("Never connected, so counted as 0 A", site["never_connected"]),
            ("Switched off, so counted as 0 A", site["switched_off"]),
        ]
        if names and state
    ]
    notes += [
        f"{evse.name} is counted at {evse.counted_amps:g} A: it {evse.trouble}"
        for evse in evses
        if evse.trouble and evse.counted_amps
    ]
    if state and not state.observing and any(line.allotted_amps > line.limit_amps for line in lines):
        notes.append("Over the limit: a charger counts at its last limit, or its rating, until it confirms less")
    return SiteStatus(
        site=site["name"],
        **{name: site[name] for name in ("mode", "limit_amps", "chargers", "online", "alerts")},
        allotted_amps=max((line.allotted_amps for line in lines if line.is_supply), default=None),
        circuits=[PhaseStatus(**line._asdict() | {"phase": f"L{line.phase}"}) for line in lines],
        cars=await _cars(ctx, site["id"], {e.config.session.id: e for e in evses if e.config.session}),
        notes=notes,
    )


async def _cars(ctx: Context, site_id: int, evses: dict[int, EvseSnapshot]) -> list[CarStatus]:
    sessions = await session_views(ctx.db, "s.site_id = $1 and s.ended_at is null", site_id, priced=False)
    rows = await ctx.db.fetch(
        """select id, (select greatest(amps_l1, amps_l2, amps_l3)::numeric from readings
                       where session_id = id and at > $2 and coalesce(amps_l1, amps_l2, amps_l3) is not null
                       order by at desc limit 1) as amps
           from unnest($1::bigint[]) id""",
        [session.id for session in sessions],
        ctx.now - _RECENT,
    )
    drawn, cars = {row["id"]: row["amps"] for row in rows}, []
    for session in reversed(sessions):
        evse = evses.get(session.id)
        cars.append(
            CarStatus(
                **session.model_dump(include={"charger", "connector", "token", "provider", "priority", "energy_wh"}),
                session=session.id,
                drawn_amps=evse.drawn_amps if evse and evse.drawn_amps is not None else drawn[session.id],
                limit_amps=evse and evse.limit_amps,
                phases=[f"L{phase}" for phase in evse.phases] if evse else [],
                reason=evse and evse.reason,
            )
        )
    return cars


def some_of(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(names[:_MAX_NAMED]) + more
