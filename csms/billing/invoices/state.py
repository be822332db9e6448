"""What is owed on an invoice of either direction, and its state. Both follow from its bills, credits and payments."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Literal, NamedTuple

from csms.accounts.ledger import Payer
from csms.billing.model import Direction
from csms.billing.payments.entries import book_payment, write_off_undone
from csms.billing.transaction import AccountingTransaction
from csms.common.money import as_price
from csms.db.pool import Db, Row

InvoiceState = Literal["open", "accepted", "disputed", "rejected", "paid", "credited", "written-off"]


class InvoiceSums(NamedTuple):
    """What has been billed, credited, paid and written off on one invoice."""

    billed: Decimal  # of a received invoice, only the bills that we have accepted
    credited: Decimal  # by credit notes; not positive
    paid: Decimal
    refunded: Decimal  # not positive
    written_off: Decimal
    disputed: bool
    rejected: bool

    @property
    def owed(self) -> Decimal:
        """What is still to pay. Negative: a refund is due."""
        return self.billed + self.credited - self.paid - self.refunded - self.written_off


async def stored_invoice(db: Db, peer_id: int, direction: Direction, invoiceid: str) -> Row | None:
    """Return the invoice to or from a peer that has this number, or None."""
    query = "select * from invoices where (peer_id, direction, invoiceid) = ($1, $2, $3)"
    return await db.fetchrow(query, peer_id, direction, invoiceid)


async def invoice_sums(db: Db, invoice_id: int) -> InvoiceSums:
    """Add up an invoice's bills, credits and payments."""
    (row,) = await db.fetch(
        """select (select coalesce(sum(gross), 0) from invoice_bills join bills b on b.id = bill_id
                   where invoice_id = $1) as billed,
                  (select coalesce(sum(c.gross), 0) from invoice_bills own join bills c on c.credits_id = own.bill_id
                   join invoice_bills its on its.bill_id = c.id join invoices note on note.id = its.invoice_id
                   where own.invoice_id = $1 and note.credit_note) as credited,
                  coalesce(sum(amount) filter (where not write_off and amount > 0), 0) as paid,
                  coalesce(sum(amount) filter (where not write_off and amount < 0), 0) as refunded,
                  coalesce(sum(amount) filter (where write_off), 0) as written_off,
                  exists (select from disputed_bills where invoice_id = $1 and not rejected) as disputed,
                  exists (select from disputed_bills where invoice_id = $1 and rejected) as rejected
           from payments where invoice_id = $1""",
        invoice_id,
    )
    return InvoiceSums(**row)


async def put_on_invoice(tx: AccountingTransaction, invoice_id: int, bill_ids: Sequence[int]) -> None:
    """Record that booked bills are on an invoice."""
    await tx.db.execute(
        """insert into invoice_bills (bill_id, invoice_id, added_at)
           select unnest($1::bigint[]), $2, $3 on conflict do nothing""",
        bill_ids,
        invoice_id,
        tx.now,
    )


async def update_state(tx: AccountingTransaction, invoice_id: int) -> None:
    """Store what is now owed on an invoice, and its state. Call it after any change that concerns the invoice.

    A write-off is undone as far as the invoice has been paid or credited since.
    """
    (invoice,) = await tx.db.fetch(
        "select direction, peer_id, currency, credit_note, answered from invoices where id = $1", invoice_id
    )
    sums = await invoice_sums(tx.db, invoice_id)
    if (recovered := min(-sums.owed, sums.written_off)) > 0:
        reversal = write_off_undone(recovered, invoice["currency"], tx.now)
        await book_payment(tx, reversal, Payer(peer_id=invoice["peer_id"]), invoice_id)
        sums = sums._replace(written_off=sums.written_off - recovered)
    await tx.db.execute(
        """update invoices set state = $2, owed = $3, reason = case when $2 = 'disputed' then reason end,
                               resend_at = case when $2 = 'disputed' then resend_at end where id = $1""",
        invoice_id,
        _state(invoice, sums),
        as_price(Decimal(0) if invoice["credit_note"] else sums.owed, invoice["currency"]),
    )


def _state(invoice: Row, sums: InvoiceSums) -> InvoiceState:
    settled = not invoice["credit_note"] and sums.owed <= 0
    # What we dispute is not booked. What a peer disputes is, so its payment ends the dispute.
    if sums.disputed and not (settled and invoice["direction"] == "sent"):
        return "disputed"
    if sums.rejected and not (sums.billed or sums.owed):
        return "rejected"
    if settled and sums.written_off:
        return "written-off"
    if settled:
        return "paid" if not sums.owed and (sums.paid + sums.refunded or not sums.credited) else "credited"
    if not invoice["answered"]:
        return "open"
    return "credited" if invoice["credit_note"] else "accepted"
