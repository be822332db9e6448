"""The invoices that we receive, as the home."""

from collections.abc import Mapping
from datetime import datetime

from csms.billing.bills import Parties, book_received
from csms.billing.invoices import put_on_invoice, record_verdict
from csms.billing.scrutiny import Given, disputed, judge
from csms.store.database import Connection, Db
from ispcp import Bill, PaymentRequest, Verdict


async def standing_verdict(db: Db, peer_id: int, invoice: PaymentRequest) -> Verdict | None:
    """The verdict on an invoice id that we have seen, unless it is open to review: one in dispute is judged afresh."""
    known = await db.fetchrow(
        "select * from invoices where peer_id = $1 and direction = 'received' and invoiceid = $2",
        peer_id,
        invoice.invoiceid,
    )
    if known is None:
        return None
    if (sorted(known["billids"]), known["amount"], known["currency"]) != (
        sorted(invoice.billids),
        invoice.amount,
        invoice.currency,
    ):
        return disputed("this invoiceid was used for a different invoice", invoice.billids)
    return None if known["state"] == "disputed" else Verdict(status="accepted")


async def receive_invoice(
    db: Connection, peer_id: int, invoice: PaymentRequest, bills: Mapping[str, Bill], now: datetime
) -> Verdict:
    # One invoice of a peer at a time, or two could each be accepted with the same bill.
    await db.execute("select from peers where id = $1 for no key update", peer_id)
    if verdict := await standing_verdict(db, peer_id, invoice):
        return verdict
    given = await _given(db, peer_id, [bill.authid for bill in bills.values() if bill.authid])
    invoiced = await db.fetch(
        "select billid from bills where peer_id = $1 and direction = 'received' and billid = any($2)",
        peer_id,
        invoice.billids,
    )
    verdict = judge(invoice, bills, given, {row["billid"] for row in invoiced})
    invoice_id = await db.fetchval(
        """insert into invoices (direction, peer_id, invoiceid, billids, amount, currency, issued_at, state)
           values ('received', $1, $2, $3, $4, $5, $6, 'open')
           on conflict (peer_id, direction, invoiceid) do update set state = 'open' returning id""",
        peer_id,
        invoice.invoiceid,
        invoice.billids,
        invoice.amount,
        invoice.currency,
        now,
    )
    if verdict.status == "accepted":
        bill_ids = []
        for billid in invoice.billids:
            leave = given[bills[billid].authid or ""]
            bill_ids.append(
                await book_received(db, bills[billid], Parties(peer_id, leave.driver_id, None, leave.id), now)
            )
        await put_on_invoice(db, invoice_id, bill_ids)
    await record_verdict(db, invoice_id, verdict, now)
    return verdict


async def _given(db: Db, peer_id: int, authids: list[str]) -> dict[str, Given]:
    rows = await db.fetch(
        """select a.authid, a.id, a.userid, a.driver_id, a.expires_at,
                  exists (select from bills b where b.authorization_id = a.id)
           from authorizations a where a.peer_id = $1 and a.kind = 'given' and a.authid = any($2)""",
        peer_id,
        authids,
    )
    return {authid: Given(*rest) for authid, *rest in rows}
