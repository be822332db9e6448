"""Booking a payment, a refund or a write-off. No money moves here."""

import uuid
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from csms.accounts import ledger
from csms.accounts.inserts import insert_rows
from csms.accounts.ledger import LedgerAccount, LedgerReference, LedgerTransfer, Payer
from csms.billing.driver_invoices.owed import update_owed
from csms.billing.model import Direction
from csms.billing.transaction import AccountingTransaction
from csms.common.errors import Conflict, Invalid
from csms.common.money import round_money
from csms.db.isolation.connections import across_owners
from csms.operations.fields import DecimalComma

TypedAmount = Annotated[Decimal, Field(gt=-(10**12), lt=10**12, decimal_places=8), DecimalComma]
MAX_BEYOND_BALANCE = 500  # in euros; more is usually a mistake, such as a lost decimal point
_PaidFor = Literal["driver_id", "invoice_id"]


class Payment(NamedTuple):
    """Money that was paid, refunded (a negative amount) or written off. Each field is a column of `payments`."""

    direction: Direction
    amount: Decimal
    currency: str
    paid_at: datetime
    reference: str
    paymentid: str | None = None  # a peer's
    write_off: bool = False
    card_payment_id: int | None = None


def valid_amount(amount: Decimal, currency: str) -> Decimal:
    """Return a typed amount with its currency's decimals. Refuse zero, and fractions of the smallest unit."""
    if not amount or round_money(amount, currency) != amount:
        raise Invalid("amount-too-precise" if amount else "amount-is-zero", currency=currency, field="amount")
    return round_money(amount, currency)


async def require_new_reference(
    tx: AccountingTransaction, reference: str, amount: Decimal, column: _PaidFor, key: int, day: date | None = None
) -> None:
    """Refuse a payment that is booked already, for the driver or the invoice whose id is `key`.

    With a `day`, a standing order's other payments do not count.
    """
    query = f"""select amount, currency, paid_on as day from payments, cast(paid_at at time zone $4 as date) paid_on
                where {column} = $2 and lower(reference) = lower($1) and reference <> ''
                  and paid_on = coalesce($3, paid_on) order by id desc limit 1"""
    latest = await tx.db.fetchrow(query, reference, key, day, tx.zone.key)
    if latest and (latest["amount"] > 0) == (amount > 0):  # otherwise one of the two undoes the other
        raise Conflict("payment-reference-known", **latest, field="reference")


async def book_payment(
    tx: AccountingTransaction,
    payment: Payment,
    payer: Payer,
    invoice_id: int | None = None,
    *,
    set_off_in: date | None = None,
) -> int:
    """Insert a payment and post it to the ledger. Return its database id.

    With `set_off_in`, no money moves: it is what a settlement of that month owes to an owner.
    """
    month, paymentid = set_off_in or tx.month(payment.paid_at), payment.paymentid or str(uuid.uuid4())
    row = payment._asdict() | payer._asdict() | {"paymentid": paymentid, "invoice_id": invoice_id, "month": month}
    (payment_id,) = await insert_rows(tx.db, "payments", [row])
    if payment.direction == "sent":
        sides = LedgerAccount.PEER_PAYABLE, LedgerAccount.BANK
    elif set_off_in:
        sides = LedgerAccount.SETTLEMENTS, payer.receivable
    else:
        held_at = LedgerAccount.CARD_PAYMENTS if payment.card_payment_id else LedgerAccount.BANK
        sides = LedgerAccount.WRITTEN_OFF if payment.write_off else held_at, payer.receivable
    reference = LedgerReference(month, payment.currency, payer, payment_id=payment_id)
    transfers = [LedgerTransfer(*sides, payment.amount, reference)]
    owner = "select stands_for from drivers where id = $1"
    if not set_off_in and (owner_id := await tx.db.fetchval(owner, payer.driver_id)):  # it is in the owner's books too
        theirs = reference._replace(payer=Payer(), owner_id=owner_id)
        transfers.append(LedgerTransfer(LedgerAccount.SETTLEMENTS, sides[0], payment.amount, theirs))
    async with across_owners(tx.db) as db:
        await ledger.post(db, transfers, tx.now)
    if payer.driver_id:
        if invoice_id and payment.amount > 0 and not payment.write_off:
            await _undo_write_off(tx, payer, invoice_id)
        await update_owed(tx, [payer.driver_id], writing_off=payment.write_off and payment.amount > 0)
    return payment_id


async def _undo_write_off(tx: AccountingTransaction, payer: Payer, invoice_id: int) -> None:
    """Undo a write-off as far as a driver has paid that invoice after all, so that the money is not their credit."""
    query = """select least(sum(p.amount) - i.amount, sum(p.amount) filter (where write_off)), i.currency
               from payments p join invoices i on i.id = p.invoice_id where i.id = $1
               group by i.amount, i.currency having bool_or(write_off)"""
    for recovered, currency in await tx.db.fetch(query, invoice_id):
        if recovered > 0:
            await book_payment(tx, write_off_undone(recovered, currency, tx.now), payer, invoice_id)


def write_off_undone(amount: Decimal, currency: str, at: datetime) -> Payment:
    """Return the entry that takes back a write-off."""
    return Payment("received", -amount, currency, at, "write-off undone", write_off=True)
