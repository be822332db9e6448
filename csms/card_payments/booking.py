"""Entering in the accounts what the payment provider has done. Doing it again changes nothing."""

from decimal import Decimal

from csms.accounts.ledger import Payer
from csms.billing.driver_invoices.issuing import DraftInvoice, issue_invoices
from csms.billing.payments.entries import Payment, book_payment
from csms.billing.transaction import AccountingTransaction
from csms.billing.views import bill_amounts
from csms.card_payments.providers.provider import PaymentStatus
from csms.card_payments.visits.charging import OWN_BILL_SQL, VISIT_SQL
from csms.db.pool import Row

# What is booked for the payment `p`. A refund that has failed is booked back under the same reference.
BOOKED_SQL = """lateral (
    select coalesce(sum(amount) filter (where not write_off and reference = p.reference), 0) as taken,
           -coalesce(sum(amount) filter (where not write_off and reference <> p.reference), 0) as refunded,
           coalesce(sum(amount) filter (where write_off), 0) as written_off
    from payments where card_payment_id = p.id and currency = p.currency) booked"""
# The ids of the bills of the visit $1, and of its receipts and credit notes.
_BILLS = f"select b.id from {VISIT_SQL} join bills b on {OWN_BILL_SQL} where v.id = $1"
DOCUMENTS_SQL = f"select invoice_id from invoice_bills where bill_id in ({_BILLS})"


async def book_money(tx: AccountingTransaction, payment: Row, status: PaymentStatus) -> bool:
    """Book what has been taken and refunded, also by a person at the provider's. Return whether anything was new."""
    (booked,) = await tx.db.fetch(f"select booked.* from card_payments p, {BOOKED_SQL} where p.id = $1", payment["id"])
    taken, refunded = status.taken - booked["taken"], status.refunded - booked["refunded"]
    await _book(tx, payment, taken, payment["currency"], payment["reference"])
    await _book(tx, payment, -refunded, payment["currency"], f"{payment['reference']}-R")
    return bool(taken or refunded)


async def close_visit(tx: AccountingTransaction, payment: Row) -> list[int] | None:
    """Issue a document for each new bill of a visit, and write off what its card has not paid.

    So each visit comes to nothing by itself. Return the documents' ids, or None if a correction needs a refund first.
    """
    unpaid = await tx.db.fetch(
        f"""select currency, sum(billed - paid) as unpaid, sum(written_off) as written_off
            from (select currency, gross as billed, 0 as paid, 0 as written_off from bills where id in ({_BILLS})
                  union all select currency, 0, amount * (not write_off)::int, amount * write_off::int
                  from payments where card_payment_id = $1) entries group by currency""",
        payment["id"],
    )
    if any(row["unpaid"] < 0 for row in unpaid):
        return None
    new = f"b.id in ({_BILLS}) and b.gross <> 0 and not exists (select from invoice_bills where bill_id = b.id)"
    bills = sorted(await bill_amounts(tx.db, new, payment["id"]), key=lambda bill: bill["id"])
    drafts = [DraftInvoice(payment["driver_id"], bill["currency"], [bill]) for bill in bills]
    issued = await issue_invoices(tx, payment["owner_id"], tx.month(tx.now), drafts) if drafts else []
    for currency, amount, written_off in unpaid:
        await _book(tx, payment, amount - written_off, currency, payment["reference"], write_off=True)
    settle = """update invoices set state = case when credit_note then 'credited' else 'paid' end,
                                    language = coalesce($2, language) where id = any($1)"""
    await tx.db.execute(settle, issued, payment["language"])
    return issued


async def _book(
    tx: AccountingTransaction, payment: Row, amount: Decimal, currency: str, reference: str, *, write_off: bool = False
) -> None:
    if amount:
        entry = Payment("received", amount, currency, tx.now, reference, None, write_off, card_payment_id=payment["id"])
        await book_payment(tx, entry, Payer(driver_id=payment["driver_id"]))
