"""`csms feeder`."""

from datetime import datetime
from typing import Annotated

from pydantic import AfterValidator, Field

from csms.common.errors import Conflict, NotFound
from csms.common.weekly import WeeklyWindow
from csms.db.pool import unless_taken
from csms.fleet.lookup import find_place
from csms.fleet.topics import SITE_CHANGED
from csms.operations.context import Context
from csms.operations.declare import Input, NoInput, Output, Removed, operation
from csms.operations.fields import DecimalComma, Name, Number, Text, Zone
from csms.operations.principal import Role
from csms.power.feeders.model import MAX_CAPACITY, MAX_OVERLOAD, MIN_OVERLOAD
from csms.power.feeders.service import FEEDERS_CHANGED, is_open


def _window(text: str) -> str:
    if text:
        WeeklyWindow.parse(text)
    return text


Capacity = Annotated[int, Field(ge=2, le=MAX_CAPACITY)]
Sites = Annotated[list[Name], Field(min_length=1, max_length=10_000)]

_CAPACITY = "The number of charging cars that overloads it."
_SITE = "A site below it. May be repeated."


class OneFeeder(Input):
    name: Name = Field(description="The feeder's name.")


class FeederFields(OneFeeder):
    capacity: Capacity | None = Field(None, description=_CAPACITY)
    site: Sites | None = Field(None, description=f"{_SITE} They replace its present ones.")
    window: list[Annotated[Text, AfterValidator(_window)]] | None = Field(
        None, max_length=50, description="When cars may charge, as 22-06. May be repeated; '' for always, as at first."
    )
    timezone: Zone | None = Field(None, description="Of the windows; its first site's at first.")
    overload: Annotated[float, Field(ge=MIN_OVERLOAD, le=MAX_OVERLOAD), DecimalComma] | None = Field(
        None, description="The chance of an overload that the rate allows for in an interval; 1e-10 at first."
    )
    interval_seconds: int | None = Field(None, ge=10, le=3600, description="Between two rates; 180 at first.")
    charge_hours: Annotated[float, Field(ge=0.1, le=100), DecimalComma] | None = Field(
        None, description="The mean time that a car charges for; 5 at first."
    )


class NewFeeder(FeederFields):
    capacity: Capacity = Field(description=_CAPACITY)
    site: Sites = Field(description=_SITE)


class FeederChanges(FeederFields):
    rename: Name | None = Field(None, description="A new name.")


class Feeder(Output):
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
    charging: int | None = Field(description="At that count.")
    waiting: int | None
    starts_per_interval: float | None = Field(description="The rate that was then sent; null outside the windows.")


@operation(
    "feeder add",
    "POST /feeders",
    Role.OPERATOR,
    arguments=["name"],
    example="north --capacity 100 --site yard --site depot --window 22-06",
)
async def add_feeder(ctx: Context, new: NewFeeder) -> Feeder:
    """Add a feeder. Cars at its sites then start at random times, at a rate that keeps it from being overloaded."""
    with unless_taken(f"there is already a feeder {new.name}"):
        feeder_id = await ctx.db.fetchval(
            """insert into feeders (name, capacity, overload, interval_seconds, charge_hours, windows, timezone)
               select $1, $2, 1e-10, 180, 5, '{}', timezone from sites where id = $3 returning id""",
            new.name,
            new.capacity,
            (await find_place(ctx.db, new.site[0])).site_id,
        )
    return await _apply(ctx, feeder_id, new)


@operation(
    "feeder list", "GET /feeders", Role.VIEWER, columns=["name", "capacity", "charging", "waiting", "windows", "sites"]
)
async def list_feeders(ctx: Context, _: NoInput) -> list[Feeder]:
    """List the feeders."""
    return await _feeders(ctx, None)


@operation("feeder show", "GET /feeders/{name}", Role.VIEWER, example="north")
async def show_feeder(ctx: Context, named: OneFeeder) -> Feeder:
    """Show a feeder, with its latest count and rate."""
    return (await _feeders(ctx, await _find(ctx, named.name)))[0]


