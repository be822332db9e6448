"""`csms group`: adding, renaming and removing groups of drivers."""

import shlex

from pydantic import Field

from csms.accounts.groups import find_group
from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.db.pool import unless_in_use, unless_taken
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Name
from csms.operations.owners.labels import OwnerLabel
from csms.tariffs.versions import assigned_sql


class OneGroup(Input):
    """A group of drivers, by name."""

    name: Name = Field(description="The group's name.")


class GroupRename(OneGroup):
    """A group and its new name."""

    rename: Name = Field(description="A new name.")


class Group(Output):
    """A group, and the drivers in it."""

    name: str
    owner: OwnerLabel = None
    drivers: list[str]


@operation("group add", "POST /groups", Role.OPERATOR, arguments=["name"], example="staff")
async def add_group(ctx: Context, new: OneGroup) -> Group:
    """Add a group of drivers. Each driver's settings say which groups they are in."""
    with unless_taken(Message("group-exists", name=new.name)):
        await ctx.db.execute("insert into driver_groups (name) values ($1)", new.name)
    return Group(name=new.name, drivers=[])


@operation("group list", "GET /groups", Role.VIEWER)
async def list_groups(ctx: Context, _: NoInput) -> list[Group]:
    """List the groups and their drivers."""
    return await _groups(ctx, None)


@operation("group set", "PATCH /groups/{name}", Role.OPERATOR, example="staff --rename nurses")
async def rename_group(ctx: Context, renaming: GroupRename) -> Group:
    """Rename a group."""
    group_id = await find_group(ctx.db, renaming.name)
    with unless_taken(Message("group-exists", name=renaming.rename)):
        await ctx.db.execute("update driver_groups set name = $2 where id = $1", group_id, renaming.rename)
    return (await _groups(ctx, group_id))[0]


@operation("group remove", "DELETE /groups/{name}", Role.OPERATOR, example="staff")
async def remove_group(ctx: Context, named: OneGroup) -> Removed:
    """Remove a group that has no tariff and no fee. Its drivers stay."""
    group_id = await find_group(ctx.db, named.name)
    await _require_no_prices(ctx, group_id, named.name)
    with unless_in_use(Message("group-has-bay", name=named.name)):
        await ctx.db.execute("delete from driver_groups where id = $1", group_id)
    return Removed(removed=named.name)


async def _require_no_prices(ctx: Context, group_id: int, name: str) -> None:
    """Refuse to remove a group that has a fee, or a tariff that its drivers pay or would pay if priced again."""
    if tariff := await ctx.db.fetchval(
        f"""select t.name from tariff_assignments a join tariffs t
            on t.id = {assigned_sql("$1", "greatest(a.valid_from, $2)", "group_id")} where a.group_id = $1 limit 1""",
        group_id,
        ctx.now,
    ):
        raise Conflict("group-has-tariff", tariff=tariff, group=shlex.quote(name))
    fees = "select name from fees where group_id = $1 and coalesce(last_month >= first_open_month(owner_id), true)"
    if fee := await ctx.db.fetchval(fees, group_id):
        raise Conflict("group-has-fee", fee=fee)
    if month := await ctx.db.fetchval(
        """select to_char(max(b.month), 'YYYY-MM') from bills b join sessions s on s.bill_id = b.id
           join tariff_versions v on v.id = s.tariff_version_id
           where b.month >= first_open_month(b.owner_id) and $1 = any(s.group_ids)
             and v.tariff_id in (select tariff_id from tariff_assignments where group_id = $1)""",
        group_id,
    ):
        raise Conflict("group-has-open-bills", month=month)


async def _groups(ctx: Context, only: int | None) -> list[Group]:
    rows = await ctx.db.fetch(
        """select g.name, owner_label(g.owner_id) as owner,
                          array(select d.name from driver_group_members m join drivers d on d.id = m.driver_id
                                where m.group_id = g.id order by lower(d.name)) as drivers
           from driver_groups g where g.id = coalesce($1, g.id) order by lower(g.name)""",
        only,
    )
    return [Group(**row) for row in rows]
