"""`csms owner`: adding, changing and removing owners."""

import itertools
import re
import unicodedata
from typing import Annotated

from pydantic import Field, StringConstraints

from csms.billing.settlements.terms import TermChanges, Terms, update_terms
from csms.common.errors import Conflict, NotFound
from csms.common.messages import Message
from csms.db.isolation.connections import OwnerPool
from csms.db.pool import unless_in_use, unless_taken
from csms.fleet.topics import FLEET_CHANGED
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Money, Name
from csms.operations.owners.choice import find_owner
from csms.tariffs.seller import PROVIDER
from csms.tariffs.seller_changes import SellerChanges, update_seller

_PREFIX_LENGTH = 10
Prefix = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9]{1,12}$", to_upper=True)]


class OneOwner(Input):
    """Names an owner."""

    name: Name = Field(description="The owner's name.")


class OwnerFields(TermChanges, SellerChanges, OneOwner):
    """An owner's details."""

    invoice_prefix: Prefix | None = Field(
        None, description="The letters and digits that its invoice numbers begin with. By default, from its name."
    )


class OwnerChanges(OwnerFields):
    """Changes to an owner. What is left out stays as it is."""

    rename: Name | None = Field(None, description="A new name.")


class _OwnerDetails(Output):
    name: str
    legal_name: str | None
    address: str | None
    country: str | None
    vat_id: str | None
    vat: Money | None
    iban: str | None
    creditor_id: str | None
    payment_details: str | None
    payment_days: int
    invoice_prefix: str
    sites: list[str]
    drivers: int


class Owner(Terms, _OwnerDetails):
    """A customer whose sites the provider runs, with its own drivers, users and books."""


@operation("owner add", "POST /owners", Role.ADMIN, arguments=["name"], example='elm --legal-name "Elm Court Ltd"')
async def add_owner(ctx: Context, new: OwnerFields) -> Owner:
    """Add an owner: a customer with its own sites, drivers, users and books, who sees nothing of another's.

    Then name it as the owner when you add its sites, drivers, users and keys.
    """
    _refuse_providers_id(ctx, new.name)
    await OwnerPool(ctx.services.pool, PROVIDER).execute("select")  # refuses if this database cannot keep owners apart
    with unless_taken(Message("owner-exists", name=new.name)):
        owner_id = await ctx.db.fetchval("insert into owners (name) values ($1) returning id", new.name)
    await _set_prefix(ctx, owner_id, new.invoice_prefix or default_prefix(new.name, await _prefixes(ctx, owner_id)))
    await update_seller(ctx.db, owner_id, new)
    await update_terms(ctx, owner_id, new)
    return (await _owners(ctx, owner_id))[0]


@operation(
    "owner list", "GET /owners", Role.VIEWER, columns=["name", "legal_name", "invoice_prefix", "sites", "drivers"]
)
async def list_owners(ctx: Context, _: NoInput) -> list[Owner]:
    """List the owners."""
    return await _owners(ctx, None)


@operation("owner show", "GET /owners/{name}", Role.VIEWER, example="elm")
async def show_owner(ctx: Context, one: OneOwner) -> Owner:
    """Show an owner."""
    return (await _owners(ctx, await _owner_id(ctx, one.name)))[0]


@operation("owner set", "PATCH /owners/{name}", Role.FINANCE, example="elm --payment-days 30")
async def set_owner(ctx: Context, changes: OwnerChanges) -> Owner:
    """Change an owner. Invoices and settlements that have been issued stay as they are."""
    owner_id = await _owner_id(ctx, changes.name)
    if changes.rename:
        _refuse_providers_id(ctx, changes.rename)
        with unless_taken(Message("owner-exists", name=changes.rename)):
            await ctx.db.execute("update owners set name = $2 where id = $1", owner_id, changes.rename)
    if changes.invoice_prefix:
        await _set_prefix(ctx, owner_id, changes.invoice_prefix)
    await update_seller(ctx.db, owner_id, changes)
    await update_terms(ctx, owner_id, changes)
    ctx.publish_after_commit(FLEET_CHANGED, None)
    return (await _owners(ctx, owner_id))[0]


@operation("owner remove", "DELETE /owners/{name}", Role.ADMIN, example="elm")
async def remove_owner(ctx: Context, one: OneOwner) -> Removed:
    """Remove an owner that has no sites, drivers, users or books."""
    owner_id = await _owner_id(ctx, one.name)
    # The audit log still needs their names.
    for table, ended in (("users", "removed_at"), ("api_keys", "revoked_at")):
        await ctx.db.execute(
            f"update {table} set owner_id = {PROVIDER} where owner_id = $1 and {ended} is not null", owner_id
        )
    with unless_in_use(Message("owner-in-use", name=one.name)):
        await ctx.db.execute("delete from owners where id = $1", owner_id)
    return Removed(removed=one.name)


def default_prefix(name: str, taken: set[str]) -> str:
    """Return the first letters and digits of a name, with a number after them if they are `taken`."""
    stem = re.sub("[^A-Z0-9]", "", unicodedata.normalize("NFKD", name.upper()))[:_PREFIX_LENGTH] or "INV"
    choices = itertools.chain([stem], (f"{stem}{number}" for number in itertools.count(2)))
    return next(prefix for prefix in choices if prefix not in taken)


def _refuse_providers_id(ctx: Context, name: str) -> None:
    if name.lower() == ctx.services.provider_id.lower():  # with --owner, it names the provider
        raise Conflict("owner-exists", name=name)


async def _prefixes(ctx: Context, but_for: int) -> set[str]:
    query = "select upper(invoice_prefix) from owners where id <> $1"
    return {prefix for (prefix,) in await ctx.db.fetch(query, but_for)} | {ctx.services.provider_id.upper()}


async def _set_prefix(ctx: Context, owner_id: int, prefix: str) -> None:
    taken = Message("invoice-prefix-taken", prefix=prefix)
    if prefix in await _prefixes(ctx, owner_id):
        raise Conflict(taken, field="invoice_prefix")
    update = """update owners set invoice_prefix = $2
                where id = $1 and (last_invoice_number = 0 or invoice_prefix = $2) returning true"""
    with unless_taken(taken):
        if not await ctx.db.fetchval(update, owner_id, prefix):
            raise Conflict("invoice-prefix-fixed", field="invoice_prefix")


async def _owner_id(ctx: Context, name: str) -> int:
    if (owner_id := await find_owner(ctx.db, name)) == PROVIDER:
        raise NotFound("no-such-owner", name=name)
    return owner_id


async def _owners(ctx: Context, only: int | None) -> list[Owner]:
    query = f"""select o.*, array(select name from sites where owner_id = o.id order by lower(name)) as sites,
                       (select count(*) from drivers where owner_id = o.id and kind = 'driver') as drivers,
                       a.email, a.mandate, a.mandate_date
                from owners o left join drivers a on a.stands_for = o.id
                where o.id <> {PROVIDER} and o.id = coalesce($1, o.id) order by lower(o.name)"""
    return [Owner(**row) for row in await ctx.db.fetch(query, only)]
