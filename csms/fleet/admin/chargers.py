"""`csms charger`: adding chargers, and showing them."""

from pydantic import Field

from csms.auth.site_limits import wanted_sites
from csms.common.errors import Conflict
from csms.fleet.fields.chargers import ChargerView, charger_view, charger_views
from csms.fleet.lookup import find_charger
from csms.fleet.registration import Credentials, ImportedCharger, NewCharger, register
from csms.fleet.security.credentials import set_password
from csms.operations.declare import Context, Input, Role, operation
from csms.operations.fields import Name
from csms.operations.imports.rows import raise_first
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.scope import CHARGER, SITE, SiteFiltered, SiteScoped

ONE_CHARGER = SiteScoped(id=CHARGER)
"""The scope of an operation on the charger that its field `id` names."""


class OneCharger(Input):
    """The charger to act on."""

    id: Name = Field(description="The charger's id.")


class ChargerQuery(ListQuery):
    """Which chargers to list."""

    site: Name | None = Field(None, description="List only the chargers of this site.")


@operation(
    "charger add",
    "POST /chargers",
    Role.OPERATOR,
    arguments=["id"],
    example="CP1 --site yard --max-amps 16",
    scope=SiteScoped(site=SITE),
)
async def add_charger(ctx: Context, new: NewCharger) -> Credentials:
    """Add a charger, and show the URL and the password to type into it. Its user name is its id."""
    return await register_one(ctx, new)


@operation("charger adopt", "POST /charger-adoptions", Role.OPERATOR, arguments=["id"], example="CP1 --site yard")
async def adopt_charger(ctx: Context, new: NewCharger) -> Credentials:
    """Add a charger that `csms charger attempts` lists.

    It keeps the password that it sent, if that has at least 16 characters.
    """
    query = "select distinct had_password, password_hash from attempts where lower(claimed_id) = lower($1)"
    if not (attempts := await ctx.db.fetch(query, new.id)):
        raise Conflict("adopt-no-attempt", id=new.id)
    added = await register_one(ctx, new)
    if added.password:
        if len(attempts) > 1:
            raise Conflict("adopt-several-passwords", id=new.id)
        if not attempts[0]["had_password"]:
            raise Conflict("adopt-no-password", id=new.id, field="password")
        if attempts[0]["password_hash"] is None:
            raise Conflict("adopt-short-password", id=new.id)
        await set_password(ctx.db, (await find_charger(ctx.db, new.id)).id, attempts[0]["password_hash"])
    await ctx.db.execute("delete from attempts where lower(claimed_id) = lower($1)", new.id)
    return added.model_copy(update={"password": None})


@operation(
    "charger list",
    "GET /chargers",
    Role.VIEWER,
    example="--site yard",
    columns=["id", "site", "state", "online", "last_seen_at", "protocol", "model", "firmware", "error", "repairs"],
    scope=SiteFiltered(site=SITE),
)
async def list_chargers(ctx: Context, query: ChargerQuery) -> list[ChargerView]:
    """List the chargers."""
    keyset = await searched_chargers(ctx, query)
    return keyset.page(await charger_views(ctx, keyset.sql, *keyset.values), lambda charger: charger.id)


async def searched_chargers(ctx: Context, query: ChargerQuery) -> KeysetQuery:
    """Begin the query for the chargers `c`, with their circuits `k` and their sites `s`, that a search finds."""
    keyset = KeysetQuery.by_name(query, "c.ocpp_id").at_sites("k.site_id", await wanted_sites(ctx, query.site))
    return keyset.search(
        "c.ocpp_id", "s.name", "k.name", "c.state", "c.vendor", "c.model", "c.serial_number", "c.firmware", "c.note"
    )


@operation("charger show", "GET /chargers/{id}", Role.VIEWER, example="CP1", scope=ONE_CHARGER)
async def show_charger(ctx: Context, one: OneCharger) -> ChargerView:
    """Show a charger, its connectors, and where it differs from the OCPP specification."""
    return await charger_view(ctx, (await find_charger(ctx.db, one.id)).id)


async def register_one(ctx: Context, new: NewCharger) -> Credentials:
    """Add one charger and return its credentials, or raise the refusal."""
    (added,), refusals = await register(ctx, [ImportedCharger(**dict(new))])
    raise_first(refusals)
    return added
