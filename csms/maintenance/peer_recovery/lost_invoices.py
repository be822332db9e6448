"""Booking again an invoice that we sent after the backup was taken."""

from csms.accounts.ledger import Payer
from csms.billing.bills import BillEntry, bill_keys, book
from csms.billing.invoices.decisions import record_peer_decision
from csms.billing.invoices.sent import create_invoice
from csms.billing.model import ACCEPTED, Bill, InvoiceDecision
from csms.billing.session_billing import record_review
from csms.billing.transaction import AccountingTransaction
from csms.common.errors import Conflict
from csms.maintenance.peer_recovery.export import ExportedInvoice


async def enter_lost_invoice(tx: AccountingTransaction, peer_id: int, exported: ExportedInvoice) -> None:
    """Book an invoice of ours and its bills from the peer's copy, under its own number and with the peer's answer."""
    db, request, bills = tx.db, exported.request, {bill.billid: bill for bill in exported.bills}
    own = [bills[billid] for billid in dict.fromkeys(request.billids) if billid in bills]
    if len(own) < len(request.billids) or sum(bill.amount for bill in own) != request.amount:
        raise Conflict("recovered-bills-do-not-add-up", invoice=request.invoiceid)
    keys = [await _book_once(tx, peer_id, bill) for bill in own]
    if await db.fetchval("select true from invoice_bills where bill_id = any($1)", keys):
        raise Conflict("recovered-bill-on-another-invoice", invoice=request.invoiceid)
    invoice_id = await create_invoice(tx, peer_id, request, keys)
    reason = next(filter(None, exported.disputed.values()), None)
    disputed = InvoiceDecision(status="disputed", reason=reason, billids=[*exported.disputed])
    await record_peer_decision(tx, invoice_id, disputed if exported.disputed else ACCEPTED)


async def _book_once(tx: AccountingTransaction, peer_id: int, bill: Bill) -> int:
    """Book a bill of ours unless we still have it, and return its database id."""
    keys = await bill_keys(tx.db, peer_id, "sent", filter(None, (bill.billid, bill.credits)))
    if bill.billid in keys:
        return keys[bill.billid]
    entry = BillEntry(bill, "sent", tx.month(bill.end), Payer(peer_id=peer_id))
    if bill.credits:
        credited = keys.get(bill.credits)
        if credited is None or await tx.db.fetchval("select true from bills where credits_id = $1", credited):
            raise Conflict("recovered-credit-without-bill", billid=bill.billid)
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
