"""`csms bay`: keeping connectors for groups of drivers."""

from typing import Annotated

from pydantic import Field

from csms.accounts.groups import find_group
from csms.authorization.decision import ACCESS_CHANGED
from csms.common.errors import Conflict, NotFound
from csms.fleet.guarantees import GuaranteeCheck
from csms.fleet.lookup import find_charger
from csms.fleet.status import MAX_EVSES
from csms.fleet.topics import CHARGER_CHANGED
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Name, Names
from csms.operations.scope import SiteFiltered

OptionalConnector = Annotated[int | None, Field(ge=1, le=MAX_EVSES, description="The connector. By default, all.")]


class ConnectorSelection(Input):
    """One connector of a charger, or all of them."""

    charger: Name = Field(description="The charger's id.")
    connector: OptionalConnector = None


class NewBay(ConnectorSelection):
    """The connectors to keep, and for whom."""

    group: Annotated[Names, Field(min_length=1)] = Field(description="The groups that may charge there.")
    ordinary: bool = Field(False, description="The bay is not for emergency vehicles, so keep no current free for it.")


class Bay(Output):
    """A connector that is kept for groups of drivers."""

    site: str | None
    charger: str
    connector: int
    groups: list[str]
    for_emergencies: bool = Field(description="Whether current is kept free for it, also while the server is down.")


@operation("bay add", "POST /bays", Role.OPERATOR, arguments=["charger"], example="CP1 --group ambulances")
async def add_bay(ctx: Context, new: NewBay) -> list[Bay]:
    """Keep a connector for groups of drivers. Emergency vehicles may always use it, and 6 A are kept free for them."""
    evse_ids = await evses_at(ctx, new)
    group_ids = {await find_group(ctx.db, name) for name in new.group}
    await ctx.db.execute("delete from bays where evse_id = any($1)", evse_ids)
    query = """insert into bays (evse_id, group_id, since, for_emergencies)
               select e, g, $3, $4 from unnest($1::bigint[]) e, unnest($2::bigint[]) g"""
    await ctx.db.execute(query, evse_ids, group_ids, ctx.now, not new.ordinary)
    charger = await find_charger(ctx.db, new.charger)
    if charger.site_id and not new.ordinary:
        try:
            await ctx.part(GuaranteeCheck).require_capacity(ctx.db, charger.site_id, ctx.now)
        except Conflict as conflict:
            raise Conflict("bay-lacks-capacity", reason=conflict) from None
    ctx.publish_after_commit(CHARGER_CHANGED, None, key=charger.id)
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return await _bays(ctx, evse_ids)


@operation("bay list", "GET /bays", Role.VIEWER, scope=SiteFiltered())
async def list_bays(ctx: Context, _: NoInput) -> list[Bay]:
    """List the connectors that are kept for groups."""
    return await _bays(ctx, None)


@operation("bay remove", "DELETE /bays/{charger}", Role.OPERATOR, example="CP1")
async def remove_bay(ctx: Context, chosen: ConnectorSelection) -> Removed:
    """Open a connector to everybody again."""
    if not await ctx.db.fetch("delete from bays where evse_id = any($1) returning 1", await evses_at(ctx, chosen)):
        raise NotFound("no-such-bay", charger=chosen.charger)
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    ctx.publish_after_commit(CHARGER_CHANGED, None, key=(await find_charger(ctx.db, chosen.charger)).id)
    return Removed(removed=chosen.charger)


async def evses_at(ctx: Context, chosen: ConnectorSelection) -> list[int]:
    """Return the database ids of the chosen EVSEs, or raise `NotFound`."""
    query = "select id from evses where charger_id = $1 and number = coalesce($2, number)"
    if not (rows := await ctx.db.fetch(query, (await find_charger(ctx.db, chosen.charger)).id, chosen.connector)):
        raise NotFound("no-such-connector", charger=chosen.charger, connector=chosen.connector, field="connector")
    return [row["id"] for row in rows]


async def _bays(ctx: Context, evse_ids: list[int] | None) -> list[Bay]:
    query = """select s.name as site, c.ocpp_id as charger, e.number as connector,
                      array_agg(g.name order by lower(g.name)) as groups, bool_or(for_emergencies) as for_emergencies
               from bays b join driver_groups g on g.id = b.group_id join evses e on e.id = b.evse_id
               join chargers c on c.id = e.charger_id left join circuits k on k.id = c.circuit_id
               left join sites s on s.id = k.site_id
               where ($1::bigint[] is null or e.id = any($1)) and ($2::bigint[] is null or s.id = any($2))
               group by 1, 2, 3 order by 1, lower(c.ocpp_id), 3"""
    return [Bay(**row) for row in await ctx.db.fetch(query, evse_ids, ctx.site_ids)]
