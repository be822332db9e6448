"""`csms site`: adding, showing, changing and removing sites."""

from csms.common.errors import Conflict, Invalid
from csms.common.messages import Message
from csms.db.installation import provider_zone
from csms.db.isolation.connections import across_owners
from csms.db.pool import unless_in_use, unless_taken
from csms.fleet.admin.handover import hand_over_site
from csms.fleet.fields import sites as site_fields
from csms.fleet.fields.sites import OneSite, Site, SiteChanges, SiteFields
from csms.fleet.fields.wiring import NO_LOADS, set_circuit_limits
from csms.fleet.lookup import find_place
from csms.fleet.public.sites import LOCATION_SQL, publication, set_location
from csms.fleet.topics import FLEET_CHANGED, SITE_CHANGED, SITE_CONFIGURED
from csms.operations.declare import Context, NoInput, Removed, Role, operation
from csms.operations.permissions import require_pricing_role
from csms.operations.scope import SITE, SiteFiltered, SiteScoped
from csms.tariffs.versions import PRICES_CHANGED, assign_to_site, assigned_sql, find_tariff

_ONE_SITE = SiteScoped(name=SITE)
_SUPPLY_FIELDS = {"phases", "voltage", "policy", "mode", "turn_minutes", "offline_sharing", "allowed_peak_amps"}


@operation("site add", "POST /sites", Role.OPERATOR, arguments=["name"], example="yard --limit-amps 63")
async def add_site(ctx: Context, new: SiteFields) -> Site:
    """Add a site: one power supply, which its chargers share."""
    with unless_taken(Message("site-exists", name=new.name)):
        query = """insert into sites (name, timezone, has_own_zone, phases, voltage, policy)
                   values ($1, coalesce($2, provider_zone()), $2 is not null, 3, 230, 'fair') returning id"""
        site_id = await ctx.db.fetchval(query, new.name, new.timezone or None)
    if new.timezone and ctx.principal.owner_id is None:  # the first site tells where we are
        query = "update installation set timezone = $1 where timezone is null and (select count(*) from sites) = 1"
        async with across_owners(ctx.db) as db:
            await db.execute(query, new.timezone)
    await ctx.db.execute("insert into circuits (site_id) values ($1)", site_id)
    return await _apply(ctx, site_id, new)


@operation(
    "site list",
    "GET /sites",
    Role.VIEWER,
    columns=["name", "limit_amps", "phases", "mode", "policy", "tariff", "timezone", "chargers"],
    scope=SiteFiltered(),
)
async def list_sites(ctx: Context, _: NoInput) -> list[Site]:
    """List the sites."""
    return await _sites(ctx, None)


@operation("site show", "GET /sites/{name}", Role.VIEWER, example="yard", scope=_ONE_SITE)
async def show_site(ctx: Context, one: OneSite) -> Site:
    """Show a site."""
    return (await _sites(ctx, (await find_place(ctx.db, one.name)).site_id))[0]


@operation(
    "site set", "PATCH /sites/{name}", Role.OPERATOR, example="yard --limit-amps 50 --policy equal", scope=_ONE_SITE
)
async def set_site(ctx: Context, changes: SiteChanges) -> Site:
    """Change a site. A lower limit is sent to its chargers at once.

    If you empty the limit, only the fuse protects the supply. Each charger is freed of its limits as soon as it is
    online. Until then it keeps them, and may give no current.
    """
    await hand_over_site(ctx, changes.name, gets_tariff=changes.tariff is not None)
    site_id = (await find_place(ctx.db, changes.name)).site_id
    with unless_taken(Message("site-exists", name=changes.rename)):
        await ctx.db.execute("update sites set name = coalesce($2, name) where id = $1", site_id, changes.rename)
    (before,) = await _sites(ctx, site_id)
    was_managed = before.mode == "manage"
    if "limit_amps" in changes.removed:
        await _remove_limit(ctx, site_id, changes, was_managed=was_managed)
    changes.require_anyway_to_empty(before.model_dump(include={"limit_amps", *NO_LOADS}))
    for column in changes.removed - {"limit_amps"}:
        await ctx.db.execute(f"update sites set {column} = null where id = $1", site_id)
    if "meter_seconds" in changes.removed:
        ctx.publish_after_commit(SITE_CONFIGURED, site_id)
    site = await _apply(ctx, site_id, changes)
    if was_managed and site.mode == "observe" and not changes.anyway:
        await _require_capacity_for_ratings(ctx, site_id, "mode")
    return site


