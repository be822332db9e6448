"""Drivers, and `csms driver`."""

from collections.abc import Iterable, Sequence
from typing import Annotated

from pydantic import Field

from csms.accounts.admin.groups import set_groups
from csms.accounts.ledger import DriverBalance, driver_balances
from csms.common.errors import Conflict, NotFound
from csms.db.pool import Db, unless_in_use, unless_taken
from csms.fleet.topics import FLEET_CHANGED
from csms.operations.context import Context
from csms.operations.declare import Input, Output, Removed, operation
from csms.operations.fields import Email, Name, Names, Text, Unaudited
from csms.operations.imports.rows import Refusals, raise_first
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.principal import Role

_SELECT = """select d.*, array(select g.name from driver_group_members m join driver_groups g on g.id = m.group_id
                               where m.driver_id = d.id order by lower(g.name)) as groups from drivers d"""


class OneDriver(Input):
    name: Annotated[Name, Unaudited] = Field(description="The driver's name.")


class DriverFields(OneDriver):
    email: Annotated[Email | None, Unaudited] = Field(None, description="An email address.")
    reference: Annotated[Text | None, Unaudited] = Field(None, description="Your own, such as a flat's number.")
    prepaid: bool | None = Field(None, description="Let them charge only while they have credit from csms driver pay.")
    group: Names | None = Field(None, description="Their group, which is added if it is new. May be repeated.")


class DriverChanges(DriverFields):
    rename: Annotated[Name | None, Unaudited] = Field(None, description="A new name.")


class Driver(Output):
    id: int
    name: str
    email: str | None
    reference: str | None
    groups: list[str]
    prepaid: bool


class DriverAccount(Driver):
    balances: list[DriverBalance]


async def ensure_drivers(db: Db, names: Iterable[str]) -> dict[str, int]:
    """The key of each driver. Those who are new are added."""
    distinct = list(dict.fromkeys(names))
    await db.execute("insert into drivers (name) select unnest($1::text[]) on conflict do nothing", distinct)
    rows = await db.fetch(
        "select given, d.id from unnest($1::text[]) given join drivers d on lower(d.name) = lower(given)", distinct
    )
    return {row["given"]: row["id"] for row in rows}


@operation(
    "driver add", "POST /drivers", Role.OPERATOR, arguments=["name"], example='"Flat 12" --email flat12@example.org'
)
async def add_driver(ctx: Context, new: DriverFields) -> Driver:
    """Add a driver. Bills go to drivers, not to cards."""
    raise_first(await insert_drivers(ctx, [new]))
    return await find_driver(ctx, new.name)


@operation("driver list", "GET /drivers", Role.VIEWER, columns=["name", "email", "reference", "groups"])
async def list_drivers(ctx: Context, query: ListQuery) -> list[Driver]:
    """List the drivers."""
    chosen = KeysetQuery.by_name(query, "name").searching("name", "email", "reference")
    rows = await ctx.db.fetch(f"{_SELECT} where {chosen.sql}", *chosen.values)
    return chosen.page([Driver(**row) for row in rows], lambda driver: driver.name)


@operation("driver show", "GET /drivers/{name}", Role.VIEWER, example='"Flat 12"')
async def show_driver(ctx: Context, named: OneDriver) -> DriverAccount:
    """Show a driver and what they owe, roaming included."""
    driver = await find_driver(ctx, named.name)
    return DriverAccount(**driver.model_dump(), balances=await driver_balances(ctx.db, driver.id))


@operation("driver set", "PATCH /drivers/{name}", Role.OPERATOR, example='"Flat 12" --reference 2-12')
async def set_driver(ctx: Context, changes: DriverChanges) -> Driver:
    """Change a driver. An empty value removes the email address, the reference or the groups."""
    driver = await find_driver(ctx, changes.name)
    with unless_taken(f"there is already a driver {changes.rename}"):
        await ctx.db.execute(
            """update drivers set name = coalesce($2, name), email = nullif(coalesce($3, email), ''),
                                  reference = nullif(coalesce($4, reference), ''), prepaid = coalesce($5, prepaid)
               where id = $1""",
            driver.id,
            changes.rename,
            changes.email,
            changes.reference,
            changes.prepaid,
        )
    if changes.group is not None:
        await set_groups(ctx.db, {driver.id: changes.group})
    ctx.announce(FLEET_CHANGED, None)  # who may charge where has changed
    return await find_driver(ctx, changes.rename or changes.name)


@operation("driver remove", "DELETE /drivers/{name}", Role.OPERATOR, example='"Flat 12"')
async def remove_driver(ctx: Context, named: OneDriver) -> Removed:
    """Remove a driver who has no tokens and no history."""
    with unless_in_use(f"{named.name} has held a token or has a history, so they stay on record"):
        await ctx.db.execute("delete from drivers where id = $1", (await find_driver(ctx, named.name)).id)
    return Removed(removed=named.name)


async def find_driver(ctx: Context, name: str) -> Driver:
    row = await ctx.db.fetchrow(f"{_SELECT} where lower(name) = lower($1)", name)
    if row is None:
        raise NotFound(f"there is no driver {name}; see csms driver list")
    ctx.audit_details["driver_id"] = row["id"]
    return Driver(**row)


async def driver_names(db: Db) -> list[str]:
    return [name for (name,) in await db.fetch("select name from drivers")]


async def drivers_named(db: Db, names: Sequence[str]) -> dict[str, Driver]:
    """Those that exist, by the name as it was given."""
    rows = await db.fetch(
        f"select * from ({_SELECT}) d join unnest($1::text[]) given on lower(d.name) = lower(given)", names
    )
    return {row["given"]: Driver(**row) for row in rows}


async def insert_drivers(ctx: Context, drivers: Sequence[DriverFields]) -> Refusals:
    rows = await ctx.db.fetch(
        """insert into drivers (name, email, reference, prepaid)
           select * from unnest($1::text[], $2::text[], $3::text[], $4::bool[])
           on conflict do nothing returning name, id""",
        [new.name for new in drivers],
        [new.email or None for new in drivers],
        [new.reference or None for new in drivers],
        [bool(new.prepaid) for new in drivers],
    )
    added = {row["name"]: row["id"] for row in rows}
    await set_groups(ctx.db, {added[new.name]: new.group for new in drivers if new.group and new.name in added})
    return {
        index: Conflict(f"there is already a driver {new.name}", field="name")
        for index, new in enumerate(drivers)
        if new.name not in added
    }
