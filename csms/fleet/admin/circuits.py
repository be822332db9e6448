"""`csms circuit`."""

from pydantic import Field

from csms.common.errors import Conflict
from csms.db.pool import unless_in_use, unless_taken
from csms.fleet.fields.wiring import CircuitLoads, set_circuit_limits
from csms.fleet.lookup import find_place
from csms.fleet.topics import SITE_CHANGED
from csms.operations.context import Context
from csms.operations.declare import Input, Nothing, Output, Removed, operation
from csms.operations.fields import LimitAmps, Name, Number
from csms.operations.principal import Role
from csms.operations.scope import SITE, SiteFiltered, SiteScoped


class OneCircuit(Input):
    name: Name = Field(description="The circuit's name.")
    site: Name = Field(description="Its site.")


class CircuitChanges(CircuitLoads, OneCircuit):
    limit_amps: LimitAmps | None = Field(None, description="Of its fuse, per phase.")


class NewCircuit(CircuitLoads, OneCircuit):
    limit_amps: LimitAmps = Field(description="Of its fuse, per phase.")
    parent: Name | None = Field(None, description="The circuit that feeds it, if not the site's supply.")


class CircuitView(Output):
    name: str
    site: str
    parent: str | None
    limit_amps: Number
    reserve_amps: Number
    weekly: list[str]


@operation(
    "circuit add",
    "POST /circuits",
    Role.OPERATOR,
    arguments=["name"],
    example="garage --site yard --limit-amps 32",
    scope=SiteScoped(site=SITE),
)
async def add_circuit(ctx: Context, new: NewCircuit) -> CircuitView:
    """Add a circuit with a fuse of its own, below a site's supply."""
    parent = await find_place(ctx.db, new.site, new.parent)
    if not parent.managed:
        raise Conflict(f"the site {new.site} has no limit, so nothing on it is managed; give it one first")
    with unless_taken(f"the site {new.site} already has a circuit {new.name}"):
        circuit_id = await ctx.db.fetchval(
            "insert into circuits (site_id, parent_id, name, limit_amps) values ($1, $2, $3, $4) returning id",
            parent.site_id,
            parent.circuit_id,
            new.name,
            [new.limit_amps] * 3,
        )
    await set_circuit_limits(ctx.db, circuit_id, None, new)
    ctx.announce(SITE_CHANGED, parent.site_id)
    return (await _circuits(ctx, circuit_id))[0]


@operation("circuit list", "GET /circuits", Role.VIEWER, scope=SiteFiltered())
async def list_circuits(ctx: Context, _: Nothing) -> list[CircuitView]:
    """List the circuits."""
    return await _circuits(ctx, None)


@operation(
    "circuit set",
    "PATCH /circuits/{name}",
    Role.OPERATOR,
    example="garage --site yard --limit-amps 25",
    scope=SiteScoped(site=SITE),
)
async def set_circuit(ctx: Context, change: CircuitChanges) -> CircuitView:
    """Change a circuit's limits."""
    place = await find_place(ctx.db, change.site, change.name)
    await set_circuit_limits(ctx.db, place.circuit_id, change.limit_amps, change)
    ctx.announce(SITE_CHANGED, place.site_id)
    return (await _circuits(ctx, place.circuit_id))[0]


@operation(
    "circuit remove",
    "DELETE /circuits/{name}",
    Role.OPERATOR,
    example="garage --site yard",
    scope=SiteScoped(site=SITE),
)
async def remove_circuit(ctx: Context, named: OneCircuit) -> Removed:
    """Remove a circuit that feeds nothing."""
    place = await find_place(ctx.db, named.site, named.name)
    with unless_in_use(f"the circuit {named.name} still feeds chargers or other circuits"):
        await ctx.db.execute("delete from circuits where id = $1", place.circuit_id)
    ctx.announce(SITE_CHANGED, place.site_id)
    return Removed(removed=named.name)


async def _circuits(ctx: Context, only: int | None) -> list[CircuitView]:
    rows = await ctx.db.fetch(
        """select k.name, s.name as site, parent.name as parent, k.limit_amps[1] as limit_amps,
                  k.reserve_amps, k.weekly_limits as weekly
           from circuits k join sites s on s.id = k.site_id join circuits parent on parent.id = k.parent_id
           where ($1::bigint is null or k.id = $1) and ($2::bigint[] is null or s.id = any($2))
           order by lower(s.name), k.id""",
        only,
        ctx.site_ids,
    )
    return [CircuitView(**row) for row in rows]
