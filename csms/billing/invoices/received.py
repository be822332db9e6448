"""Receiving a peer's invoice. It is compared with the bills that it names, and `peer_bills` checks and books those.

Of an invoice in dispute, the bills that we have no objection to are booked and can be paid.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Mapping

from csms.accounts.inserts import insert_rows
from csms.billing.bills import bill_keys
from csms.billing.invoices.decisions import record_decision
from csms.billing.invoices.state import put_on_invoice, stored_invoice, update_state
from csms.billing.model import ACCEPTED, BillsById, InvoiceDecision, PeerInvoice
from csms.billing.peer_bills.check import BookedBill, cause_of
from csms.billing.peer_bills.receiving import booked_bills, receive_bills
from csms.billing.transaction import AccountingTransaction
from csms.common.messages import Message
from csms.db.pool import Db

_MAX_CAUSES = 1000  # so that the answer to the longest invoice is still small enough to send


async def earlier_decision(db: Db, peer_id: int, invoice: PeerInvoice) -> InvoiceDecision | None:
    """Return our answer to an invoice id that we have seen. None: it is new, or in dispute and so judged afresh."""
    if (known := await stored_invoice(db, peer_id, "received", invoice.invoiceid)) is None:
        return None
    content = sorted(invoice.billids), invoice.amount, invoice.currency
    if (sorted(known["billids"]), known["amount"], known["currency"]) != content:
        reused = Message("invoiceid-reused")
        causes = _causes(dict.fromkeys(invoice.billids, reused))
        return InvoiceDecision(status="disputed", reason=reused, billids=invoice.billids, causes=causes)
    return None if known["state"] == "disputed" else ACCEPTED


async def receive_invoice(
    tx: AccountingTransaction,
    peer_id: int,
    invoice: PeerInvoice,
    fetched: BillsById,
    reviewed: Collection[str] = (),
    upheld: Mapping[str, Message] | None = None,
) -> InvoiceDecision:
    """Store a peer's invoice, book the bills on it that pass the checks, and return our answer.

    `fetched` has its bills, and those that their credits name. A person has accepted the `reviewed`, and
    left the `upheld` objections as they are.
    """
    if decision := await earlier_decision(tx.db, peer_id, invoice):
        return decision
    booked = await booked_bills(tx.db, peer_id, invoice.billids)
    bills = {**fetched, **{billid: each.bill for billid, each in booked.items()}}
    is_credit_note = all(billid in bills and bills[billid].credits for billid in invoice.billids)
    invoice_id = await _store(tx, peer_id, invoice, is_credit_note)

    objections = {**(upheld or {}), **check_invoice(invoice, invoice_id, bills, booked)}
    new = [bills[billid] for billid in invoice.billids if billid not in objections and billid not in booked]
    objections |= await receive_bills(tx, peer_id, new, bills, reviewed)

    await _keep_disputed(tx.db, invoice_id, objections, bills)
    accepted = await bill_keys(tx.db, peer_id, "received", set(invoice.billids) - objections.keys())
    await put_on_invoice(tx, invoice_id, sorted(accepted.values()))
    if credited := [bill.credits for bill in new if bill.credits and bill.billid in accepted]:
        await _end_disputes(tx, peer_id, credited)
    await record_decision(tx, invoice_id, decision := decision_on(objections))
    return decision


def check_invoice(
    invoice: PeerInvoice, invoice_id: int, bills: BillsById, booked: Mapping[str, BookedBill]
) -> dict[str, Message]:
    """Return where an invoice and its bills disagree, by `billid`. A wrong total counts against every new bill."""
    objections = {}
    for billid, times in Counter(invoice.billids).items():
        if billid not in bills:
            objections[billid] = Message("bill-not-returned")
        elif times > 1:
            objections[billid] = Message("bill-named-twice")
        elif billid in booked and booked[billid].invoice_id not in (None, invoice_id):
            objections[billid] = Message("bill-on-another-invoice")
        elif bills[billid].currency != invoice.currency:
            objections[billid] = Message("bill-in-other-currency", currency=bills[billid].currency)
    counted = [billid for billid in invoice.billids if billid not in objections]
    total = sum(bills[billid].amount for billid in counted)
    # Where some bills could not be counted, the others may come to less.
    if total > invoice.amount or (total < invoice.amount and not objections):
        wrong_total = Message("invoice-total-differs", total=total, amount=invoice.amount)
        objections |= {billid: wrong_total for billid in counted if billid not in booked}
    return objections


def decision_on(objections: Mapping[str, Message]) -> InvoiceDecision:
    """Return the answer to an invoice. A dispute names every bill that we object to, and gives the first reason."""
    for billid, reason in objections.items():
        first = Message("bill-disputed", billid=billid, reason=reason)
        return InvoiceDecision(status="disputed", reason=first, billids=[*objections], causes=_causes(objections))
    return ACCEPTED


def _causes(objections: Mapping[str, Message]) -> dict[str, str]:
    return {billid: cause_of(why) for billid, why in itertools.islice(objections.items(), _MAX_CAUSES)}


async def _store(tx: AccountingTransaction, peer_id: int, invoice: PeerInvoice, is_credit_note: bool) -> int:
    """Insert an invoice, or reopen it if it has come before. Return its database id."""
    reopen = """update invoices set answered = false, credit_note = $3
                where (peer_id, direction, invoiceid) = ($1, 'received', $2) returning id"""
    invoice_id: int | None = await tx.db.fetchval(reopen, peer_id, invoice.invoiceid, is_credit_note)
    row = dict(invoice, issued_at=min(invoice.issued_at or tx.now, tx.now), direction="received", peer_id=peer_id)
    return invoice_id or (await insert_rows(tx.db, "invoices", [row | {"credit_note": is_credit_note}]))[0]


async def _keep_disputed(db: Db, invoice_id: int, objections: Mapping[str, Message], bills: BillsById) -> None:
    """Keep the bills that were not booked, so that a person can review them."""
    await db.execute("delete from disputed_bills where invoice_id = $1", invoice_id)
    await db.executemany(
        "insert into disputed_bills (invoice_id, billid, reason, document) values ($1, $2, $3, $4)",
        [(invoice_id, key, why, bills[key].as_json() if key in bills else None) for key, why in objections.items()],
    )


async def _end_disputes(tx: AccountingTransaction, peer_id: int, credited: list[str]) -> None:
    """End every dispute about bills that have just been credited, and update the invoices that they are on."""
    rows = await tx.db.fetch(
        """with ended as (delete from disputed_bills d using invoices i, bills b
                          where i.id = d.invoice_id and i.peer_id = $1 and i.direction = 'received'
                            and b.id = any($2) and b.billid = d.billid and b.currency = i.currency
                          returning b.id, d.invoice_id),
                placed as (insert into invoice_bills (bill_id, invoice_id, added_at)
                           select id, min(invoice_id), $3 from ended group by id on conflict do nothing)
           select invoice_id from ended union select invoice_id from invoice_bills where bill_id = any($2)""",
        peer_id,
        [*(await bill_keys(tx.db, peer_id, "received", credited)).values()],
        tx.now,
    )
    for (invoice_id,) in rows:
        await update_state(tx, invoice_id)
