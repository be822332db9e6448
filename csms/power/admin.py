"""`csms status`, and letting go of a charger."""

from datetime import timedelta

from pydantic import Field

from csms.bus import NobodyServes
from csms.errors import Unavailable
from csms.fleet.admin_chargers import OneCharger
from csms.fleet.commands import ClearLimits
from csms.fleet.dispatch import require_accepted, send
from csms.fleet.lookup import find_charger, find_place
from csms.fleet.signals import CHARGER_CHANGED
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Name, Number
from csms.operations.keys import Role
from csms.power.controller import SITE_STATE, OutletState
from csms.sessions.views import session_views
from csms.store.database import Row

_RECENT = timedelta(minutes=20)
_MOST_NAMED = 5


class StatusQuery(Input):
    site: Name | None = Field(None, description="Only this site.")


class CarStatus(Output):
    session: int
    charger: str
    connector: int | None
    token: str | None
    provider: str | None
    priority: str | None
    limit_amps: Number | None
    drawn_amps: Number | None = Field(description="The highest phase in its latest reading, if that is recent.")
    energy_wh: Number
    reason: str | None = Field(description="Why it has that limit.")


class SiteStatus(Output):
    site: str
    limit_amps: Number | None = Field(description="Null for a site that is not managed.")
    allotted_amps: Number | None = Field(description="The most that its chargers may be drawing on any phase.")
    chargers: int
    online: int
    cars: list[CarStatus]
    notes: list[str]


class Released(Output):
    released: str


@operation("status", "GET /status", Role.VIEWER, example="--site yard")
async def status(ctx: Context, query: StatusQuery) -> list[SiteStatus]:
    """Show each site at a glance. That is its load, its chargers, and each car's current."""
    sites = await ctx.db.fetch(
        """select s.id, s.name, root.limit_amps[1] as limit_amps, count(c.id) as chargers,
                  count(*) filter (where c.online) as online,
                  array_agg(c.ocpp_id order by c.id) filter (where c.state = 'commissioning') as never_connected,
                  array_agg(c.ocpp_id order by c.id) filter (where c.state = 'switched-off') as switched_off
           from sites s join circuits root on root.site_id = s.id and root.parent_id is null
           join circuits k on k.site_id = s.id left join chargers c on c.circuit_id = k.id and c.state <> 'retired'
           where $1::bigint is null or s.id = $1 group by s.id, root.id order by lower(s.name)""",
        (await find_place(ctx.db, query.site)).site_id if query.site else None,
    )
    return [await _site_status(ctx, site) for site in sites]


@operation("charger release", "POST /chargers/{id}/release", Role.OPERATOR, example="CP1", reaches_out=True)
async def release_charger(ctx: Context, one: OneCharger) -> Released:
    """Take a charger off its site and remove our limits from it. It then no longer counts towards the fuse."""
    charger = await find_charger(ctx.db, one.id)
    if not charger.online:
        raise Unavailable(f"{charger.ocpp_id} is offline")
    await ctx.db.execute(
        """with forgotten as (delete from held_limits where evse_id in (select id from evses where charger_id = $1))
           update chargers set circuit_id = null where id = $1""",
        charger.id,
    )
    ctx.services.bus.publish(CHARGER_CHANGED, None, key=charger.id)
    require_accepted(await send(ctx.services, charger.id, ClearLimits()), charger.ocpp_id)
    await ctx.db.execute("update chargers set adopted = false where id = $1", charger.id)
    return Released(released=charger.ocpp_id)


async def _site_status(ctx: Context, site: Row) -> SiteStatus:
    allotted: float | None
    try:
        outlets, allotted = await ctx.services.bus.request(SITE_STATE, None, key=site["id"])
    except NobodyServes:
        outlets, allotted = [], None
    notes = [
        f"{what}: {_some(names)}"
        for what, names in [
            ("Never connected, so counted as 0 A", site["never_connected"]),
            ("Switched off, so counted as 0 A", site["switched_off"]),
        ]
        if names and allotted is not None
    ]
    notes += [
        f"{outlet.charger} connector {outlet.connector} is counted at {outlet.may_draw_amps:g} A: {outlet.reason}"
        for outlet in outlets
        if not outlet.steerable and outlet.may_draw_amps
    ]
    return SiteStatus(
        site=site["name"],
        limit_amps=site["limit_amps"],
        allotted_amps=allotted,
        chargers=site["chargers"],
        online=site["online"],
        cars=await _cars(ctx, site["id"], {outlet.session_id: outlet for outlet in outlets}),
        notes=notes,
    )


async def _cars(ctx: Context, site_id: int, outlets: dict[int | None, OutletState]) -> list[CarStatus]:
    sessions = await session_views(ctx.db, "s.site_id = $1 and s.ended_at is null", site_id)
    rows = await ctx.db.fetch(
        """select id, (select greatest(amps_l1, amps_l2, amps_l3)::numeric from readings
                       where session_id = id and at > $2 and coalesce(amps_l1, amps_l2, amps_l3) is not null
                       order by at desc limit 1) as amps
           from unnest($1::bigint[]) id""",
        [session.id for session in sessions],
        ctx.now - _RECENT,
    )
    drawn = {row["id"]: row["amps"] for row in rows}
    return [
        CarStatus(
            **session.model_dump(include={"charger", "connector", "token", "provider", "priority", "energy_wh"}),
            session=session.id,
            drawn_amps=drawn[session.id],
            limit_amps=outlets[session.id].limit_amps if session.id in outlets else None,
            reason=outlets[session.id].reason if session.id in outlets else None,
        )
        for session in reversed(sessions)
    ]


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
