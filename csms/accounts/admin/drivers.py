"""`csms driver`: adding, changing and removing drivers."""

from typing import Annotated

from pydantic import Field

from csms.accounts import drivers
from csms.accounts.admin.moving import move_driver
from csms.accounts.drivers import Driver, DriverAccount, DriverFields, OneDriver, find_driver
from csms.accounts.employers import set_payer
from csms.accounts.groups import set_groups
from csms.accounts.ledger import driver_balances
from csms.accounts.page_access import end_page_access
from csms.common.messages import Message
from csms.db.pool import unless_in_use, unless_taken
from csms.fleet.topics import FLEET_CHANGED
from csms.operations.changes import Changes
from csms.operations.declare import Context, Removed, Role, operation
from csms.operations.fields import Name, Text, Unaudited
from csms.operations.imports.rows import raise_first
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery

_UNIQUE_NAME = "name || ' ' || id"  # two owners may each have a driver of one name


class DriverWithPayer(DriverFields):
    """A driver, and who pays for them."""

    paid_by: Annotated[Text | None, Unaudited] = Field(
        None, description="The employer who pays their charges and fees from now on. First add it as a driver."
    )


class DriverChanges(Changes, DriverWithPayer):
    """Changes to a driver. What is left out stays as it is."""

    rename: Annotated[Name | None, Unaudited] = Field(None, description="A new name.")


@operation(
    "driver add", "POST /drivers", Role.OPERATOR, arguments=["name"], example='"Flat 12" --email flat12@example.org'
)
async def add_driver(ctx: Context, new: DriverFields) -> Driver:
    """Add a driver. Bills go to drivers, not to cards."""
    raise_first(await drivers.insert_drivers(ctx, [new]))
    return await find_driver(ctx, new.name)


@operation("driver list", "GET /drivers", Role.VIEWER, columns=["name", "email", "reference", "groups"])
async def list_drivers(ctx: Context, query: ListQuery) -> list[Driver]:
    """List the drivers."""
    keyset = KeysetQuery.by_name(query, _UNIQUE_NAME).search("name", "email", "reference")
    rows = await ctx.db.fetch(f"{drivers.DRIVERS_SQL} where {keyset.sql}", *keyset.values)
    return keyset.page([Driver(**row) for row in rows], lambda driver: f"{driver.name} {driver.id}")


@operation("driver show", "GET /drivers/{name}", Role.VIEWER, example='"Flat 12"')
async def show_driver(ctx: Context, named: OneDriver) -> DriverAccount:
    """Show a driver and what they owe, roaming included."""
    driver = await find_driver(ctx, named.name)
    return DriverAccount(**driver.model_dump(), balances=await driver_balances(ctx.db, driver.id))


@operation(
    "driver set", "PATCH /drivers/{name}", Role.OPERATOR, or_role=Role.FINANCE, example='"Flat 12" --reference 2-12'
)
async def set_driver(ctx: Context, changes: DriverChanges) -> Driver:
    """Change a driver. An empty value removes a detail. Bank details need the role finance."""
    await move_driver(ctx, changes.name)
    driver = await find_driver(ctx, changes.name)
    columns = changes.columns() | {"name": changes.rename or driver.name}
    if columns.get("iban", driver.iban) != driver.iban:
        columns.setdefault("bic", None)
    if columns.get("iban", "") is None:
        columns["mandate"] = None
    if columns.get("mandate", "") is None and driver.mandate:
        columns["mandate_date"] = None
    drivers.require_roles(ctx, changes.model_dump(exclude_none=True))
    drivers.check_mandate(ctx, driver.model_dump() | columns)
    if changes.with_rent:  # all their invoices are now paid with the rent, and none of those blocks
        columns["overdue"] = False
        lift = """update reminders set blocks = false, block_on = null
                  where invoice_id in (select id from invoices where driver_id = $1)"""
        await ctx.db.execute(lift, driver.id)
    settings = ", ".join(f"{name} = ${n}" for n, name in enumerate(columns, 2))
    with unless_taken(Message("driver-exists", name=changes.rename)):
        await ctx.db.execute(f"update drivers set {settings} where id = $1", driver.id, *columns.values())
    if changes.email is not None and changes.email.lower() != (driver.email or "").lower():
        await end_page_access(ctx.db, driver.id, only_by_email=True)
    if changes.group is not None:
        await set_groups(ctx.db, {driver.id: changes.group}, ctx.now)
    if changes.paid_by is not None:
        await set_payer(ctx, driver.id, changes.paid_by)
    ctx.publish_after_commit(FLEET_CHANGED, None)  # who may charge where has changed
    return await find_driver(ctx, changes.rename or changes.name)


@operation("driver remove", "DELETE /drivers/{name}", Role.OPERATOR, example='"Flat 12"')
async def remove_driver(ctx: Context, named: OneDriver) -> Removed:
    """Remove a driver who has no tokens and no history."""
    with unless_in_use(Message("driver-has-history", name=named.name)):
        await ctx.db.execute("delete from drivers where id = $1", (await find_driver(ctx, named.name)).id)
    return Removed(removed=named.name)
