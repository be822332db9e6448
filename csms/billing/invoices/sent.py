"""Issuing our invoices and credit notes to peers, for their drivers' charging here."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta

from csms.accounts import ledger
from csms.accounts.inserts import insert_rows
from csms.accounts.ledger import LedgerAccount, LedgerReference, LedgerTransfer, Payer
from csms.billing.invoices.references import payment_reference
from csms.billing.invoices.state import put_on_invoice, update_state
from csms.billing.invoices.vat import invoice_totals, rated_amounts
from csms.billing.model import PeerInvoice
from csms.billing.parties import party, seller_party
from csms.billing.pdfs.queue import queue_documents
from csms.billing.transaction import AccountingTransaction
from csms.billing.views import bill_amounts
from csms.events.log import EventType
from csms.tariffs.seller import PROVIDER, next_invoice_numbers, seller_of

_MAX_BILLS = 2000  # on one invoice: the peer fetches them all while we wait for its answer


async def queue_for_invoicing(tx: AccountingTransaction, bill_ids: Sequence[int]) -> None:
    """Have bills to peers wait for their invoice, which is issued now if the peer is invoiced at once."""
    if not bill_ids:
        return
    queue = "insert into bills_to_invoice (bill_id, peer_id) select id, peer_id from bills where id = any($1)"
    await tx.db.execute(queue, bill_ids)
    at_once = await tx.db.fetch(
        """select b.id from bills b join peers p on p.id = b.peer_id
           where b.id = any($1) and p.invoicing = 'at-once' order by b.id""",
        bill_ids,
    )
    for (bill_id,) in at_once:
        await _issue(tx, [bill_id])


async def issue_due(tx: AccountingTransaction, peer_id: int | None = None) -> list[int]:
    """Issue the invoices for each day or month that is over, or all that wait for one peer. Return their ids."""
    today = tx.now.astimezone(tx.zone).date()
    groups = await tx.db.fetch(
        """select array_agg(b.id order by b.id) from bills_to_invoice w
           join bills b on b.id = w.bill_id join peers p on p.id = w.peer_id
           where case when $1::bigint is not null then p.id = $1 when p.invoicing = 'daily' then b.issued_at < $2
                      when p.invoicing = 'monthly' then b.issued_at < $3 or b.month < first_open_month(b.owner_id)
                      else true end
           group by p.id, b.currency, b.document ? 'reverse_charge' order by min(b.id)""",
        peer_id,
        datetime.combine(today, time(), tx.zone),
        datetime.combine(today.replace(day=1), time(), tx.zone),
    )
    parts = [ids[first : first + _MAX_BILLS] for (ids,) in groups for first in range(0, len(ids), _MAX_BILLS)]
    return [await _issue(tx, bill_ids) for bill_ids in parts]


async def issue_credit_notes(tx: AccountingTransaction, credit_ids: Sequence[int]) -> None:
    """Issue one credit note for each invoice that these credits correct.

    A bill that is credited before it is invoiced goes on none.
    """
    if not credit_ids:
        return
    unqueue = "delete from bills_to_invoice where bill_id in (select credits_id from bills where id = any($1))"
    await tx.db.execute(unqueue, credit_ids)
    for (bill_ids,) in await tx.db.fetch(
        """select array_agg(b.id order by b.id) from bills b join invoice_bills i on i.bill_id = b.credits_id
           where b.id = any($1) group by i.invoice_id order by i.invoice_id""",
        credit_ids,
    ):
        await _issue(tx, bill_ids, credit_note=True)


async def resend(tx: AccountingTransaction, invoice_id: int) -> None:
    """Have a disputed invoice sent again, so that the peer judges it afresh."""
    await tx.db.execute("update invoices set resend_at = null where id = $1", invoice_id)
    await tx.emit(EventType.INVOICE_RESENT, invoice_id=invoice_id)


async def create_invoice(
    tx: AccountingTransaction, peer_id: int, invoice: PeerInvoice, bill_ids: Sequence[int], reference: str | None = None
) -> int:
    """Store an invoice of ours, with both parties as they are now, and return its id. This does not send it.

    It is a credit note if all its bills are credits. Each credit ends the dispute about the bill that it cancels.
    A peer disputes an amount that is not the sum of the bills. So the amount stays that sum, and we bear the rounding.
    """
    (peer,) = await tx.db.fetch("select * from peers where id = $1", peer_id)
    parties = {"seller": seller_party(await seller_of(tx.db, PROVIDER)), "buyer": party(peer), "timezone": tx.zone.key}
    bills, month = await bill_amounts(tx.db, "b.id = any($1)", bill_ids), tx.month(tx.now)
    totals = invoice_totals((amount for bill in bills for amount in rated_amounts(bill)), invoice.currency)
    row = dict(invoice, issued_at=invoice.issued_at or tx.now, direction="sent", peer_id=peer_id, month=month)
    row |= {"payment_reference": reference, "totals": [total.model_dump(mode="json") for total in totals]}
    credit_note = await tx.db.fetchval("select every(credits_id is not null) from bills where id = any($1)", bill_ids)
    (invoice_id,) = await insert_rows(tx.db, "invoices", [row | {"parties": parties, "credit_note": credit_note}])
    await put_on_invoice(tx, invoice_id, bill_ids)
    if peer["invoicing"] != "at-once":  # a PDF for each charging session is made only if somebody asks for it
        await queue_documents(tx.db, [invoice_id])
    more_vat = sum(total.gross for total in totals) - invoice.amount
    about = LedgerReference(month, invoice.currency, Payer(peer_id=peer_id), invoice_id=invoice_id)
    await ledger.post(
        tx.db, [LedgerTransfer(LedgerAccount.ROUNDING, LedgerAccount.VAT_CHARGED, more_vat, about)], tx.now
    )
    await update_state(tx, invoice_id)
    for corrected_id, credited in await tx.db.fetch(
        """select i.invoice_id, array_agg(c.document->>'credits') from bills c
           join invoice_bills i on i.bill_id = c.credits_id where c.id = any($1) group by 1 order by 1""",
        bill_ids,
    ):
        end_disputes = "delete from disputed_bills where invoice_id = $1 and billid = any($2)"
        await tx.db.execute(end_disputes, corrected_id, credited)
        await update_state(tx, corrected_id)
    return invoice_id


async def _issue(tx: AccountingTransaction, bill_ids: Sequence[int], *, credit_note: bool = False) -> int:
    """Number, store and announce an invoice for bills that have one peer and one currency."""
    (sums,) = await tx.db.fetch(
        """select array_agg(b.billid order by b.id) as billids, sum(b.gross) as amount, min(b.currency) as currency,
                   p.id as peer_id, p.payment_days
            from bills b join peers p on p.id = b.peer_id where b.id = any($1) group by p.id""",
        bill_ids,
    )
    (number,) = await next_invoice_numbers(tx.db, PROVIDER, 1)
    due_on = None if credit_note else tx.now.astimezone(tx.zone).date() + timedelta(days=sums["payment_days"])
    invoice = PeerInvoice(**sums, invoiceid=number.text, due_on=due_on)
    await tx.db.execute("delete from bills_to_invoice where bill_id = any($1)", bill_ids)
    invoice_id = await create_invoice(
        tx, sums["peer_id"], invoice, bill_ids, payment_reference(PROVIDER, number.serial)
    )
    await tx.emit(EventType.INVOICE_ISSUED, invoice_id=invoice_id)
    return invoice_id
