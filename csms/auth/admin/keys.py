"""`csms key`: adding, listing and revoking API keys."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.auth.api_keys import ADMIN_KEY, add_key
from csms.auth.site_limits import ROLE_HELP, SITE_HELP, SITE_NAMES_SQL, SITES_HELP, StaffRole, site_ids
from csms.common.errors import Conflict, NotFound
from csms.common.messages import Message
from csms.db.pool import unless_taken
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Name, Names
from csms.operations.owners.labels import OwnerLabel

KeyRole = Literal[StaffRole, "metrics", "grid"]


class OneKey(Input):
    """Names an API key."""

    name: Name = Field(description="The name of the key. Choose one that says what it is for.")


class NewKey(OneKey):
    """An API key to make."""

    role: KeyRole = Field(
        description=f"{ROLE_HELP} With metrics, it can read only /metrics. With grid, it can only set the grid limit."
    )
    site: Names | None = Field(None, description=SITE_HELP)


class ApiKey(Output):
    """An API key, without its secret."""

    name: str
    owner: OwnerLabel = None
    role: KeyRole
    sites: list[str] | None = Field(description=SITES_HELP)
    created_at: datetime


class KeyAdded(ApiKey):
    """A new API key, with its secret."""

    key: str = Field(description="The secret key. Save it now, because it cannot be shown again.")


@operation("key add", "POST /keys", Role.ADMIN, arguments=["name"], example="prometheus --role metrics")
async def add_api_key(ctx: Context, new: NewKey) -> KeyAdded:
    """Make an API key for a program. The key is shown only once."""
    sites = await site_ids(ctx.db, new.site)
    with unless_taken(Message("api-key-exists", name=new.name)):
        key = await add_key(ctx.db, ctx.services.hasher, new.name, Role(new.role), ctx.now, sites)
    return KeyAdded(**dict((await _keys(ctx, new.name))[0]), key=key)


@operation("key list", "GET /keys", Role.ADMIN)
async def list_keys(ctx: Context, _: NoInput) -> list[ApiKey]:
    """List the API keys that have not been revoked."""
    return await _keys(ctx, None)


@operation("key revoke", "DELETE /keys/{name}", Role.ADMIN, example="prometheus")
async def revoke_key(ctx: Context, one: OneKey) -> Removed:
    """Make an API key stop working at once. This cannot be undone."""
    if not (found := await _keys(ctx, one.name)):
        raise NotFound("no-such-api-key", name=one.name)
    if (name := found[0].name) == ADMIN_KEY:
        raise Conflict("admin-key-not-revocable", file=ADMIN_KEY)
    await ctx.db.execute("update api_keys set revoked_at = $2 where name = $1 and revoked_at is null", name, ctx.now)
    return Removed(removed=name)


async def _keys(ctx: Context, only: str | None) -> list[ApiKey]:
    query = f"""select name, role, {SITE_NAMES_SQL} as sites, created_at, owner_label(owner_id) as owner from api_keys
                where revoked_at is null and lower(name) = lower(coalesce($1, name)) order by lower(name)"""
    return [ApiKey(**row) for row in await ctx.db.fetch(query, only)]
