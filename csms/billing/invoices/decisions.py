"""Storing whether an invoice was accepted or disputed: by a peer, or by us."""

from datetime import timedelta

from csms.billing.bills import CREDITED_SQL
from csms.billing.invoices.state import update_state
from csms.billing.model import InvoiceDecision
from csms.billing.transaction import AccountingTransaction
from csms.common import logs
from csms.events.log import EventType

RESEND_AFTER = timedelta(days=1)  # a person at the peer's may have accepted it by then


async def record_peer_decision(tx: AccountingTransaction, invoice_id: int, decision: InvoiceDecision) -> None:
    """Store a peer's answer to an invoice of ours.

    Only the invoice's own bills can be disputed, and naming none of them disputes them all.
    """
    await tx.db.execute("delete from disputed_bills where invoice_id = $1", invoice_id)
    if decision.status == "disputed":
        await tx.db.execute(
            f"""insert into disputed_bills (invoice_id, billid, reason, peer_cause)
                select $1, b.billid, $3, $4::jsonb ->> b.billid from invoice_bills join bills b on b.id = bill_id
                where invoice_id = $1 and not {CREDITED_SQL}
                  and (b.billid = any($2) or not (select billids && $2 from invoices where id = $1))""",
            invoice_id,
            decision.billids or [],
            decision.reason,
            decision.causes,
        )
        await tx.db.execute("update invoices set resend_at = $2 where id = $1", invoice_id, tx.now + RESEND_AFTER)
    await record_decision(tx, invoice_id, decision)


async def record_decision(tx: AccountingTransaction, invoice_id: int, decision: InvoiceDecision) -> None:
    """Mark an invoice of either direction as answered, update its state, and announce the answer."""
    reason = decision.reason and str(decision.reason)  # as the two providers exchanged it
    await tx.db.execute("update invoices set answered = true, reason = $2 where id = $1", invoice_id, reason)
    await update_state(tx, invoice_id)
    if decision.status == "accepted":
        logs.info("invoice accepted", invoice=invoice_id)
        await tx.emit(EventType.INVOICE_ACCEPTED, invoice_id=invoice_id)
    else:
        logs.warning("invoice disputed", invoice=invoice_id, reason=reason)
        details = {name: value for name, value in decision.as_json().items() if name != "causes"}
        await tx.emit(EventType.INVOICE_DISPUTED, invoice_id=invoice_id, **details)
