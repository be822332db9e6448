"""Booking what the bank did with a debit. Doing it twice changes nothing."""

from collections.abc import Collection
from datetime import datetime, time

from csms.accounts.ledger import Payer
from csms.billing.payments.entries import Payment, book_payment
from csms.billing.transaction import AccountingTransaction
from csms.db.pool import Row

# The amount that is on its way for the invoice `i`, or 0.
PENDING_DEBIT_SQL = "(select coalesce(sum(amount), 0) from debits where invoice_id = i.id and state = 'pending')"


async def settle_debits(tx: AccountingTransaction, debit_ids: Collection[int], paid_at: datetime) -> list[int]:
    """Book debits as collected, even those of a cancelled file. Return their payments' ids, by the debits' ids."""
    payment_ids = []
    for debit in await tx.db.fetch("select * from debits where id = any($1) order by id", [*debit_ids]):
        if not (payment_id := debit["payment_id"]):
            payment_id = await _book(tx, debit, 1, paid_at)
            update = "update debits set state = 'collected', payment_id = $2 where id = $1"
            await tx.db.execute(update, debit["id"], payment_id)
        if debit["state"] == "cancelled":  # the bank has the file after all, so its other debits are on their way too
            update = "update debits set state = 'pending' where file_id = $1 and state = 'cancelled'"
            await tx.db.execute(update, debit["file_id"])
        payment_ids.append(payment_id)
    return payment_ids


async def return_debit(tx: AccountingTransaction, debit_id: int, reason_code: str | None, at: datetime) -> int:
    """Book a debit as returned, which reopens its invoice. Return the id of the negative payment.

    A collection that is not booked yet is booked with it, so `settle_debits` later finds nothing left to do.
    """
    (debit,) = await tx.db.fetch("select * from debits where id = $1", debit_id)
    if debit["return_payment_id"]:
        return int(debit["return_payment_id"])
    await settle_debits(tx, [debit_id], min(at, datetime.combine(debit["collect_on"], time(), tx.zone)))
    payment_id = await _book(tx, debit, -1, at)
    update = """update debits set state = 'returned', return_payment_id = $2, reason_code = $3, returned_at = $4
                where id = $1"""
    await tx.db.execute(update, debit_id, payment_id, reason_code and reason_code.upper(), at)
    return payment_id


async def _book(tx: AccountingTransaction, debit: Row, sign: int, at: datetime) -> int:
    payment = Payment("received", sign * debit["amount"], "EUR", at, debit["end_to_end_id"])
    return await book_payment(tx, payment, Payer(driver_id=debit["driver_id"]), debit["invoice_id"])
