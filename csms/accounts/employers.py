"""Making an employer the payer of a driver."""

from csms.common.errors import Conflict, NotFound
from csms.operations.declare import Context


async def set_payer(ctx: Context, driver_id: int, employer: str) -> None:
    """Let an employer pay for the charges that a driver begins from now on. With no name, the driver pays again."""
    # One change at a time, so that two cannot make a chain together.
    await ctx.db.execute("select pg_advisory_xact_lock(hashtext('fairamp payers'))")
    payer_id = await _employer_id(ctx, driver_id, employer) if employer else None
    await ctx.db.execute(
        """insert into former_payers (driver_id, payer_id, until) select id, coalesce(payer_id, id), $3
           from drivers where id = $1 and payer_id is distinct from $2""",
        driver_id,
        payer_id,
        ctx.now,
    )
    await ctx.db.execute("update drivers set payer_id = $2 where id = $1", driver_id, payer_id)


async def _employer_id(ctx: Context, driver_id: int, name: str) -> int:
    employer = await ctx.db.fetchrow(
        """select e.id, e.payer_id, exists (select from drivers where payer_id = d.id) as driver_is_payer
           from drivers d join drivers e on e.owner_id = d.owner_id and e.kind = 'driver' and lower(e.name) = lower($2)
           where d.id = $1""",
        driver_id,
        name,
    )
    if not employer:
        raise NotFound("no-such-driver", name=name, field="paid_by")
    if employer["id"] == driver_id or employer["payer_id"] or employer["driver_is_payer"]:
        raise Conflict("payer-must-pay-for-themselves", field="paid_by")
    return int(employer["id"])
