"""Moving a driver, with their tokens, to another owner."""

from csms.common.errors import Conflict
from csms.db.isolation.connections import across_owners
from csms.operations.context import Context
from csms.operations.permissions import require_role_for
from csms.operations.principal import Role

_HAS_HISTORY = """select exists (select from sessions where driver_id = $1)
                      or exists (select from ledger_entries where driver_id = $1)
                      or exists (select from bills where driver_id = $1)
                      or exists (select from card_payments where driver_id = $1)
                      or exists (select from fees where driver_id = $1)
                      or exists (select from drivers where $1 in (id, payer_id) and payer_id is not null)"""
# A mandate names its creditor, and groups and sites stay behind.
_MOVE = """with groups as (delete from driver_group_members where driver_id = $1),
                former_groups as (delete from former_group_members where driver_id = $1),
                held as (update tokens t set owner_id = $2 where $1 = (
                    select driver_id from token_holders where token_id = t.id order by held_from desc limit 1))
           update drivers set owner_id = $2, mandate = null, mandate_date = null where id = $1"""


async def move_driver(ctx: Context, name: str) -> None:
    """Give a driver to the owner that the staff have named, unless that owner has one of this name."""
    query = "select id from drivers where lower(name) = lower($1) and kind = 'driver' for update"
    if not ctx.names_owner or await ctx.db.fetchval(query, name):
        return
    async with across_owners(ctx.db) as db:
        found = await db.fetch(query, name)
        if len(found) != 1:
            return  # the owner has no such driver, which the caller says
        require_role_for(ctx.principal, Role.ADMIN, "owner")
        if await db.fetchval(_HAS_HISTORY, driver_id := found[0]["id"]):
            raise Conflict("driver-cannot-move", name=name, field="owner")
        await db.execute(_MOVE, driver_id, ctx.owner_id)
