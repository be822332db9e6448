"""Handing a site over to another owner, who gets its chargers and settings but none of its history."""

from csms.common.errors import Conflict
from csms.db.isolation.connections import across_owners
from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Db
from csms.fleet.fields.sites import CLOSED_TO_VISITORS_SQL
from csms.operations.context import Context
from csms.operations.permissions import require_role_for
from csms.operations.principal import Role
from csms.tariffs.versions import assigned_sql

_CHARGERS = "select c.id from chargers c join circuits k on k.id = c.circuit_id where k.site_id = $1"
_EVSES = f"select id from evses where charger_id in ({_CHARGERS})"
_TRACES = "faulty_frames", "unknown_tokens", "vehicle_requests"  # these hold the cards of the former owner's drivers


async def hand_over_site(ctx: Context, name: str, *, gets_tariff: bool) -> None:
    """Give a site to the owner that the staff have named, if it is another's."""
    if not ctx.names_owner:
        return
    async with across_owners(ctx.db) as db:
        query = "select id from sites where lower(name) = lower($1) and owner_id <> $2 for no key update"
        if (site_id := await db.fetchval(query, name, ctx.owner_id)) is None:
            return
        require_role_for(ctx.principal, Role.ADMIN, "owner")
        await _require_free(ctx, db, site_id, name, gets_tariff=gets_tariff)
        await db.execute(
            f"update sites set owner_id = $2, owned_since = $3, public = false, {CLOSED_TO_VISITORS_SQL} where id = $1",
            site_id,
            ctx.owner_id,
            ctx.now,
        )
        for table in _TRACES:
            await db.execute(f"delete from {table} where charger_id in ({_CHARGERS})", site_id)


async def _require_free(ctx: Context, db: Db, site_id: int, name: str, *, gets_tariff: bool) -> None:
    """Refuse while anything of the former owner's is in use at the site."""
    if await db.fetchval("select true from sessions where site_id = $1 and ended_at is null", site_id):
        raise Conflict("handover-while-charging", name=name, field="owner")
    if await db.fetchval(f"select true from bays where evse_id in ({_EVSES})", site_id):
        raise Conflict("handover-with-bays", field="owner")
    query = f"""select t.name from tariff_assignments a join tariffs t on t.id = a.tariff_id
                where (a.site_id = $1 or a.evse_id in ({_EVSES})) and t.owner_id not in ($2, {PROVIDER})
                  and (a.valid_from > $3 or a.id = {assigned_sql("a.evse_id", "$3", "evse_id", "id")}
                       or not $4 and a.id = {assigned_sql("a.site_id", "$3", column="id")})"""
    if tariff := await db.fetchval(query, site_id, ctx.owner_id, ctx.now, gets_tariff):
        raise Conflict("handover-with-tariff", tariff=tariff, field="owner")
