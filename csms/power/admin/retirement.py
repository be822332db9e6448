"""`csms charger replace`, `retire` and `remove`. A charger's current goes to others only once it has given it up."""

from pydantic import Field

from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.offline.service import LocalLists
from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.db.isolation.connections import across_owners
from csms.db.pool import transaction, unless_in_use
from csms.fleet.admin.chargers import ONE_CHARGER, OneCharger, register_one
from csms.fleet.commands import CommandOutcome
from csms.fleet.fields.chargers import ChargerView, charger_view
from csms.fleet.lookup import Charger, find_charger, lookup_charger, require_offline
from csms.fleet.public.plugs import move_evse_ids
from csms.fleet.registration import ChargerId, Credentials, NewCharger, Password
from csms.fleet.topics import CHARGER_CHANGED, DISCONNECT_WANTED, FLEET_CHANGED, SITE_CHANGED
from csms.operations.declare import Context, Removed, Role, operation
from csms.operations.fields import Worded
from csms.power.runtime.snapshot_request import request_snapshot

_MAX_WAIT_SECONDS, _POLL_SECONDS = 15, 0.5


class Retirement(OneCharger):
    """Names a charger to take out of use."""

    switched_off: bool = Field(False, description="The charger has no power, so its current can go to others at once.")


class Replacement(Retirement):
    """Names a charger, and the new one that takes its place."""

    new: ChargerId = Field(description="The id of the new charger.")
    password: Password | None = Field(None, description="The new charger's password. By default, one is made.")


class RetiredCharger(ChargerView):
    """A charger that has been taken out of use."""

    warning: Worded | None = Field(description="What to do, if its current or its cards could not be taken away.")


@operation(
    "charger replace",
    "POST /chargers/{id}/replace",
    Role.OPERATOR,
    arguments=["new"],
    example="CP1 CP9",
    calls_external=True,
    scope=ONE_CHARGER,
)
async def replace_charger(ctx: Context, replacement: Replacement) -> Credentials:
    """Replace a charger with a new one, which takes over its settings, tariffs, bays and history.

    The old charger is retired.
    """
    old = await find_charger(ctx.db, replacement.id)
    if await lookup_charger(ctx.db, replacement.new):
        raise Conflict("charger-exists", id=replacement.new, field="new")
    may_charge = await _withdraw(ctx, old, switched_off=replacement.switched_off)
    async with transaction(ctx.services.pool) as ctx.db:
        await _retire(ctx, old, may_charge=may_charge)
        # A new unit has no certificate yet.
        profile = min(old.security_profile, 2) or int(bool(replacement.password))
        new = NewCharger(id=replacement.new, site=old.site, password=replacement.password, security_profile=profile)
        added = await register_one(ctx, new)
        new_id = (await find_charger(ctx.db, replacement.new)).id
        async with across_owners(ctx.db):  # a view cannot check a bay whose connector comes in the same statement
            await _hand_over(ctx, old.id, new_id)
    if old.site_id:
        ctx.publish_after_commit(SITE_CHANGED, old.site_id)
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return added


@operation(
    "charger retire", "POST /chargers/{id}/retire", Role.OPERATOR, example="CP1", calls_external=True, scope=ONE_CHARGER
)
async def retire_charger(ctx: Context, one: Retirement) -> RetiredCharger:
    """Take a charger out of use. It is set to 0 A, loses its cards and cannot connect. Its history stays.

    In its settings, you can put it in use again.
    """
    charger = await find_charger(ctx.db, one.id)
    may_charge = await _withdraw(ctx, charger, switched_off=one.switched_off)
    async with transaction(ctx.services.pool) as ctx.db:
        await _retire(ctx, charger, may_charge=may_charge)
        cancel = "update jobs set state = 'cancelled' where charger_id = $1 and state = 'scheduled'"
        await ctx.db.execute(cancel, charger.id)
        view = await charger_view(ctx, charger.id)
    warning = Message("retired-may-charge", charger=charger.ocpp_id) if may_charge else None
    return RetiredCharger(**dict(view), warning=warning)


