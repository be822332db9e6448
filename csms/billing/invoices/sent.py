"""The invoices and credit notes that we send, as the host."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta

from csms.billing.invoices.state import put_on_invoice, update_state
from csms.billing.parties import party
from csms.billing.transaction import AccountingTransaction
from csms.events.log import Kind

_MAX_BILLS = 2000  # home fetches them all while we wait for its answer


async def queue_for_invoicing(tx: AccountingTransaction, bill_ids: Sequence[int]) -> None:
    if not bill_ids:
        return
    await tx.db.execute("insert into bills_to_invoice select id, peer_id from bills where id = any($1)", bill_ids)
    at_once = await tx.db.fetch(
        """select b.id from bills b join peers p on p.id = b.peer_id
           where b.id = any($1) and p.invoicing = 'at-once' order by b.id""",
        bill_ids,
    )
    for (bill_id,) in at_once:
        await _issue(tx, [bill_id])


async def issue_due(tx: AccountingTransaction, peer_id: int | None = None) -> list[int]:
    """For each day or month that is over. For one peer, all that waits."""
    today = tx.now.astimezone(tx.zone).date()
    groups = await tx.db.fetch(
        """select array_agg(b.id order by b.id) from bills_to_invoice w
           join bills b on b.id = w.bill_id join peers p on p.id = w.peer_id
           where case when $1::bigint is not null then p.id = $1 when p.invoicing = 'daily' then b.issued_at < $2
                      when p.invoicing = 'monthly' then b.issued_at < $3 or b.month < $4 else true end
           group by p.id, b.currency, b.document ? 'reverse_charge' order by min(b.id)""",
        peer_id,
        datetime.combine(today, time(), tx.zone),
        datetime.combine(today.replace(day=1), time(), tx.zone),
        tx.first_open,
    )
    parts = [ids[first : first + _MAX_BILLS] for (ids,) in groups for first in range(0, len(ids), _MAX_BILLS)]
    return [await _issue(tx, bill_ids) for bill_ids in parts]


async def issue_credit_notes(tx: AccountingTransaction, credit_ids: Sequence[int]) -> None:
    """One for each invoice that they correct. A bill that is credited before it is invoiced goes on none."""
    if not credit_ids:
        return
    db = tx.db
    await db.execute(
        "delete from bills_to_invoice where bill_id in (select credits_id from bills where id = any($1))", credit_ids
    )
    corrected = await db.fetch(
        """select i.invoice_id, array_agg(b.id order by b.id), array_agg(b.document->>'credits')
           from bills b join invoice_bills i on i.bill_id = b.credits_id where b.id = any($1) group by 1 order by 1""",
        credit_ids,
    )
    for invoice_id, bill_ids, credited in corrected:
        await _issue(tx, bill_ids, credit_note=True)
        await db.execute("delete from disputed_bills where invoice_id = $1 and billid = any($2)", invoice_id, credited)
        await update_state(tx, invoice_id)


async def resend(tx: AccountingTransaction, invoice_id: int) -> None:
    await tx.db.execute("update invoices set resend_at = null where id = $1", invoice_id)
    await tx.emit(Kind.INVOICE_RESENT, invoice_id=invoice_id)


async def _issue(tx: AccountingTransaction, bill_ids: Sequence[int], *, credit_note: bool = False) -> int:
    db = tx.db
    (us,) = await db.fetch("update installation set last_invoice_number = last_invoice_number + 1 returning *")
    (peer,) = await db.fetch("select p.* from peers p join bills b on b.peer_id = p.id where b.id = $1", bill_ids[0])
    invoice_id: int = await db.fetchval(
        """insert into invoices (direction, peer_id, invoiceid, billids, amount, currency, issued_at, due_on, parties,
                                 credit_note)
           select 'sent', $2, $3, array_agg(billid order by id), sum(gross), min(currency), $4, $5, $6, $7
           from bills where id = any($1) returning id""",
        bill_ids,
        peer["id"],
        f"{us['provider_id']}-{us['last_invoice_number']:06}",
        tx.now,
        None if credit_note else tx.now.astimezone(tx.zone).date() + timedelta(days=peer["payment_days"]),
        {"seller": party(us) | {"payment_details": us["payment_details"]}, "buyer": party(peer)},
        credit_note,
    )
    await db.execute("delete from bills_to_invoice where bill_id = any($1)", bill_ids)
    await put_on_invoice(tx, invoice_id, bill_ids)
    await update_state(tx, invoice_id)
    await tx.emit(Kind.INVOICE_ISSUED, invoice_id=invoice_id)
    return invoice_id
