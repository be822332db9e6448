"""`csms debit create`, and `debit resume`, which allows it again after a restore."""

import asyncio
from datetime import date, timedelta
from decimal import Decimal

from pydantic import Field

from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.debits import sepa
from csms.billing.debits.accounts import debits_to_come, debtor_accounts
from csms.billing.debits.files import store_file
from csms.billing.debits.planning import CollectionTerms, Omission, PlannedDebit, plan_debits
from csms.billing.debits.views import Debit
from csms.billing.reminders.blocking import update_blocks
from csms.billing.transaction import accounting_for
from csms.common.errors import Conflict, Invalid
from csms.common.messages import Message
from csms.operations.declare import Context, Input, NoInput, Output, Role, operation
from csms.operations.fields import Money, Worded
from csms.operations.owners.choice import sole_owner
from csms.tariffs.date_fields import Day
from csms.tariffs.seller import PROVIDER, Seller, seller_of

_MAX_AHEAD = timedelta(days=90)


class NewDebitFile(Input):
    """What to collect."""

    on: Day | None = Field(None, description="Collect on this day what is due by then. By default, on each due date.")
    used_elsewhere: bool = Field(
        False, description="Also use old mandates, since another program has used them in the last 36 months."
    )
    dry_run: bool = Field(False, description="Show what would be collected, and change nothing.")


class LeftOut(Output):
    """An amount that is owed, but is not collected."""

    driver: str
    number: str
    amount: Money
    currency: str
    reason: Worded


class CreatedDebitFile(Output):
    """A new file, and what is not in it."""

    id: int | None
    count: int
    amount: Money
    currency: str = "EUR"
    debits: list[Debit]
    left_out: list[LeftOut]
    dry_run: bool


class DebitsResumed(Output):
    """Whether direct debits were held."""

    resumed: bool


@operation("debit create", "POST /debits", Role.FINANCE, example="--out debits.xml")
async def create_debit_file(ctx: Context, given: NewDebitFile) -> CreatedDebitFile:
    """Make a SEPA direct debit file for what drivers owe on invoices. Upload it to your bank.

    What is in an earlier file is not collected again.
    """
    tx = await accounting_for(ctx)
    today = ctx.now.astimezone(tx.zone).date()
    owner_id = ctx.owner_id or await sole_owner(ctx.db, lambda key: debits_to_come(ctx.db, key, today))
    seller = await seller_of(ctx.db, owner_id)
    terms, ctx.dry_run = _terms(seller, given, today), given.dry_run
    if since := await ctx.db.fetchval("select debits_held_since from owners where id = $1", seller.owner_id):
        raise Conflict("debits-held", day=since.astimezone(tx.zone).date().isoformat())
    debtors = await debtor_accounts(ctx.db, seller.owner_id)
    plan = await asyncio.to_thread(lambda: [each for debtor in debtors for each in plan_debits(debtor, terms)])
    debits = [each for each in plan if isinstance(each, PlannedDebit)]
    if not (debits or given.dry_run):
        query = """select max(file_id) from debits t join debit_files f on f.id = file_id
                   where f.owner_id = $1 and t.state = 'pending'"""
        last = await ctx.db.fetchval(query, seller.owner_id)
        raise Conflict("nothing-new-to-collect" if last else "nothing-to-collect", id=last)
    file_id = None if given.dry_run else await store_file(tx, seller, terms, debits)
    if file_id and await update_blocks(ctx.db, {debit.debtor.id for debit in debits}):
        ctx.publish_after_commit(ACCESS_CHANGED, None)
    return CreatedDebitFile(
        id=file_id,
        count=len(debits),
        amount=sum((debit.amount for debit in debits), Decimal("0.00")),
        debits=[*map(_debit_view, debits)],
        left_out=[_left_out(each) for each in plan if isinstance(each, Omission)],
        dry_run=given.dry_run,
    )


@operation("debit resume", "POST /debit-resumption", Role.FINANCE)
async def resume_debits(ctx: Context, _: NoInput) -> DebitsResumed:
    """Allow direct debits again after a restore.

    First see that every debit which your bank has received since the backup is booked here as paid.
    """
    update = "update owners set debits_held_since = null where id = $1 and debits_held_since is not null returning true"
    return DebitsResumed(resumed=bool(await ctx.db.fetchval(update, ctx.owner_id or PROVIDER)))


def _terms(seller: Seller, given: NewDebitFile, today: date) -> CollectionTerms:
    details = {"--iban": seller.iban, "--creditor-id": seller.creditor_id}
    if not (seller.iban and seller.creditor_id):
        raise Conflict("debit-lacks-creditor", flags=[flag for flag, value in details.items() if not value])
    if not sepa.is_in_sepa(seller.iban):
        raise Conflict("debit-outside-sepa")
    first, last = sepa.business_day(sepa.business_day(today) + timedelta(days=1)), today + _MAX_AHEAD
    if given.on and not first <= sepa.business_day(given.on) <= last:
        raise Invalid("debit-day-out-of-range", first=first.isoformat(), last=last.isoformat(), field="on")
    return CollectionTerms(seller.iban, seller.creditor_id, today, given.on, given.used_elsewhere)


def _debit_view(debit: PlannedDebit) -> Debit:
    retry = Message("debit-tried-again") if debit.is_retry else None
    return Debit(
        driver=debit.debtor.name,
        number=debit.invoice.number,
        amount=debit.amount,
        collect_on=debit.collect_on,
        note=retry if debit.is_announced else Message("debit-not-announced"),
    )


def _left_out(omission: Omission) -> LeftOut:
    debtor, invoice, amount, reason = omission
    return LeftOut(driver=debtor.name, number=invoice.number, amount=amount, currency=invoice.currency, reason=reason)