@operation("charger remove", "DELETE /chargers/{id}", Role.OPERATOR, example="CP1", scope=ONE_CHARGER)
async def remove_charger(ctx: Context, one: OneCharger) -> Removed:
    """Remove a charger that has never charged a car."""
    charger = await find_charger(ctx.db, one.id)
    require_offline(charger)
    holds = """select true from held_limits h join evses e on e.id = h.evse_id join chargers c on c.id = e.charger_id
               where c.id = $1 and (c.state = 'active' or c.retiring) and h.periods @? '$[*] ? (@.amps > 0)'"""
    if await ctx.db.fetchval(holds, charger.id):
        raise Conflict("removal-holds-current", charger=one.id)
    with unless_in_use(Message("removal-has-history", charger=one.id)):
        await ctx.db.execute("delete from chargers where id = $1", charger.id)
    ctx.publish_after_commit(CHARGER_CHANGED, None, key=charger.id)
    return Removed(removed=charger.ocpp_id)


async def _withdraw(ctx: Context, charger: Charger, *, switched_off: bool) -> bool:
    """Take a charger's current and cards away, if it can be reached. Return whether it may still charge a car."""
    if charger.state == "retired":
        raise Conflict("retired-already", charger=charger.ocpp_id)
    has_car = "select true from sessions where charger_id = $1 and occupies"
    if switched_off or await ctx.db.fetchval(has_car, charger.id):
        require_offline(charger)
    if switched_off or charger.state != "active":
        return False
    await ctx.db.execute("update chargers set state = 'retired', retiring = true where id = $1", charger.id)
    ctx.services.bus.publish(CHARGER_CHANGED, None, key=charger.id)
    result = await ctx.part(LocalLists).withdraw(charger.id) if charger.online else None
    has_cards = result is None or result.outcome is not CommandOutcome.ACCEPTED
    deadline = ctx.services.clock.monotonic() + _MAX_WAIT_SECONDS * charger.online
    while snapshot := await request_snapshot(ctx.services, charger.site_id):
        evses = [evse for evse in snapshot.evses if evse.config.charger.id == charger.id]
        if snapshot.observing or not charger.is_controlled:
            return has_cards
        if not any(evse.max_amps_ever for evse in evses):
            return has_cards and not all(evse.capabilities.keeps_profiles for evse in evses)
        if ctx.services.clock.monotonic() >= deadline:
            return True
        await ctx.services.clock.sleep(_POLL_SECONDS)
    return charger.is_controlled  # no controller has answered


async def _retire(ctx: Context, charger: Charger, *, may_charge: bool) -> None:
    update = "update chargers set state = 'retired', retiring = $2, path = null where id = $1"
    await ctx.db.execute(update, charger.id, may_charge)
    ctx.publish_after_commit(DISCONNECT_WANTED, "it was retired", key=charger.id)
    ctx.publish_after_commit(CHARGER_CHANGED, None, key=charger.id)
    ctx.publish_after_commit(FLEET_CHANGED, None)


async def _hand_over(ctx: Context, old_id: int, new_id: int) -> None:
    """Give the new charger all that belongs to the place, but not the settings for the old firmware's faults."""
    columns = "circuit_id, shared_cap_amps, control, note, free, keeps_local_list"
    copy = f"""with old as (update chargers set replaced_by = $2 where id = $1 returning *)
               update chargers set ({columns}) = (select {columns} from old) where id = $2"""
    await ctx.db.execute(copy, old_id, new_id)
    await ctx.db.execute("delete from evses where charger_id = $1", new_id)
    sql = """with scheduled as (update jobs set charger_id = $2 where charger_id = $1 and state = 'scheduled'),
                  new as (insert into evses (charger_id, number, kind, min_amps, max_amps, max_power_w, guaranteed_amps,
                                             wired_phases, plug, dc_volts)
                          select $2, number, kind, min_amps, max_amps, max_power_w, guaranteed_amps, wired_phases,
                                 plug, dc_volts
                          from evses where charger_id = $1 returning id, number),
                  priced as (insert into tariff_assignments (tariff_id, valid_from, created_at, evse_id)
                             select a.tariff_id, a.valid_from, a.created_at, new.id
                             from tariff_assignments a join evses old on old.id = a.evse_id join new using (number)
                             where old.charger_id = $1 order by a.id)
             update bays set evse_id = new.id from evses old join new using (number)
             where old.charger_id = $1 and evse_id = old.id"""
    await ctx.db.execute(sql, old_id, new_id)
    await move_evse_ids(ctx.db, old_id, new_id)