@operation("site remove", "DELETE /sites/{name}", Role.OPERATOR, example="yard")
async def remove_site(ctx: Context, one: OneSite) -> Removed:
    """Remove a site that has no chargers and no history."""
    site_id = (await find_place(ctx.db, one.name)).site_id
    if (await _sites(ctx, site_id))[0].chargers:
        raise Conflict("site-still-has-chargers", name=one.name)
    with unless_in_use(Message("site-has-history", name=one.name)):
        await ctx.db.execute("delete from sites where id = $1", site_id)
    ctx.publish_after_commit(SITE_CHANGED, site_id)
    ctx.publish_after_commit(FLEET_CHANGED, None)
    return Removed(removed=one.name)


async def _remove_limit(ctx: Context, site_id: int, changes: SiteChanges, *, was_managed: bool) -> None:
    """Remove a site's limit, unless something needs it. `ProfileRelease` then frees the chargers."""
    query = """select (select min(name) from circuits where site_id = s.id) as circuit, f.name as feeder,
                      exists (select from meters where circuit_id = root.id) as has_meter, root.*
               from sites s join circuits root on root.site_id = s.id and root.parent_id is null
               left join feeders f on f.id = s.feeder_id where s.id = $1 for update of root"""
    (site,) = await ctx.db.fetch(query, site_id)
    if site["circuit"]:
        raise Conflict("circuit-needs-this-limit", circuit=site["circuit"], field="limit_amps")
    if site["feeder"]:
        raise Conflict("feeder-needs-this-limit", feeder=site["feeder"], field="limit_amps")
    if site["has_meter"]:
        raise Conflict("meter-needs-this-limit", field="limit_amps")
    if (site["reserve_amps"] and changes.reserve_amps is None) or (site["weekly_limits"] and changes.weekly is None):
        raise Invalid("reserve-needs-limit", field="limit_amps")
    if was_managed and not changes.anyway:
        await _require_capacity_for_ratings(ctx, site_id, "limit_amps")
    await ctx.db.execute("update circuits set limit_amps = null where id = $1", site["id"])


async def _require_capacity_for_ratings(ctx: Context, site_id: int, field: str) -> None:
    """Fail if the chargers, with no limits sent to them, could together overload any circuit of the site."""
    query = """
        with recursive fed (top, id) as (
            select id, id from circuits where site_id = $1
            union all select top, k.id from fed join circuits k on k.parent_id = fed.id)
        select * from (
            select k.name,
                   sum(coalesce(e.max_power_w / (s.voltage * s.phases), e.max_amps)) as amps,
                   k.limit_amps[1] - k.reserve_amps - case when m.id is null then 0
                       else building_worst_amps(m.worst_amps, k.limit_amps) end as capacity
            from fed join circuits k on k.id = top join sites s on s.id = k.site_id
            left join meters m on m.circuit_id = k.id
            join chargers c on c.circuit_id = fed.id and c.state <> 'retired' join evses e on e.charger_id = c.id
            where k.limit_amps is not null
            group by k.id, k.name, k.limit_amps, k.reserve_amps, m.id, m.worst_amps) loads
        where amps > capacity order by capacity - amps limit 1"""
    if overloaded := await ctx.db.fetchrow(query, site_id):
        name, amps, capacity = overloaded
        code = "observing-overloads-circuit" if name else "observing-overloads-supply"
        raise Conflict(code, circuit=name, amps=amps, capacity=capacity, field=field)


