"""Drivers, and `csms driver`."""

from collections.abc import Iterable, Sequence
from typing import Annotated

from pydantic import Field

from csms.accounts.groups import set_groups
from csms.accounts.ledger import DriverBalance
from csms.common.errors import Conflict, NotFound
from csms.db.pool import Db
from csms.operations.context import Context
from csms.operations.declare import Input, Output
from csms.operations.fields import Email, Name, Names, Text, Unaudited
from csms.operations.imports.rows import Refusals

_SELECT = """select d.*, array(select g.name from driver_group_members m join driver_groups g on g.id = m.group_id
                               where m.driver_id = d.id order by lower(g.name)) as groups from drivers d"""


class OneDriver(Input):
    name: Annotated[Name, Unaudited] = Field(description="The driver's name.")


class DriverFields(OneDriver):
    email: Annotated[Email | None, Unaudited] = Field(None, description="An email address.")
    reference: Annotated[Text | None, Unaudited] = Field(None, description="Your own, such as a flat's number.")
    prepaid: bool | None = Field(None, description="Let them charge only while they have credit from csms driver pay.")
    group: Names | None = Field(None, description="Their group, which is added if it is new. May be repeated.")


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
