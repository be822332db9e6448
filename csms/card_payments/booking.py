"""Entering in the accounts what the payment provider has done. Doing it again changes nothing."""

from decimal import Decimal

from csms.accounts.ledger import Payer
from csms.billing.payments.entries import Payment, book_payment
from csms.billing.transaction import AccountingTransaction
from csms.card_payments.providers.provider import PaymentStatus
from csms.db.pool import Row

# What is booked for the payment `p`. A failed refund, or a dispute that is won, is booked back under its reference.
BOOKED_SQL = """lateral (
    select coalesce(sum(amount) filter (where not write_off and reference = p.reference), 0) as taken,
           p.transferred - coalesce(sum(amount) filter (where reference = p.reference || '-R'), 0) as refunded,
           -coalesce(sum(amount) filter (where reference = p.reference || '-D'), 0) as disputed,
           coalesce(sum(amount) filter (where write_off), 0) as written_off
    from payments where card_payment_id = p.id) booked"""
# What the documents of the payment `p` have taken off their bills.
DISCOUNT_SQL = """(
    select coalesce(sum((select coalesce(sum(gross), 0) from invoice_bills join bills on bills.id = bill_id
                         where invoice_id = i.id) - i.amount), 0)
    from invoices i where i.card_payment_id = p.id and i.currency = p.currency)"""


async def booked_for(tx: AccountingTransaction, payment: Row) -> Row:
    """Return the columns of `BOOKED_SQL`, and `transferred`."""
    query = f"select booked.*, p.transferred from card_payments p, {BOOKED_SQL} where p.id = $1"
    (booked,) = await tx.db.fetch(query, payment["id"])
    return booked


async def book_money(tx: AccountingTransaction, payment: Row, status: PaymentStatus) -> bool:
    """Book what has been taken, refunded and disputed, also without us. Return whether anything was new."""
    booked = await booked_for(tx, payment)
    changes = {
        "": status.taken - booked["taken"],
        "-R": booked["refunded"] - booked["transferred"] - status.refunded,
        "-D": booked["disputed"] - status.disputed,
    }
    for suffix, amount in changes.items():
        await book_entry(tx, payment, amount, suffix)
    return any(changes.values())


async def book_entry(
    tx: AccountingTransaction, payment: Row, amount: Decimal, suffix: str = "", *, write_off: bool = False
) -> None:
    """Book an amount for a payment, under its reference with a suffix."""
    if amount:
        reference = payment["reference"] + suffix
        entry = Payment("received", amount, payment["currency"], tx.now, reference, None, write_off, payment["id"])
        await book_payment(tx, entry, Payer(driver_id=payment["driver_id"]))


async def book_transfer(tx: AccountingTransaction, payment: Row, amount: Decimal) -> None:
    """Book a refund that a person has paid from the bank account."""
    entry = Payment("received", -amount, payment["currency"], tx.now, payment["reference"])
    await book_payment(tx, entry, Payer(driver_id=payment["driver_id"]))
    await tx.db.execute("update card_payments set transferred = transferred + $2 where id = $1", payment["id"], amount)
