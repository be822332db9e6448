"""`csms charger`: replacing, retiring and removing."""

from pydantic import Field

from csms.errors import Conflict
from csms.fleet.admin_chargers import OneCharger, register_one
from csms.fleet.lookup import Charger, find_charger
from csms.fleet.registration import ChargerId, Credentials, NewCharger, Password
from csms.fleet.signals import CHARGER_CHANGED, CHARGER_SHUT_OUT, FLEET_CHANGED, SITE_CHANGED
from csms.fleet.views import ChargerView, charger_view
from csms.operations.context import Context
from csms.operations.declare import Removed, operation
from csms.operations.keys import Role
from csms.operations.scope import CHARGER, Within
from csms.store.database import unless_in_use


class Replacement(OneCharger):
    new: ChargerId = Field(description="The id of the one that takes its place.")
    password: Password | None = Field(None, description="The new one's password; by default one is generated.")


@operation(
    "charger replace",
    "POST /chargers/{id}/replace",
    Role.OPERATOR,
    arguments=["new"],
    example="CP1 CP9",
    scope=Within(id=CHARGER),
)
async def replace_charger(ctx: Context, replacement: Replacement) -> Credentials:
    """Put a new unit in a charger's place. It takes over the settings and the history, and the old one is retired."""
    old = await find_charger(ctx.db, replacement.id)
    await _retire(ctx, old)
    # A new unit has no certificate yet.
    profile = min(old.security_profile, 2) or int(bool(replacement.password))
    added = await register_one(
        ctx, NewCharger(id=replacement.new, password=replacement.password, security_profile=profile)
    )
    new = await find_charger(ctx.db, replacement.new)
    # What was set for the old firmware's faults is not taken over.
    await ctx.db.execute(
        """with old as (update chargers set replaced_by = $2 where id = $1 returning *)
           update chargers c set (circuit_id, shared_cap_amps, control, note, free, keeps_local_list) =
               (old.circuit_id, old.shared_cap_amps, old.control, old.note, old.free, old.keeps_local_list)
           from old where c.id = $2""",
        old.id,
        new.id,
    )
    await ctx.db.execute("delete from evses where charger_id = $1", new.id)
    await ctx.db.execute(
        """with scheduled as (update jobs set charger_id = $2 where charger_id = $1 and state = 'scheduled')
           insert into evses (charger_id, number, kind, min_amps, max_amps, max_power_w, guaranteed_amps, wired_phases)
           select $2, number, kind, min_amps, max_amps, max_power_w, guaranteed_amps, wired_phases
           from evses where charger_id = $1""",
        old.id,
        new.id,
    )
    if old.site_id:
        ctx.announce(SITE_CHANGED, old.site_id)
    return added


@operation("charger retire", "POST /chargers/{id}/retire", Role.OPERATOR, example="CP1", scope=Within(id=CHARGER))
async def retire_charger(ctx: Context, one: OneCharger) -> ChargerView:
    """Take a charger out of use. It counts as 0 A and cannot connect, and its history stays.

    `csms charger set --in-use` undoes this.
    """
    charger = await find_charger(ctx.db, one.id)
    await _retire(ctx, charger)
    await ctx.db.execute(
        "update jobs set state = 'cancelled' where charger_id = $1 and state = 'scheduled'", charger.id
    )
    return await charger_view(ctx, charger.id)


@operation("charger remove", "DELETE /chargers/{id}", Role.OPERATOR, example="CP1", scope=Within(id=CHARGER))
async def remove_charger(ctx: Context, one: OneCharger) -> Removed:
    """Remove a charger that has never charged a car."""
    charger = await find_charger(ctx.db, one.id)
    require_offline(charger)
    with unless_in_use(f"{one.id} has a history, so it stays on record; use csms charger retire"):
        await ctx.db.execute("delete from chargers where id = $1", charger.id)
    ctx.announce(CHARGER_CHANGED, None, key=charger.id)
    return Removed(removed=charger.ocpp_id)


def require_offline(charger: Charger) -> None:
    if charger.online:
        raise Conflict(f"{charger.ocpp_id} is online, so it may be drawing current; switch it off first")


async def _retire(ctx: Context, charger: Charger) -> None:
    if charger.state == "retired":
        raise Conflict(f"{charger.ocpp_id} is already retired")
    if await ctx.db.fetchval("select true from sessions where charger_id = $1 and occupies", charger.id):
        require_offline(charger)
    await ctx.db.execute("update chargers set state = 'retired', path = null where id = $1", charger.id)
    ctx.announce(CHARGER_SHUT_OUT, "it was retired", key=charger.id)
    ctx.announce(CHARGER_CHANGED, None, key=charger.id)
    ctx.announce(FLEET_CHANGED, None)
