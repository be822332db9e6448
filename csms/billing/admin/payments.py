"""`csms driver pay`: recording a driver's payment."""

from decimal import Decimal
from typing import Annotated

from pydantic import Field

from csms.accounts.drivers import DriverAccount, OneDriver, find_driver
from csms.accounts.ledger import Payer, driver_balances
from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.bank.later_payments import require_not_imported
from csms.billing.driver_invoices.views import DriverInvoice, driver_invoice_named
from csms.billing.payments.entries import (
    MAX_BEYOND_BALANCE,
    Payment,
    TypedAmount,
    book_payment,
    require_new_reference,
    valid_amount,
)
from csms.billing.transaction import accounting_for
from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.money import from_euros, is_currency
from csms.operations.declare import Context, Role, operation
from csms.operations.fields import Name, Text, Unaudited
from csms.tariffs.date_fields import DayOrTime, to_utc
from csms.tariffs.simple_tariffs import CurrencyCode


class DriverPayment(OneDriver):
    """A driver's payment, refund or write-off."""

    amount: TypedAmount = Field(description="The amount paid. Make it negative for a refund, or to undo a mistake.")
    invoice: Name | None = Field(None, description="The number of the invoice that it is for. By default, the oldest.")
    currency: CurrencyCode | None = Field(None, description="The currency. By default, the only one that is in use.")
    reference: Annotated[Text, Unaudited] = Field(
        "", description="A reference, such as the bank's. Each is booked once."
    )
    on: DayOrTime | None = Field(None, description="The day of the payment. By default, today.")
    write_off: bool = Field(False, description="Write this amount off: no money came, and they no longer owe it.")
    anyway: bool = Field(
        False, description="Record it even if the reference is known, or the amount or currency is unusual."
    )


@operation("driver pay", "POST /drivers/{name}/pay", Role.FINANCE, example='"Flat 12" --amount 42.50')
async def record_driver_payment(ctx: Context, given: DriverPayment) -> DriverAccount:
    """Record a driver's payment or top-up. This moves no money."""
    tx, driver = await accounting_for(ctx), await find_driver(ctx, given.name)
    owes = {each.currency: each.owes for each in await driver_balances(ctx.db, driver.id)}
    offered = [row[0] for row in await ctx.db.fetch("select distinct ocpi->>'currency' from tariff_versions")]
    invoice = await _invoice_paid(ctx, given, driver.id)
    chosen = invoice.currency if invoice else given.currency
    currency, *others = [chosen] if chosen else [*owes] or offered or [""]
    if others or not currency:
        raise Invalid("payment-needs-currency", field="currency")
    if currency not in owes and not is_currency(currency):
        raise Invalid("payment-currency-unknown", currency=currency, field="currency")
    amount, paid_at = valid_amount(given.amount, currency), to_utc(given.on, tx.zone) if given.on else ctx.now
    if paid_at > ctx.now:
        raise Invalid("payment-in-future", field="on")
    if given.write_off and amount > (invoice.owed if invoice else max(owes.get(currency, 0), 0)):
        raise Conflict("write-off-over-debt", driver=given.name, amount=amount, currency=currency)
    if not given.anyway:
        day = paid_at.astimezone(tx.zone).date() if given.on else None
        await require_new_reference(tx, given.reference, amount, "driver_id", driver.id, day)
        _require_usual(amount, currency, owes, offered)
        if not given.write_off:
            await require_not_imported(tx, amount, "driver_id", driver.id, paid_at)
    payment = Payment("received", amount, currency, paid_at, given.reference, write_off=given.write_off)
    await book_payment(tx, payment, Payer(driver_id=driver.id), invoice.id if invoice else None)
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    return DriverAccount(**driver.model_dump(), balances=await driver_balances(ctx.db, driver.id))


async def _invoice_paid(ctx: Context, given: DriverPayment, driver_id: int) -> DriverInvoice | None:
    """Return the invoice that a payment names, if it can be for that one."""
    if not given.invoice:
        return None
    invoice = await driver_invoice_named(ctx.db, given.invoice)
    if not invoice or invoice.driver_id != driver_id:
        raise NotFound("driver-has-no-such-invoice", driver=given.name, invoice=given.invoice, field="invoice")
    if given.currency not in (None, invoice.currency):
        raise Invalid("payment-in-other-currency", currency=invoice.currency, field="currency")
    if given.amount < 0:
        taken = "select coalesce(sum(amount), 0) from payments where invoice_id = $1 and write_off = $2"
        booked = await ctx.db.fetchval(taken, invoice.id, given.write_off)
        # More would leave them owing more than the invoice's amount.
        if -given.amount > max(booked, abs(invoice.amount) - invoice.owed):
            raise Conflict("refund-over-paid", invoice=invoice.number, field="amount")
    return invoice


def _require_usual(amount: Decimal, currency: str, owes: dict[str, Decimal], offered: list[str]) -> None:
    """Refuse a currency or an amount that is probably a typing mistake."""
    if offered and currency not in (*owes, *offered):
        raise Conflict("payment-currency-unusual", currency=currency, field="currency")
    before = owes.get(currency, Decimal(0))
    if (after := before - amount) * amount < 0 and abs(after) > from_euros(MAX_BEYOND_BALANCE, currency):
        code = "payment-leaves-large-credit" if after < 0 else "payment-leaves-large-debt"
        raise Conflict(code, amount=abs(after), currency=currency, field="amount")
