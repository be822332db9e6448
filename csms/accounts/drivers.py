"""Finding and adding drivers."""

from collections.abc import Iterable, Sequence
from typing import Annotated

from pydantic import Field

from csms.accounts.groups import set_groups
from csms.accounts.ledger import DriverBalance
from csms.common.errors import Conflict, NotFound
from csms.db.pool import Db
from csms.operations.declare import Context, Input, Output
from csms.operations.fields import Email, LanguageCode, Name, Names, Text, Unaudited
from csms.operations.imports.rows import Refusals

DRIVERS_SQL = """select d.*, array(select g.name from driver_group_members m join driver_groups g on g.id = m.group_id
                               where m.driver_id = d.id order by lower(g.name)) as groups
                 from (select * from drivers where kind = 'driver') d"""


class OneDriver(Input):
    """A driver, by name."""

    name: Annotated[Name, Unaudited] = Field(description="The driver's name.")


class DriverFields(OneDriver):
    """A driver's details."""

    email: Annotated[Email | None, Unaudited] = Field(None, description="Their email address.")
    reference: Annotated[Text | None, Unaudited] = Field(
        None, description="Your own reference for them, such as a flat's number."
    )
    prepaid: bool | None = Field(None, description="Let them charge only while they have credit from csms driver pay.")
    group: Names | None = Field(None, description="Their groups. A new name adds one.")
    language: LanguageCode | None = Field(
        None, description="The language of their page, emails and statements, such as de. By default, their browser's."
    )


class Driver(Output):
    """A person or a household that is billed for charging."""

    id: int
    name: str
    email: str | None
    reference: str | None
    groups: list[str]
    prepaid: bool
    language: str | None


class DriverAccount(Driver):
    """A driver, and what they owe in each currency."""

    balances: list[DriverBalance]


async def ensure_drivers(db: Db, names: Iterable[str]) -> dict[str, int]:
    """Return the database id for each name, after adding the drivers who are new."""
    distinct = list(dict.fromkeys(names))
    await db.execute("insert into drivers (name) select unnest($1::text[]) on conflict do nothing", distinct)
    rows = await db.fetch(
        """select given, d.id from unnest($1::text[]) given
           join drivers d on lower(d.name) = lower(given) and d.kind = 'driver'""",
        distinct,
    )
    return {row["given"]: row["id"] for row in rows}


async def find_driver(ctx: Context, name: str) -> Driver:
    """Return the driver with this name, or raise `NotFound`. The audit log gets their id."""
    row = await ctx.db.fetchrow(f"{DRIVERS_SQL} where lower(name) = lower($1)", name)
    if row is None:
        raise NotFound("no-such-driver", name=name)
    ctx.audit_details["driver_id"] = row["id"]
    return Driver(**row)


async def driver_names(db: Db) -> list[str]:
    """Return the name of every driver."""
    return [name for (name,) in await db.fetch("select name from drivers where kind = 'driver'")]


async def drivers_named(db: Db, names: Sequence[str]) -> dict[str, Driver]:
    """Return those of these drivers who exist, by the name as it was given."""
    rows = await db.fetch(
        f"select * from ({DRIVERS_SQL}) d join unnest($1::text[]) given on lower(d.name) = lower(given)", names
    )
    return {row["given"]: Driver(**row) for row in rows}


async def insert_drivers(ctx: Context, drivers: Sequence[DriverFields]) -> Refusals:
    """Add drivers with their groups. Return a failure, by index, for each whose name is taken."""
    rows = await ctx.db.fetch(
        """insert into drivers (name, email, reference, prepaid, language)
           select * from unnest($1::text[], $2::text[], $3::text[], $4::bool[], $5::text[])
           on conflict do nothing returning name, id""",
        [new.name for new in drivers],
        [new.email or None for new in drivers],
        [new.reference or None for new in drivers],
        [bool(new.prepaid) for new in drivers],
        [new.language or None for new in drivers],
    )
    added = {row["name"]: row["id"] for row in rows}
    await set_groups(ctx.db, {added[new.name]: new.group for new in drivers if new.group and new.name in added})
    taken = {index: new.name for index, new in enumerate(drivers) if new.name not in added}
    return {index: Conflict("driver-exists", name=name, field="name") for index, name in taken.items()}
