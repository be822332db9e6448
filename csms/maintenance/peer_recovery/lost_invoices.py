"""An invoice that we sent after the backup was taken goes back into the books, under its own number."""

from csms.billing.admin.review import record_review
from csms.billing.bills import BillEntry, book
from csms.billing.invoices.decisions import record_peer_decision
from csms.billing.invoices.state import put_on_invoice, update_state
from csms.billing.parties import party
from csms.billing.transaction import AccountingTransaction
from csms.common.errors import Conflict
from csms.maintenance.peer_recovery.export import SharedInvoice
from ispcp import Bill, Verdict


async def enter_lost_invoice(tx: AccountingTransaction, peer_id: int, shared: SharedInvoice) -> None:
    db, request, bills = tx.db, shared.request, {bill.billid: bill for bill in shared.bills}
    own = [bills[billid] for billid in dict.fromkeys(request.billids) if billid in bills]
    if len(own) < len(request.billids) or sum(bill.amount for bill in own) != request.amount:
        raise Conflict(f"the bills of the invoice {request.invoiceid} do not add up to it, so nothing was entered")
    keys = [await _booked(tx, peer_id, bill) for bill in own]
    if await db.fetchval("select true from invoice_bills where bill_id = any($1)", keys):
        raise Conflict(f"a bill of the invoice {request.invoiceid} is on another of ours, so nothing was entered")
    (us,), (peer,) = await db.fetch("table installation"), await db.fetch("select * from peers where id = $1", peer_id)
    invoice_id = await db.fetchval(
        """insert into invoices (direction, peer_id, invoiceid, billids, amount, currency, issued_at, due_on, parties,
                                 credit_note)
           values ('sent', $1, $2, $3, $4, $5, $6, $7, $8, $9) returning id""",
        peer_id,
        request.invoiceid,
        request.billids,
        request.amount,
        request.currency,
        request.issued_at or tx.now,
        request.due_on,
        {"seller": party(us) | {"payment_details": us["payment_details"]}, "buyer": party(peer)},
        all(bill.credits for bill in own),
    )
    await put_on_invoice(tx, invoice_id, keys)
    reason = next(filter(None, shared.disputed.values()), None)
    disputed = Verdict(status="disputed", reason=reason, billids=[*shared.disputed])
    await record_peer_decision(tx, invoice_id, disputed if shared.disputed else Verdict(status="accepted"))
    for corrected_id, billid in await db.fetch(
        """select i.invoice_id, c.document->>'credits' from bills c join invoice_bills i on i.bill_id = c.credits_id
           where c.id = any($1)""",
        keys,
    ):
        await db.execute("delete from disputed_bills where invoice_id = $1 and billid = $2", corrected_id, billid)
        await update_state(tx, corrected_id)


async def _booked(tx: AccountingTransaction, peer_id: int, bill: Bill) -> int:
    if key := await _key(tx, peer_id, bill.billid):
        return key
    entry = BillEntry(bill, "sent", tx.month(bill.end), peer_id)
    if bill.credits:
        credited = await _key(tx, peer_id, bill.credits)
        if credited is None or await tx.db.fetchval("select true from bills where credits_id = $1", credited):
            raise Conflict(f"the credit {bill.billid} is for a bill that we lack or have credited; nothing was entered")
        session_id = await tx.db.fetchval(
            "update sessions set bill_id = null where bill_id = $1 returning id", credited
        )
        entry = entry._replace(credits_id=credited)
    else:
        session_id = await tx.db.fetchval(
            """select s.id from sessions s join chargers c on c.id = s.charger_id
               left join authorizations a on a.id = s.authorization_id
               where s.peer_id = $1 and lower(c.ocpp_id) = lower($2) and (a.authid = $3 or s.started_at = $4)""",
            peer_id,
            bill.cpid,
            bill.authid,
            bill.start,
        )
    (key,) = await book(tx, [entry._replace(session_id=session_id)])
    if session_id:  # what we have of it is out of date, and must not be billed a second time
        await record_review(tx, [session_id], "void", f"settled by {bill.billid}, recovered after a restore")
    return key


async def _key(tx: AccountingTransaction, peer_id: int, billid: str) -> int | None:
    key: int | None = await tx.db.fetchval(
        "select id from bills where peer_id = $1 and direction = 'sent' and billid = $2", peer_id, billid
    )
    return key
