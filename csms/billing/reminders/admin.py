"""`csms reminder`: the rhythm of reminders, blocking, and what is overdue."""

from datetime import date
from typing import Annotated, ClassVar

from pydantic import Field

from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.reminders.blocking import update_blocks
from csms.billing.reminders.overdue import overdue_invoices, reminder_policies
from csms.billing.reminders.schedule import is_current
from csms.billing.transaction import accounting_for
from csms.common.messages import Message
from csms.db.installation import provider_zone
from csms.operations.changes import Changes
from csms.operations.declare import Context, NoInput, Output, Role, operation
from csms.operations.fields import Money, Worded
from csms.tariffs.seller import PROVIDER


class ReminderChanges(Changes):
    """Changes to reminders and blocking. What is left out stays as it is."""

    when_empty: ClassVar = {"day": [], "block_days": 0}

    day: list[Annotated[int, Field(ge=1, le=365)]] | None = Field(
        None, max_length=10, description="Remind this many days after the due date. Empty for no reminders."
    )
    block_days: int | None = Field(
        None, ge=0, le=365, description="Block a driver this many days after the due date. 0 for never."
    )


class ReminderSettings(Output):
    """When drivers are reminded and blocked."""

    days: list[int]
    block_days: int | None
    payments_known_until: date | None


class Overdue(Output):
    """An overdue invoice."""

    number: str
    driver: str
    due_on: date
    owed: Money
    currency: str
    reminders: int
    reminded_on: date | None
    block_on: date | None
    blocked: bool
    note: Worded | None = Field(description="Why no reminder is sent now.")


@operation("reminder show", "GET /reminder-settings", Role.VIEWER)
async def show_reminders(ctx: Context, _: NoInput) -> ReminderSettings:
    """Show when drivers are reminded and blocked."""
    today = ctx.now.astimezone(await provider_zone(ctx.db)).date()
    (policy,) = (await reminder_policies(ctx.db, today, ctx.owner_id or PROVIDER)).values()
    return ReminderSettings(days=[*policy.days], block_days=policy.block_days, payments_known_until=policy.known_until)


@operation("reminder set", "PATCH /reminder-settings", Role.FINANCE, example="--day 7 --day 21 --block-days 30")
async def set_reminders(ctx: Context, changes: ReminderChanges) -> ReminderSettings:
    """Set when drivers are reminded and blocked. An emergency vehicle is never blocked."""
    await accounting_for(ctx)
    owner_id, days = ctx.owner_id or PROVIDER, None if changes.day is None else sorted({*changes.day})
    update = """update owners set reminder_days = coalesce($2, reminder_days),
                                  block_days = nullif(coalesce($3, block_days), 0) where id = $1"""
    await ctx.db.execute(update, owner_id, days, changes.block_days)
    if changes.block_days is not None:  # the blocks that the new setting does not call for end at once
        update = """update reminders r set blocks = false, block_on = case when $2 > 0 then i.due_on + $2 end
                    from invoices i where i.id = r.invoice_id and i.owner_id = $1 and r.block_on is not null
                    and ($2 = 0 or i.due_on + $2::int > r.block_on) returning i.driver_id"""
        await update_blocks(ctx.db, {key for (key,) in await ctx.db.fetch(update, owner_id, changes.block_days)})
        ctx.publish_after_commit(ACCESS_CHANGED, None)
    return await show_reminders.function(ctx, NoInput())


@operation("reminder list", "GET /reminders", Role.VIEWER)
async def list_overdue(ctx: Context, _: NoInput) -> list[Overdue]:
    """List the overdue invoices to drivers, with their reminders."""
    today, found = ctx.now.astimezone(await provider_zone(ctx.db)).date(), []
    for owner_id, policy in (await reminder_policies(ctx.db, today, ctx.owner_id)).items():
        waiting = None if is_current(policy, today) else Message("reminder-waits-for-payments")
        for each in await overdue_invoices(ctx.db, owner_id, today):
            facts = each._asdict() | each.arrears._asdict()
            found.append(Overdue(**facts, reminders=each.arrears.sent, blocked=each.blocks, note=each.held or waiting))
    return found
