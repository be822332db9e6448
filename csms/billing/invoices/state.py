"""What is owed on an invoice of either direction, and its state. Both follow from its bills, credits and payments."""

from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal
from typing import Literal, NamedTuple

from csms.billing.bills import CREDITED_SQL
from csms.billing.payments.entries import Payment, book_payment
from csms.billing.transaction import AccountingTransaction
from csms.common import logs
from csms.common.money import written
from csms.db.pool import Db, Row
from csms.events.log import Kind
from ispcp import Verdict

State = Literal["open", "accepted", "disputed", "paid", "credited", "written-off"]

_RESEND_AFTER = timedelta(days=1)  # a person at the peer's may have accepted it by then


class Sums(NamedTuple):
    billed: Decimal  # of a received invoice, only the bills that we have accepted
    credited: Decimal  # by credit notes; not positive
    paid: Decimal
    refunded: Decimal  # not positive
    written_off: Decimal
    disputed: bool

    @property
    def owed(self) -> Decimal:
        return self.billed + self.credited - self.paid - self.refunded - self.written_off


async def sums(db: Db, invoice_id: int) -> Sums:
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
    return Sums(*row)


async def put_on_invoice(books: AccountingTransaction, invoice_id: int, bill_ids: Sequence[int]) -> None:
    await books.db.execute(
        "insert into invoice_bills select unnest($1::bigint[]), $2 on conflict do nothing", bill_ids, invoice_id
    )


async def restate(books: AccountingTransaction, invoice_id: int) -> None:
    """Call it after whatever concerns the invoice."""
    (invoice,) = await books.db.fetch(
        "select direction, peer_id, currency, credit_note, answered from invoices where id = $1", invoice_id
    )
    found = await sums(books.db, invoice_id)
    if (recovered := min(-found.owed, found.written_off)) > 0:
        undoing = Payment("received", -recovered, invoice["currency"], books.now, "write-off undone", write_off=True)
        await book_payment(books, undoing, peer_id=invoice["peer_id"], invoice_id=invoice_id)
        found = found._replace(written_off=found.written_off - recovered)
    await books.db.execute(
        """update invoices set state = $2, owed = $3, reason = case when $2 = 'disputed' then reason end,
                               resend_at = case when $2 = 'disputed' then resend_at end where id = $1""",
        invoice_id,
        _state(invoice, found),
        written(Decimal(0) if invoice["credit_note"] else found.owed, invoice["currency"]),
    )


def _state(invoice: Row, found: Sums) -> State:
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


async def record_verdict(books: AccountingTransaction, invoice_id: int, verdict: Verdict) -> None:
    """On one that we sent. Only its own bills can be disputed, and naming none of them disputes them all."""
    await books.db.execute("delete from disputed_bills where invoice_id = $1", invoice_id)
    if verdict.status == "disputed":
        await books.db.execute(
            f"""insert into disputed_bills (invoice_id, billid, reason)
                select $1, b.billid, $3 from invoice_bills join bills b on b.id = bill_id
                where invoice_id = $1 and not {CREDITED_SQL}
                  and (b.billid = any($2) or not (select billids && $2 from invoices where id = $1))""",
            invoice_id,
            verdict.billids or [],
            verdict.reason,
        )
        await books.db.execute(
            "update invoices set resend_at = $2 where id = $1", invoice_id, books.now + _RESEND_AFTER
        )
    await conclude(books, invoice_id, verdict)


async def conclude(books: AccountingTransaction, invoice_id: int, verdict: Verdict) -> None:
    await books.db.execute("update invoices set answered = true, reason = $2 where id = $1", invoice_id, verdict.reason)
    await restate(books, invoice_id)
    if verdict.status == "accepted":
        logs.info("invoice accepted", invoice=invoice_id)
        await books.tell(Kind.INVOICE_ACCEPTED, invoice_id=invoice_id)
    else:
        logs.warning("invoice disputed", invoice=invoice_id, reason=verdict.reason)
        await books.tell(Kind.INVOICE_DISPUTED, invoice_id=invoice_id, **verdict.wire())
