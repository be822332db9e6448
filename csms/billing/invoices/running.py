"""Running invoices, which we make for a peer whose bills come without any. Each grows with the bills that name it."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

from csms.accounts.inserts import insert_rows
from csms.billing.bills import bill_keys
from csms.billing.invoices.decisions import RESEND_AFTER, record_decision
from csms.billing.invoices.received import decision_on
from csms.billing.invoices.state import put_on_invoice, stored_invoice, update_state
from csms.billing.model import Bill
from csms.billing.transaction import AccountingTransaction
from csms.common.messages import Message
from csms.db.pool import Db


class UninvoicedBill(NamedTuple):
    """A peer's bill, as its protocol hands it over."""

    bill: Bill
    issuer: str  # the company, which may be one of several behind the peer
    invoiceid: str | None  # of the invoice that the issuer will send by other means
    doubt: Message | None  # why its protocol wants it held


class PendingBill(NamedTuple):
    """A bill on a running invoice that is not booked."""

    bill: Bill
    invoice_id: int
    doubt: Message | None
    reason: Message | None = None  # None: it has just come
    rejected: bool = False


async def invoices_for(tx: AccountingTransaction, peer_id: int, received: Sequence[UninvoicedBill]) -> list[int]:
    """Return the id of each bill's running invoice, and make those that are missing."""
    names, found = [_invoice_named(tx, each) for each in received], {}
    for each, (number, key) in zip(received, names, strict=True):
        if key not in found:
            found[key] = await _running_invoice(tx, peer_id, number, key, each)
    return [found[key] for _, key in names]


def _invoice_named(tx: AccountingTransaction, received: UninvoicedBill) -> tuple[str, str]:
    """Return the number of a bill's invoice, and the key that tells it from those of other issuers and currencies."""
    bill = received.bill
    number = received.invoiceid or f"{received.issuer}-{tx.month(bill.end):%Y-%m}-{bill.currency}"
    return number, f"{received.issuer} {bill.currency} {number}".upper()


async def _running_invoice(
    tx: AccountingTransaction, peer_id: int, number: str, key: str, first: UninvoicedBill
) -> int:
    query = "select id from invoices where (peer_id, running_key) = ($1, $2)"
    if invoice_id := await tx.db.fetchval(query, peer_id, key):
        return int(invoice_id)
    wanted, endings = number, itertools.count(2)
    while await stored_invoice(tx.db, peer_id, "received", number):
        number = f"{wanted}/{next(endings)}"
    terms = {"invoiceid": number, "running_key": key, "billids": [], "amount": 0, "currency": first.bill.currency}
    row = terms | {"direction": "received", "peer_id": peer_id, "issued_at": tx.now, "credit_note": True}
    return (await insert_rows(tx.db, "invoices", [row]))[0]


async def held_bills(db: Db, peer_id: int, condition: str, *values: object) -> list[PendingBill]:
    """Return the bills `d` that are held on a peer's running invoices `i`, and meet an SQL condition."""
    rows = await db.fetch(
        f"""select d.* from disputed_bills d join invoices i on i.id = d.invoice_id
            where i.peer_id = $1 and i.running_key is not null and ({condition}) order by d.billid""",
        peer_id,
        *values,
    )
    return [
        PendingBill(Bill.model_validate(row["document"]), row["invoice_id"], doubt, reason, row["rejected"])
        for row in rows
        for doubt, reason in [(row["doubt"] and Message.of(row["doubt"]), Message.of(row["reason"]))]
    ]


async def reject_held(tx: AccountingTransaction, invoice_id: int, billids: Collection[str]) -> None:
    """End the dispute about some held bills, without booking them."""
    reject = "update disputed_bills set rejected = true where invoice_id = $1 and billid = any($2)"
    await tx.db.execute(reject, invoice_id, [*billids])
    await _decide(tx, invoice_id, [], announce=False)


