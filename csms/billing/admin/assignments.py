"""`csms tariff assign`: who has which tariff."""

from datetime import datetime
from typing import Annotated, Literal, get_args

from pydantic import Field

from csms.accounts.groups import find_group
from csms.accounts.peers import find_peer
from csms.authorization.admin.bays import ConnectorSelection, evses_at
from csms.common.errors import Invalid
from csms.db.installation import provider_zone
from csms.fleet.lookup import find_place
from csms.fleet.status import MAX_EVSES
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Name
from csms.tariffs.admin.tariffs import OneTariff
from csms.tariffs.date_fields import DayOrTime, to_utc
from csms.tariffs.versions import (
    PRICES_CHANGED,
    Standing,
    Subject,
    assign,
    assigned_sql,
    find_tariff,
    latest_first_sql,
    standing_sql,
    version_sql,
)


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

    to: Literal["site", "connector", "group", "peer"]
    name: str
    tariff: str | None
    since: datetime | None
    standing: Standing = Field(description="Whether it applies now, will apply, or no longer does.")
    charger: str | None
    connector: int | None
    site: str | None = Field(description="The site, or the connector's site.")
    overridden_by: list[str] = Field(
        description="What goes before it now: a site's connectors that have a tariff of their own, or older groups "
        "with a tariff that share drivers with a group."
    )
    overridden: bool = Field(description="Those leave no connector or driver to it.")
    has_prices: bool = Field(description="Its tariff has begun and has not ended, now or when this begins.")


class AssignmentQuery(Input):
    """Says which assignments to list."""

    tariff: Name | None = Field(None, description="List only those of this tariff.")


_COLUMNS = ["to", "name", "tariff", "since", "standing", "overridden_by"]

# `$1` is the present time.
_APPLYING = ", ".join(assigned_sql(f"a.{subject}", "{at}", subject, "id") for subject in get_args(Subject))
_CONNECTORS_OF_SITE = f"""
    select array_agg(oc.ocpp_id || '/' || oe.number order by lower(oc.ocpp_id), oe.number) filter (where has_own),
           bool_and(has_own)
    from circuits ok join chargers oc on oc.circuit_id = ok.id and oc.state <> 'retired'
    join evses oe on oe.charger_id = oc.id,
    lateral (select {assigned_sql("oe.id", "$1", "evse_id")} is not null) _ (has_own)
    where ok.site_id = a.site_id and standing = 'current' and a.tariff_id is not null"""
_DRIVERS_OF_GROUP = f"""
    select array_agg(distinct older.name) filter (where older.name is not null), bool_and(older.name is not null)
    from driver_group_members own
    left join (driver_group_members other join driver_groups older on older.id = other.group_id)
        on other.driver_id = own.driver_id and older.id < own.group_id
           and {assigned_sql("older.id", "$1", "group_id")} is not null
    where own.group_id = a.group_id and standing = 'current' and a.tariff_id is not null"""
_ASSIGNMENTS = f"""
    select case when s.id is not null then 'site' when e.id is not null then 'connector'
                when g.id is not null then 'group' else 'peer' end as to,
           coalesce(s.name, c.ocpp_id || '/' || e.number, g.name, p.provider_id) as name,
           t.name as tariff, nullif(a.valid_from, '-infinity') as since, standing, c.ocpp_id as charger,
           e.number as connector, (select name from sites where id = coalesce(s.id, k.site_id)) as site,
           coalesce(of_site.names, of_group.names, '{{}}') as overridden_by,
           coalesce(of_site.wholly, of_group.wholly, false) as overridden,
           {version_sql("a.tariff_id", "greatest(a.valid_from, $1)")} is not null as has_prices
    from tariff_assignments a left join tariffs t on t.id = a.tariff_id left join sites s on s.id = a.site_id
    left join evses e on e.id = a.evse_id left join chargers c on c.id = e.charger_id
    left join circuits k on k.id = c.circuit_id
    left join driver_groups g on g.id = a.group_id left join peers p on p.id = a.peer_id,
    lateral (select {standing_sql("a", "$1", f"coalesce({_APPLYING})")}) _ (standing),
    lateral ({_CONNECTORS_OF_SITE}) of_site (names, wholly), lateral ({_DRIVERS_OF_GROUP}) of_group (names, wholly)"""


@operation(
    "tariff assign", "POST /tariffs/{name}/assign", Role.FINANCE, example="staff --group nurses", columns=_COLUMNS
)
async def assign_tariff(ctx: Context, new: NewAssignment) -> list[Assignment]:
    """Give a tariff to a site, a connector, a group of drivers or a peer.

    Without --from it applies from now on. If it is their first tariff, it also applies to earlier times.
    """
    return await _assign(ctx, new, await find_tariff(ctx.db, new.name))


@operation("tariff unassign", "POST /tariff-unassignments", Role.FINANCE, example="--group nurses", columns=_COLUMNS)
async def unassign_tariff(ctx: Context, target: AssignmentTarget) -> list[Assignment]:
    """Take the tariff away from a site, a connector, a group or a peer. The next tariff in rank then applies."""
    return await _assign(ctx, target, None)


@operation("tariff assignments", "GET /tariff-assignments", Role.VIEWER, columns=_COLUMNS)
async def list_assignments(ctx: Context, query: AssignmentQuery) -> list[Assignment]:
    """List who has which tariff now, who gets one later, and who had one before.

    A group's or a peer's tariff goes before a connector's, and a connector's goes before its site's.
    """
    only = await find_tariff(ctx.db, query.tariff) if query.tariff else None
    return await _assignments(ctx, "$2::bigint is null or a.tariff_id = $2", only)


async def _assign(ctx: Context, target: AssignmentTarget, tariff_id: int | None) -> list[Assignment]:
    subject, keys = await _subject(ctx, target)
    since = to_utc(target.since, await provider_zone(ctx.db)) if target.since else None
    for key in keys:
        await assign(ctx.db, subject, key, tariff_id, ctx.now, since)
    ctx.publish_after_commit(PRICES_CHANGED, None)
    return await _assignments(ctx, f"a.{subject} = any($2)", keys)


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
    """Return the assignments `a` that meet a condition, whose values begin at `$2`."""
    query = f"{_ASSIGNMENTS} where {condition} order by 1 desc, 2, {latest_first_sql('a')}"
    return [Assignment(**row) for row in await ctx.db.fetch(query, ctx.now, *values)]
