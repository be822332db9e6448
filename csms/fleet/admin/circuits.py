"""`csms circuit`: the circuits below a site's main supply."""

from typing import ClassVar

from pydantic import Field

from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.db.pool import unless_in_use, unless_taken
from csms.fleet.fields.wiring import NO_LOADS, CircuitLoads, set_circuit_limits
from csms.fleet.lookup import find_place
from csms.fleet.topics import SITE_CHANGED
from csms.operations.changes import GuardedChanges
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import LimitAmps, Name, Number
from csms.operations.scope import SITE, SiteFiltered, SiteScoped

_AT_SITE = SiteScoped(site=SITE)
_LIMIT_HELP = "The rating of the circuit's fuse, in amps per phase."


class OneCircuit(Input):
    """The circuit to act on."""

    name: Name = Field(description="The circuit's name.")
    site: Name = Field(description="The site that the circuit belongs to.")


class CircuitChanges(GuardedChanges, CircuitLoads, OneCircuit):
    """The changes to a circuit. What is left out stays as it is."""

    when_empty: ClassVar = NO_LOADS

    limit_amps: LimitAmps | None = Field(None, description=_LIMIT_HELP)


class NewCircuit(CircuitLoads, OneCircuit):
    """A circuit to add."""

    limit_amps: LimitAmps = Field(description=_LIMIT_HELP)
    parent: Name | None = Field(None, description="The circuit that feeds it. By default, the site's main supply.")


class CircuitView(Output):
    """A circuit with its own fuse, and its limits."""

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
    scope=_AT_SITE,
)
async def add_circuit(ctx: Context, new: NewCircuit) -> CircuitView:
    """Add a circuit with its own fuse, below a site's main supply."""
    parent = await find_place(ctx.db, new.site, new.parent)
    if not parent.has_limit:
        raise Conflict("circuit-needs-site-limit", site=new.site, field="site")
    with unless_taken(Message("circuit-exists", site=new.site, name=new.name)):
        query = "insert into circuits (site_id, parent_id, name, limit_amps) values ($1, $2, $3, $4) returning id"
        circuit_id = await ctx.db.fetchval(query, parent.site_id, parent.circuit_id, new.name, [new.limit_amps] * 3)
    await set_circuit_limits(ctx.db, circuit_id, None, new)
    ctx.publish_after_commit(SITE_CHANGED, parent.site_id)
    return (await _circuits(ctx, circuit_id))[0]


@operation("circuit list", "GET /circuits", Role.VIEWER, scope=SiteFiltered())
async def list_circuits(ctx: Context, _: NoInput) -> list[CircuitView]:
    """List the circuits."""
    return await _circuits(ctx, None)


@operation(
    "circuit set", "PATCH /circuits/{name}", Role.OPERATOR, example="garage --site yard --limit-amps 25", scope=_AT_SITE
)
async def set_circuit(ctx: Context, change: CircuitChanges) -> CircuitView:
    """Change a circuit's limits."""
    place = await find_place(ctx.db, change.site, change.name)
    (before,) = await _circuits(ctx, place.circuit_id)
    change.require_anyway_to_empty(before.model_dump(include={*NO_LOADS}))
    await set_circuit_limits(ctx.db, place.circuit_id, change.limit_amps, change)
    ctx.publish_after_commit(SITE_CHANGED, place.site_id)
    return (await _circuits(ctx, place.circuit_id))[0]


@operation("circuit remove", "DELETE /circuits/{name}", Role.OPERATOR, example="garage --site yard", scope=_AT_SITE)
async def remove_circuit(ctx: Context, one: OneCircuit) -> Removed:
    """Remove a circuit that feeds no charger and no other circuit."""
    place = await find_place(ctx.db, one.site, one.name)
    with unless_in_use(Message("circuit-in-use", name=one.name)):
        await ctx.db.execute("delete from circuits where id = $1", place.circuit_id)
    ctx.publish_after_commit(SITE_CHANGED, place.site_id)
    return Removed(removed=one.name)


async def _circuits(ctx: Context, only: int | None) -> list[CircuitView]:
    query = """select k.name, s.name as site, parent.name as parent, k.limit_amps[1] as limit_amps,
                      k.reserve_amps, k.weekly_limits as weekly
               from circuits k join sites s on s.id = k.site_id join circuits parent on parent.id = k.parent_id
               where ($1::bigint is null or k.id = $1) and ($2::bigint[] is null or s.id = any($2))
               order by lower(s.name), k.id"""
    return [CircuitView(**row) for row in await ctx.db.fetch(query, only, ctx.site_ids)]