async def record_judged(
    tx: AccountingTransaction,
    peer_id: int,
    judged: Collection[PendingBill],
    bills: Mapping[str, Bill],
    objections: Mapping[str, Message],
) -> None:
    """Store what has become of the bills, and bring the invoices that this concerns up to date."""
    keys = await bill_keys(tx.db, peer_id, "received", bills.keys() - objections.keys())
    by_invoice = defaultdict(list)
    for each in judged:
        if each.reason is None or each.reason != objections.get(each.bill.billid):
            by_invoice[each.invoice_id].append(each)
    for invoice_id, changed in by_invoice.items():
        await put_on_invoice(tx, invoice_id, [keys[e.bill.billid] for e in changed if e.bill.billid in keys])
        if was_held := [each.bill.billid for each in changed if each.reason]:
            await tx.db.execute(
                "delete from disputed_bills where invoice_id = $1 and billid = any($2)", invoice_id, was_held
            )
        if held := {each.bill.billid: each.doubt for each in changed if each.bill.billid in objections}:
            await tx.db.executemany(
                "insert into disputed_bills (invoice_id, billid, reason, document, doubt) values ($1, $2, $3, $4, $5)",
                [(invoice_id, key, objections[key], bills[key].as_json(), doubt) for key, doubt in held.items()],
            )
    credit_ids = [key for billid, key in keys.items() if bills[billid].credits]
    were_notes = []
    for invoice_id, changed in by_invoice.items():
        added = sum((bills[e.bill.billid].amount - (e.bill.amount if e.reason else 0) for e in changed), Decimal(0))
        has_charge = any(not each.bill.credits for each in changed)
        is_plain = all(not e.reason and not e.bill.credits and e.bill.billid in keys for e in changed)
        if is_plain and not credit_ids and await _add_to_owed(tx.db, invoice_id, added):
            continue
        grow = """update invoices i set amount = i.amount + $2, credit_note = i.credit_note and not $3
                  from invoices was where i.id = $1 and was.id = i.id
                  returning was.credit_note and was.answered and $3"""
        if await tx.db.fetchval(grow, invoice_id, added, has_charge):
            were_notes.append(invoice_id)
        await _decide(tx, invoice_id, [each.bill.billid for each in changed if not each.reason])
    if credit_ids or were_notes:
        await _update_credited(tx, credit_ids, were_notes)


async def _add_to_owed(db: Db, invoice_id: int, amount: Decimal) -> bool:
    """Add booked charges to an invoice without adding up all its bills, if its state is then plain to see."""
    add = """update invoices set amount = amount + $2, owed = owed + $2,
                                 state = case when state <> 'disputed' and owed + $2 > 0 then 'accepted' else state end
             where id = $1 and answered and not credit_note and (owed + $2 > 0 or $2 = 0) returning true"""
    return bool(await db.fetchval(add, invoice_id, amount))


async def _decide(tx: AccountingTransaction, invoice_id: int, new_billids: list[str], *, announce: bool = True) -> None:
    """Update an invoice's state. Announce it if the invoice is new, has a new held bill, or has lost its last."""
    (invoice,) = await tx.db.fetch(
        """select i.state, d.billid, d.reason from invoices i left join lateral (
               select * from disputed_bills where invoice_id = i.id and not rejected
               order by billid = any($2) desc, billid limit 1
           ) d on true where i.id = $1""",
        invoice_id,
        new_billids,
    )
    billid = invoice["billid"]
    decision = decision_on({billid: Message.of(invoice["reason"])} if billid else {})
    is_news = billid in new_billids if billid else invoice["state"] in ("open", "disputed")
    again = "update invoices set reason = $2, resend_at = coalesce(resend_at, $3) where id = $1"
    await tx.db.execute(again, invoice_id, decision.reason and str(decision.reason), tx.now + RESEND_AFTER)
    await (record_decision(tx, invoice_id, decision) if is_news and announce else update_state(tx, invoice_id))


async def _update_credited(tx: AccountingTransaction, credit_ids: list[int], were_notes: list[int]) -> None:
    """Update the invoices that these credits correct, and those that a former credit note counted towards."""
    rows = await tx.db.fetch(
        """select distinct own.invoice_id from bills c join invoice_bills own on own.bill_id = c.credits_id
           where c.id = any($1 || array(select bill_id from invoice_bills where invoice_id = any($2)))""",
        credit_ids,
        were_notes,
    )
    for (invoice_id,) in rows:
        await update_state(tx, invoice_id)
