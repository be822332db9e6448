"""Drivers, and `csms driver`."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import AfterValidator, Field

from csms.accounts.ledger import DriverBalance, driver_balances
from csms.errors import NotFound
from csms.operations.context import Context
from csms.operations.declare import Input, Nothing, Output, Removed, operation
from csms.operations.fields import Name, Text, Unaudited
from csms.operations.keys import Role
from csms.store.database import Db, unless_in_use, unless_taken


def _looks_like_email(text: str) -> str:
    name, _, domain = text.partition("@")
    if text and (not name or not domain or " " in text):
        raise ValueError("is not an email address")
    return text


class Named(Input):
    name: Annotated[Name, Unaudited] = Field(description="The driver's name.")


class DriverFields(Named):
    email: Annotated[Annotated[Text, AfterValidator(_looks_like_email)] | None, Unaudited] = Field(
        None, description="An email address."
    )
    reference: Annotated[Text | None, Unaudited] = Field(None, description="Your own, such as a flat's number.")


class DriverChanges(DriverFields):
    rename: Annotated[Name | None, Unaudited] = Field(None, description="A new name.")


class Driver(Output):
    id: int
    name: str
    email: str | None
    reference: str | None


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
    with unless_taken(f"there is already a driver {new.name}"):
        (row,) = await ctx.db.fetch(
            "insert into drivers (name, email, reference) values ($1, nullif($2, ''), nullif($3, '')) returning *",
            new.name,
            new.email,
            new.reference,
        )
    ctx.audit_details["driver_id"] = row["id"]
    return Driver(**row)


@operation("driver list", "GET /drivers", Role.VIEWER, columns=["name", "email", "reference"])
async def list_drivers(ctx: Context, _: Nothing) -> list[Driver]:
    """List the drivers."""
    return [Driver(**row) for row in await ctx.db.fetch("select * from drivers order by lower(name)")]


@operation("driver show", "GET /drivers/{name}", Role.VIEWER, example='"Flat 12"')
async def show_driver(ctx: Context, named: Named) -> DriverAccount:
    """Show a driver and what they owe, roaming included."""
    driver = await _find(ctx, named.name)
    return DriverAccount(**driver.model_dump(), balances=await driver_balances(ctx.db, driver.id))


@operation("driver set", "PATCH /drivers/{name}", Role.OPERATOR, example='"Flat 12" --reference 2-12')
async def set_driver(ctx: Context, changes: DriverChanges) -> Driver:
    """Change a driver. An empty value removes the email address or the reference."""
    with unless_taken(f"there is already a driver {changes.rename}"):
        (row,) = await ctx.db.fetch(
            """update drivers set name = coalesce($2, name), email = nullif(coalesce($3, email), ''),
                                  reference = nullif(coalesce($4, reference), '')
               where id = $1 returning *""",
            (await _find(ctx, changes.name)).id,
            changes.rename,
            changes.email,
            changes.reference,
        )
    return Driver(**row)


@operation("driver remove", "DELETE /drivers/{name}", Role.OPERATOR, example='"Flat 12"')
async def remove_driver(ctx: Context, named: Named) -> Removed:
    """Remove a driver who has no tokens and no history."""
    with unless_in_use(f"{named.name} has held a token or has a history, so they stay on record"):
        await ctx.db.execute("delete from drivers where id = $1", (await _find(ctx, named.name)).id)
    return Removed(removed=named.name)


async def _find(ctx: Context, name: str) -> Driver:
    row = await ctx.db.fetchrow("select * from drivers where lower(name) = lower($1)", name)
    if row is None:
        raise NotFound(f"there is no driver {name}; see csms driver list")
    ctx.audit_details["driver_id"] = row["id"]
    return Driver(**row)