@operation("feeder set", "PATCH /feeders/{name}", Role.OPERATOR, example="north --capacity 80 --window 23-06")
async def set_feeder(ctx: Context, changes: FeederChanges) -> Feeder:
    """Change a feeder. It counts again at once; a lower capacity stops no car that is charging."""
    feeder_id = await _find(ctx, changes.name)
    with unless_taken(f"there is already a feeder {changes.rename}"):
        await ctx.db.execute("update feeders set name = coalesce($2, name) where id = $1", feeder_id, changes.rename)
    return await _apply(ctx, feeder_id, changes)


@operation("feeder remove", "DELETE /feeders/{name}", Role.OPERATOR, example="north")
async def remove_feeder(ctx: Context, named: OneFeeder) -> Removed:
    """Remove a feeder. All the cars that wait for it start at once."""
    feeder_id = await _find(ctx, named.name)
    await _set_sites(ctx, feeder_id, [])
    await ctx.db.execute("delete from feeders where id = $1", feeder_id)
    ctx.publish_after_commit(FEEDERS_CHANGED, None)
    return Removed(removed=named.name)


async def _find(ctx: Context, name: str) -> int:
    feeder_id: int | None = await ctx.db.fetchval("select id from feeders where lower(name) = lower($1)", name)
    if feeder_id is None:
        raise NotFound(f"there is no feeder {name}; see csms feeder list")
    return feeder_id


async def _apply(ctx: Context, feeder_id: int, fields: FeederFields) -> Feeder:
    await ctx.db.execute(
        """update feeders set capacity = coalesce($2, capacity), overload = coalesce($3, overload),
                              interval_seconds = coalesce($4, interval_seconds), windows = coalesce($6, windows),
                              charge_hours = coalesce($5, charge_hours), timezone = coalesce($7, timezone),
                              (counted_at, charging, waiting, starts) = (null, null, null, null)
           where id = $1""",
        feeder_id,
        fields.capacity,
        fields.overload,
        fields.interval_seconds,
        fields.charge_hours,
        None if fields.window is None else [text for text in fields.window if text],
        fields.timezone,
    )
    if fields.site is not None:
        await _set_sites(ctx, feeder_id, [(await find_place(ctx.db, name)).site_id for name in fields.site])
    ctx.publish_after_commit(FEEDERS_CHANGED, None)
    return (await _feeders(ctx, feeder_id))[0]


async def _set_sites(ctx: Context, feeder_id: int, site_ids: list[int]) -> None:
    """A car that is charging as its site joins goes on, as if it had drawn its start."""
    joining = await ctx.db.fetch(
        """select t.id, t.name, f.name as feeder, root.limit_amps from sites t left join feeders f on f.id = t.feeder_id
           join circuits root on root.site_id = t.id and root.parent_id is null
           where t.id = any($2) and t.feeder_id is distinct from $1 order by t.id for no key update of t""",
        feeder_id,
        site_ids,
    )
    for site in joining:
        if site["feeder"]:
            raise Conflict(f"the site {site['name']} is already below the feeder {site['feeder']}")
        if site["limit_amps"] is None:
            raise Conflict(f"the site {site['name']} has no limit, so its cars cannot be held; see csms site set")
    leaving = await ctx.db.fetch(
        "update sites set feeder_id = null where feeder_id = $1 and id <> all($2) returning id", feeder_id, site_ids
    )
    changed = [site["id"] for site in (*joining, *leaving)]
    await ctx.db.execute(
        "delete from feeder_starts using sessions s where s.id = session_id and site_id = any($1)", changed
    )
    await ctx.db.execute(
        """with joined as (update sites set feeder_id = $1 where id = any($2) returning id)
           insert into feeder_starts select s.id, $1, $3, true from sessions s join joined on joined.id = s.site_id
           where s.occupies and not exists (select from pauses where session_id = s.id and ended_at is null)""",
        feeder_id,
        [site["id"] for site in joining],
        ctx.now,
    )
    for site_id in changed:
        ctx.publish_after_commit(SITE_CHANGED, site_id)


async def _feeders(ctx: Context, only: int | None) -> list[Feeder]:
    rows = await ctx.db.fetch(
        """select *, starts as starts_per_interval,
                  array(select name from sites where feeder_id = f.id order by lower(name)) as sites
           from feeders f where $1::bigint is null or id = $1 order by lower(name)""",
        only,
    )
    return [Feeder(**row, open=is_open(row, ctx.now)) for row in rows]