async def _apply(ctx: Context, site_id: int, fields: SiteFields) -> Site:
    """Store the fields that are given, and return the site."""
    columns = fields.model_dump(include={*_SUPPLY_FIELDS, "meter_seconds"}, exclude_none=True)
    if fields.measurands is not None:
        columns["measurands"] = fields.measurands.replace(",", " ").split()
    for column, value in columns.items():
        await ctx.db.execute(f"update sites set {column} = $2 where id = $1", site_id, None if value == "" else value)
    await set_location(ctx.db, site_id, fields)
    root_id = await ctx.db.fetchval("select id from circuits where site_id = $1 and parent_id is null", site_id)
    await set_circuit_limits(ctx.db, root_id, fields.limit_amps, fields)
    if columns.keys() & {"meter_seconds", "measurands"}:
        ctx.publish_after_commit(SITE_CONFIGURED, site_id)
    if fields.timezone is not None:
        await _set_zone(ctx, site_id, fields.timezone)
    if fields.tariff is not None:
        await _set_tariff(ctx, site_id, fields.tariff)
    ctx.publish_after_commit(SITE_CHANGED, site_id)
    ctx.publish_after_commit(FLEET_CHANGED, None)
    return (await _sites(ctx, site_id))[0]


async def _set_zone(ctx: Context, site_id: int, own_zone: str) -> None:
    """Set a site's time zone. With "", it follows the provider's."""
    zone = own_zone or (await provider_zone(ctx.db)).key
    moves_prices = "select timezone <> $2 and exists (select from tariff_assignments) from sites where id = $1"
    if await ctx.db.fetchval(moves_prices, site_id, zone):
        require_pricing_role(ctx.principal, "timezone")
    query = "update sites set timezone = $2, has_own_zone = $3 where id = $1"
    await ctx.db.execute(query, site_id, zone, bool(own_zone))


async def _set_tariff(ctx: Context, site_id: int, name: str) -> None:
    (site,) = await _sites(ctx, site_id)
    if name.lower() != (site.tariff or "").lower():
        require_pricing_role(ctx.principal, "tariff")
        await assign_to_site(ctx.db, site_id, await find_tariff(ctx.db, name) if name else None, ctx.now)
        ctx.publish_after_commit(PRICES_CHANGED, None)


async def _sites(ctx: Context, only: int | None) -> list[Site]:
    query = f"""
        select s.name, root.limit_amps[1] as limit_amps, s.phases, s.voltage, s.policy, s.timezone, s.address,
               {site_fields.METER_SECONDS_SQL} as meter_seconds, {site_fields.MEASURANDS_SQL} as measurands,
               root.reserve_amps, root.weekly_limits as weekly, s.mode, owner_label(s.owner_id) as owner,
               {site_fields.SHARES_OFFLINE_SQL} as offline_sharing, s.turn_minutes, s.allowed_peak_amps,
               {LOCATION_SQL},
               (select name from tariffs where id = {assigned_sql("s.id", "$3")}) as tariff,
               coming.valid_from as next_tariff_from, (select name from tariffs
                   where id = {assigned_sql("s.id", "coming.valid_from")}) as next_tariff,
               (select count(*) from chargers c join circuits k on k.id = c.circuit_id
                where k.site_id = s.id and c.state <> 'retired') as chargers
        from sites s join circuits root on root.site_id = s.id and root.parent_id is null, lateral (
            select min(valid_from) from tariff_assignments where site_id = s.id and valid_from > $3
        ) coming (valid_from)
        where ($1::bigint is null or s.id = $1) and ($2::bigint[] is null or s.id = any($2))
        order by lower(s.name)"""
    rows = await ctx.db.fetch(query, only, ctx.site_ids, ctx.now)
    return [Site.model_validate({**row, "publication": publication(row)}) for row in rows]
