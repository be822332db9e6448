"""`csms tariff assign`: who has which tariff."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from csms.accounts.groups import find_group
from csms.accounts.peers import find_peer
from csms.authorization.admin.bays import ConnectorSelection, evses_at
from csms.common.errors import Invalid
from csms.db.installation import provider_zone
from csms.fleet.lookup import find_place
from csms.fleet.status import MAX_EVSES
from csms.operations.declare import Context, Input, NoInput, Output, Role, operation
from csms.operations.fields import Name
from csms.tariffs.admin.tariffs import OneTariff
from csms.tariffs.date_fields import DayOrTime, to_utc
from csms.tariffs.versions import PRICES_CHANGED, Subject, assign, find_tariff, latest_first_sql


class AssignmentTarget(Input):
    """Who or what gets a tariff, and from when. Give one of site, charger, group and peer."""

    site: Name | None = Field(None, description="The site whose chargers get the tariff.")
    charger: Name | None = Field(
        None, description="The charger whose connectors get it. This goes before the tariff of their site."
    )
    connector: Annotated[int, Field(ge=1, le=MAX_EVSES)] | None = Field(
        None, description="With --charger: only this connector."
    )
    group: Name | None = Field(None, description="The group of drivers who get it, at every charger.")
    peer: Name | None = Field(None, description="The peer whose drivers get it, at every charger.")
    since: DayOrTime | None = Field(None, alias="from", description="The day or the time from which this applies.")


class NewAssignment(AssignmentTarget, OneTariff):
    """A tariff, and who or what gets it."""


class Assignment(Output):
    """Who or what has a tariff, and since when. No tariff means that it was taken away."""

    to: str
    name: str
    tariff: str | None
    since: datetime | None


@operation("tariff assign", "POST /tariffs/{name}/assign", Role.FINANCE, example="staff --group nurses")
async def assign_tariff(ctx: Context, new: NewAssignment) -> list[Assignment]:
    """Give a tariff to a site, a connector, a group of drivers or a peer.

    Without --from it applies from now on. If it is their first tariff, it also applies to earlier times.
    """
    return await _assign(ctx, new, await find_tariff(ctx.db, new.name))


@operation("tariff unassign", "POST /tariff-unassignments", Role.FINANCE, example="--group nurses")
async def unassign_tariff(ctx: Context, target: AssignmentTarget) -> list[Assignment]:
    """Take the tariff away from a site, a connector, a group or a peer. The next tariff in rank then applies."""
    return await _assign(ctx, target, None)


@operation("tariff assignments", "GET /tariff-assignments", Role.VIEWER)
async def list_assignments(ctx: Context, _: NoInput) -> list[Assignment]:
    """List who has had which tariff. For each of them, the first line whose time has begun is the one that applies."""
    return await _assignments(ctx, "true")


async def _assign(ctx: Context, target: AssignmentTarget, tariff_id: int | None) -> list[Assignment]:
    subject, keys = await _subject(ctx, target)
    since = to_utc(target.since, await provider_zone(ctx.db)) if target.since else None
    for key in keys:
        await assign(ctx.db, subject, key, tariff_id, ctx.now, since)
    ctx.publish_after_commit(PRICES_CHANGED, None)
    return await _assignments(ctx, f"a.{subject} = any($1)", keys)


async def _subject(ctx: Context, target: AssignmentTarget) -> tuple[Subject, list[int]]:
    named = [*filter(None, (target.site, target.charger, target.group, target.peer))]
    if len(named) != 1 or (target.connector and not target.charger):
        raise Invalid("tariff-needs-one-target")
    if target.site:
        return "site_id", [(await find_place(ctx.db, target.site)).site_id]
    if target.charger:
        return "evse_id", await evses_at(ctx, ConnectorSelection(charger=target.charger, connector=target.connector))
    if target.group:
        return "group_id", [await find_group(ctx.db, target.group)]
    return "peer_id", [(await find_peer(ctx.db, named[0])).id]


async def _assignments(ctx: Context, condition: str, *values: object) -> list[Assignment]:
    rows = await ctx.db.fetch(
        f"""select case when s.id is not null then 'site' when e.id is not null then 'connector'
                        when g.id is not null then 'group' else 'peer' end as to,
                   coalesce(s.name, c.ocpp_id || '/' || e.number, g.name, p.provider_id) as name,
                   t.name as tariff, nullif(a.valid_from, '-infinity') as since
            from tariff_assignments a left join tariffs t on t.id = a.tariff_id left join sites s on s.id = a.site_id
            left join evses e on e.id = a.evse_id left join chargers c on c.id = e.charger_id
            left join driver_groups g on g.id = a.group_id left join peers p on p.id = a.peer_id
            where {condition} order by 1 desc, 2, {latest_first_sql("a")}""",
        *values,
    )
    return [Assignment(**row) for row in rows]
