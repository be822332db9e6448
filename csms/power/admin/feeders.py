"""The `csms feeder` commands."""

from datetime import datetime
from typing import Annotated, ClassVar

from pydantic import AfterValidator, Field

from csms.common.errors import Conflict, NotFound
from csms.common.messages import Message
from csms.common.weekly import WeeklyWindow
from csms.db.pool import unless_taken
from csms.fleet.lookup import find_place
from csms.fleet.topics import SITE_CHANGED
from csms.operations.changes import Changes
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import DecimalComma, Name, Number, Text, Zone
from csms.power.feeders.model import MAX_CAPACITY, MAX_OVERLOAD, MIN_OVERLOAD
from csms.power.feeders.service import FEEDERS_CHANGED, is_open


def _valid_window(text: str) -> str:
    if text:
        WeeklyWindow.parse(text)
    return text


Capacity = Annotated[int, Field(ge=2, le=MAX_CAPACITY)]
Sites = Annotated[list[Name], Field(min_length=1, max_length=10_000)]

_CAPACITY = "The number of charging cars that overloads the feeder."
_SITE = "The sites that the feeder supplies."
_DEFAULTS = {"overload": 1e-10, "interval_seconds": 180, "charge_hours": 5}


class OneFeeder(Input):
    """Names one feeder."""

    name: Name = Field(description="The feeder's name.")


class FeederFields(OneFeeder):
    """A feeder's settings."""

    capacity: Capacity | None = Field(None, description=_CAPACITY)
    site: Sites | None = Field(None, description=_SITE)
    window: list[Annotated[Text, AfterValidator(_valid_window)]] | None = Field(
        None, max_length=50, description="When cars may charge, such as 22-06. By default, always."
    )
    timezone: Zone | None = Field(None, description="The windows' time zone. By default, that of the first site.")
    overload: Annotated[float, Field(ge=MIN_OVERLOAD, le=MAX_OVERLOAD), DecimalComma] | None = Field(
        None, description="The accepted chance of an overload in one interval. By default, 1e-10."
    )
    interval_seconds: int | None = Field(None, ge=10, le=3600, description="How often to count. By default, 180.")
    charge_hours: Annotated[float, Field(ge=0.1, le=100), DecimalComma] | None = Field(
        None, description="The hours that a car charges for, on average. By default, 5."
    )


class NewFeeder(FeederFields):
    """A feeder to add."""

    capacity: Capacity = Field(description=_CAPACITY)
    site: Sites = Field(description=_SITE)


class FeederChanges(Changes, FeederFields):
    """The settings of a feeder that are to change."""

    when_empty: ClassVar[dict[str, object]] = {**_DEFAULTS, "window": [], "timezone": None}

    rename: Name | None = Field(None, description="The feeder's new name.")


class FeederView(Output):
    """A part of the grid that several sites share, with its latest count of cars."""

    name: str
    capacity: int
    sites: list[str]
    windows: list[str]
    timezone: str
    overload: float
    interval_seconds: int
    charge_hours: Number
    open: bool = Field(description="Whether it is within a window now.")
    counted_at: datetime | None
    charging: int | None = Field(description="The number of cars that were charging at that count.")
    waiting: int | None
    starts_per_interval: float | None = Field(description="The rate that was sent then. Null outside the windows.")


@operation(
    "feeder add",
    "POST /feeders",
    Role.OPERATOR,
    arguments=["name"],
    example="north --capacity 100 --site yard --site depot --window 22-06",
)
async def add_feeder(ctx: Context, new: NewFeeder) -> FeederView:
    """Add a feeder. Cars at its sites then start at random times, at a rate that keeps it from being overloaded."""
    insert = """insert into feeders (name, capacity, overload, interval_seconds, charge_hours, windows, timezone)
                select $1, $2, $4, $5, $6, '{}', timezone from sites where id = $3 returning id"""
    first = await find_place(ctx.db, new.site[0])
    with unless_taken(Message("feeder-exists", name=new.name)):
        feeder_id = await ctx.db.fetchval(insert, new.name, new.capacity, first.site_id, *_DEFAULTS.values())
    return await _apply(ctx, feeder_id, new)


@operation(
    "feeder list", "GET /feeders", Role.VIEWER, columns=["name", "capacity", "charging", "waiting", "windows", "sites"]
)
async def list_feeders(ctx: Context, _: NoInput) -> list[FeederView]:
    """List the feeders."""
    return await _feeders(ctx, None)


@operation("feeder show", "GET /feeders/{name}", Role.VIEWER, example="north")
async def show_feeder(ctx: Context, one: OneFeeder) -> FeederView:
    """Show a feeder, with its latest count and rate."""
    return (await _feeders(ctx, await _find(ctx, one.name)))[0]


