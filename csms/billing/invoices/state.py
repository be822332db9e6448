"""What is owed on an invoice of either direction, and its state. Both follow from its bills, credits and payments."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Literal, NamedTuple

from csms.billing.payments.entries import Payment, book_payment
from csms.billing.transaction import AccountingTransaction
from csms.common.money import written
from csms.db.pool import Db, Row

InvoiceState = Literal["open", "accepted", "disputed", "paid", "credited", "written-off"]


class InvoiceSums(NamedTuple):
    billed: Decimal  # of a received invoice, only the bills that we have accepted
    credited: Decimal  # by credit notes; not positive
    paid: Decimal
    refunded: Decimal  # not positive
    written_off: Decimal
    disputed: bool

    @property
    def owed(self) -> Decimal:
        return self.billed + self.credited - self.paid - self.refunded - self.written_off


async def invoice_sums(db: Db, invoice_id: int) -> InvoiceSums:
    (row,) = await db.fetch(
        """select (select coalesce(sum(gross), 0) from invoice_bills join bills b on b.id = bill_id
                   where invoice_id = $1),
                  (select coalesce(sum(c.gross), 0) from invoice_bills own join bills c on c.credits_id = own.bill_id
                   join invoice_bills its on its.bill_id = c.id join invoices note on note.id = its.invoice_id
                   where own.invoice_id = $1 and note.credit_note),
                  coalesce(sum(amount) filter (where not write_off and amount > 0), 0),
                  coalesce(sum(amount) filter (where not write_off and amount < 0), 0),
                  coalesce(sum(amount) filter (where write_off), 0),
                  exists (select from disputed_bills where invoice_id = $1)
           from payments where invoice_id = $1""",
        invoice_id,
    )
    return InvoiceSums(*row)


async def put_on_invoice(tx: AccountingTransaction, invoice_id: int, bill_ids: Sequence[int]) -> None:
    await tx.db.execute(
        "insert into invoice_bills select unnest($1::bigint[]), $2 on conflict do nothing", bill_ids, invoice_id
    )


async def update_state(tx: AccountingTransaction, invoice_id: int) -> None:
    """Call it after whatever concerns the invoice."""
    (invoice,) = await tx.db.fetch(
        "select direction, peer_id, currency, credit_note, answered from invoices where id = $1", invoice_id
    )
    found = await invoice_sums(tx.db, invoice_id)
    if (recovered := min(-found.owed, found.written_off)) > 0:
        undoing = Payment("received", -recovered, invoice["currency"], tx.now, "write-off undone", write_off=True)
        await book_payment(tx, undoing, peer_id=invoice["peer_id"], invoice_id=invoice_id)
        found = found._replace(written_off=found.written_off - recovered)
    await tx.db.execute(
        """update invoices set state = $2, owed = $3, reason = case when $2 = 'disputed' then reason end,
                               resend_at = case when $2 = 'disputed' then resend_at end where id = $1""",
        invoice_id,
        _state(invoice, found),
        written(Decimal(0) if invoice["credit_note"] else found.owed, invoice["currency"]),
    )


def _state(invoice: Row, found: InvoiceSums) -> InvoiceState:
    settled = not invoice["credit_note"] and found.owed <= 0
    # What we dispute is not in our books. What a peer disputes is, so its payment ends the dispute.
    if found.disputed and not (settled and invoice["direction"] == "sent"):
        return "disputed"
    if settled and found.written_off:
        return "written-off"
    if settled:
        return "paid" if not found.owed and (found.paid + found.refunded or not found.credited) else "credited"
    if not invoice["answered"]:
        return "open"
    return "credited" if invoice["credit_note"] else "accepted"
