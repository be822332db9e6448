"""Entering a payment, a refund or a write-off. No money moves here."""

import uuid
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated, NamedTuple

from pydantic import Field

from csms.accounts import ledger
from csms.accounts.ledger import LedgerAccount, LedgerReference, LedgerTransfer
from csms.billing.bills import Direction
from csms.billing.transaction import AccountingTransaction
from csms.common.errors import Conflict, Invalid
from csms.common.money import rounded
from csms.operations.fields import DecimalComma

TypedAmount = Annotated[Decimal, Field(gt=-(10**12), lt=10**12, decimal_places=8), DecimalComma]


class Payment(NamedTuple):
    direction: Direction
    amount: Decimal
    currency: str
    paid_at: datetime
    reference: str
    paymentid: str | None = None  # a peer's
    write_off: bool = False


def valid_amount(amount: Decimal, currency: str) -> Decimal:
    if not amount or rounded(amount, currency) != amount:
        raise Invalid(f"has more decimals than {currency}" if amount else "must not be 0", field="amount")
    return rounded(amount, currency)


async def require_new_reference(
    tx: AccountingTransaction,
    reference: str,
    amount: Decimal,
    *,
    day: date | None = None,
    driver_id: int | None = None,
    invoice_id: int | None = None,
) -> None:
    """Refuse a payment that is in the books already. With a `day`, a standing order's other payments do not count."""
    latest = await tx.db.fetchrow(
        """select amount, currency, (paid_at at time zone $5)::date as day from payments
           where (driver_id = $2 or invoice_id = $3) and lower(reference) = lower($1) and reference <> ''
             and ($4::date is null or (paid_at at time zone $5)::date = $4) order by id desc limit 1""",
        reference,
        driver_id,
        invoice_id,
        day,
        tx.zone.key,
    )
    if latest and (latest["amount"] > 0) == (amount > 0):  # otherwise one of the two undoes the other
        known = f"{latest['amount']} {latest['currency']} of {latest['day']}"
        raise Conflict(f"is booked already, with {known}; for another payment give --anyway", field="reference")


async def book_payment(
    tx: AccountingTransaction,
    payment: Payment,
    *,
    peer_id: int | None = None,
    driver_id: int | None = None,
    invoice_id: int | None = None,
) -> int:
    month = tx.month(payment.paid_at)
    payment_id: int = await tx.db.fetchval(
        """insert into payments (direction, amount, currency, paid_at, reference, paymentid, write_off,
                                 peer_id, driver_id, invoice_id, month)
           values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) returning id""",
        *payment._replace(paymentid=payment.paymentid or str(uuid.uuid4())),
        peer_id,
        driver_id,
        invoice_id,
        month,
    )
    if payment.direction == "sent":
        sides = LedgerAccount.PEER_PAYABLE, LedgerAccount.BANK
    else:
        debtor = LedgerAccount.PEER_RECEIVABLE if peer_id else LedgerAccount.DRIVER_RECEIVABLE
        sides = LedgerAccount.WRITTEN_OFF if payment.write_off else LedgerAccount.BANK, debtor
    cause = LedgerReference(month, payment.currency, peer_id, driver_id, payment_id=payment_id)
    await ledger.post(tx.db, [LedgerTransfer(*sides, payment.amount, cause)], tx.now)
    return payment_id