@operation("feeder set", "PATCH /feeders/{name}", Role.OPERATOR, example="north --capacity 80 --window 23-06")
async def set_feeder(ctx: Context, changes: FeederChanges) -> FeederView:
    """Change a feeder. It counts its cars again at once. A lower capacity stops no car that is charging."""
    feeder_id = await _find(ctx, changes.name)
    with unless_taken(Message("feeder-exists", name=changes.rename)):
        await ctx.db.execute("update feeders set name = coalesce($2, name) where id = $1", feeder_id, changes.rename)
    if "timezone" in changes.removed:
        first = """select timezone from sites where coalesce(lower(name) = lower($2), feeder_id = $1)
                   order by lower(name) limit 1"""
        changes.timezone = await ctx.db.fetchval(first, feeder_id, changes.site[0] if changes.site else None)
    return await _apply(ctx, feeder_id, changes)


@operation("feeder remove", "DELETE /feeders/{name}", Role.OPERATOR, example="north")
async def remove_feeder(ctx: Context, one: OneFeeder) -> Removed:
    """Remove a feeder. All the cars that wait for it start at once."""
    feeder_id = await _find(ctx, one.name)
    await _set_sites(ctx, feeder_id, [])
    await ctx.db.execute("delete from feeders where id = $1", feeder_id)
    ctx.publish_after_commit(FEEDERS_CHANGED, None)
    return Removed(removed=one.name)


async def _find(ctx: Context, name: str) -> int:
    feeder_id: int | None = await ctx.db.fetchval("select id from feeders where lower(name) = lower($1)", name)
    if feeder_id is None:
        raise NotFound("no-such-feeder", name=name)
    return feeder_id


async def _apply(ctx: Context, feeder_id: int, fields: FeederFields) -> FeederView:
    """Store the settings that are given, and drop the latest count."""
    update = """update feeders set capacity = coalesce($2, capacity), overload = coalesce($3, overload),
                                   interval_seconds = coalesce($4, interval_seconds), windows = coalesce($6, windows),
                                   charge_hours = coalesce($5, charge_hours), timezone = coalesce($7, timezone),
                                   (counted_at, charging, waiting, starts) = (null, null, null, null) where id = $1"""
    numbers = fields.capacity, fields.overload, fields.interval_seconds, fields.charge_hours
    windows = None if fields.window is None else [text for text in fields.window if text]
    await ctx.db.execute(update, feeder_id, *numbers, windows, fields.timezone)
    if fields.site is not None:
        await _set_sites(ctx, feeder_id, [(await find_place(ctx.db, name)).site_id for name in fields.site])
    ctx.publish_after_commit(FEEDERS_CHANGED, None)
    return (await _feeders(ctx, feeder_id))[0]


async def _set_sites(ctx: Context, feeder_id: int, site_ids: list[int]) -> None:
    """Put just these sites under a feeder. A car that is charging when its site joins counts as started."""
    query = """select t.id, t.name, f.name as feeder, root.limit_amps
               from sites t left join feeders f on f.id = t.feeder_id
               join circuits root on root.site_id = t.id and root.parent_id is null
               where t.id = any($2) and t.feeder_id is distinct from $1 order by t.id for no key update of t"""
    joining = await ctx.db.fetch(query, feeder_id, site_ids)
    for site in joining:
        if site["feeder"]:
            raise Conflict("site-has-feeder", site=site["name"], feeder=site["feeder"], field="site")
        if site["limit_amps"] is None:
            raise Conflict("feeder-site-unlimited", site=site["name"], field="site")
    leave = "update sites set feeder_id = null where feeder_id = $1 and id <> all($2) returning id"
    changed = [site["id"] for site in (*joining, *await ctx.db.fetch(leave, feeder_id, site_ids))]
    delete = "delete from feeder_starts using sessions s where s.id = session_id and site_id = any($1)"
    await ctx.db.execute(delete, changed)
    join = """with joined as (update sites set feeder_id = $1 where id = any($2) returning id)
              insert into feeder_starts (session_id, feeder_id, starts_at, started)
              select s.id, $1, $3, true from sessions s join joined on joined.id = s.site_id
              where s.occupies and not exists (select from pauses where session_id = s.id and ended_at is null)"""
    await ctx.db.execute(join, feeder_id, [site["id"] for site in joining], ctx.now)
    for site_id in changed:
        ctx.publish_after_commit(SITE_CHANGED, site_id)


async def _feeders(ctx: Context, only: int | None) -> list[FeederView]:
    query = """select *, starts as starts_per_interval,
                      array(select name from sites where feeder_id = f.id order by lower(name)) as sites
               from feeders f where $1::bigint is null or id = $1 order by lower(name)"""
    return [FeederView(**row, open=is_open(row, ctx.now)) for row in await ctx.db.fetch(query, only)]
