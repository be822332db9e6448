"""The invoices that we receive, as the home. Of one in dispute, the other bills are booked and can be paid."""

from collections.abc import Collection, Mapping
from datetime import timedelta

from csms.authorization.tokens.local import holder_sql, token_named_sql
from csms.authorization.tokens.spelling import token_key
from csms.billing.bills import CREDITED_SQL, BillEntry, book
from csms.billing.invoices.decisions import record_decision
from csms.billing.invoices.state import put_on_invoice, update_state
from csms.billing.peer_bills.check import Booked, Given, Holder, OurRecords, objections, verdict_on
from csms.billing.peer_bills.resale import pass_on, pass_on_credits, resale_terms
from csms.billing.transaction import AccountingTransaction
from csms.db.pool import Db
from ispcp import Bill, PaymentRequest, Verdict

_OFFLINE_CAP_SPAN = timedelta(days=30)


async def standing_verdict(db: Db, peer_id: int, invoice: PaymentRequest) -> Verdict | None:
    """The verdict on an invoice id that we have seen, unless it is open to review: one in dispute is judged afresh."""
    known = await db.fetchrow(
        "select * from invoices where peer_id = $1 and direction = 'received' and invoiceid = $2",
        peer_id,
        invoice.invoiceid,
    )
    if known is None:
        return None
    content = sorted(invoice.billids), invoice.amount, invoice.currency
    if (sorted(known["billids"]), known["amount"], known["currency"]) != content:
        reason = "this invoiceid was used for a different invoice"
        return Verdict(status="disputed", reason=reason, billids=invoice.billids)
    return None if known["state"] == "disputed" else Verdict(status="accepted")


async def receive_invoice(
    tx: AccountingTransaction,
    peer_id: int,
    invoice: PaymentRequest,
    fetched: Mapping[str, Bill],
    reviewed: Collection[str] = (),
) -> Verdict:
    """`fetched` also has the bills that its credits name."""
    db = tx.db
    if verdict := await standing_verdict(db, peer_id, invoice):
        return verdict
    invoice_id = await db.fetchval(
        """insert into invoices (direction, peer_id, invoiceid, billids, amount, currency, issued_at, due_on)
           values ('received', $1, $2, $3, $4, $5, $6, $7)
           on conflict (peer_id, direction, invoiceid) do update set answered = false returning id""",
        peer_id,
        invoice.invoiceid,
        invoice.billids,
        invoice.amount,
        invoice.currency,
        min(invoice.issued_at or tx.now, tx.now),
        invoice.due_on,
    )
    known = await db.fetch(
        f"""select b.billid, b.document, b.id, coalesce(invoice_id <> $3, false), {CREDITED_SQL}
            from bills b left join invoice_bills on bill_id = b.id
            where b.peer_id = $1 and b.direction = 'received' and b.billid = any($2)""",
        peer_id,
        [*invoice.billids, *(bill.credits for bill in fetched.values() if bill.credits)],
        invoice_id,
    )
    # A bill never changes, so the copy in our books outranks what the peer says now.
    bills = {**fetched, **{row["billid"]: Bill.model_validate(row["document"]) for row in known}}
    booked = {billid: Booked(*rest) for billid, _, *rest in known}
    records = await _records(tx, peer_id, invoice, bills, booked, reviewed)
    found = objections(invoice, bills, records)
    await db.execute(
        "update invoices set credit_note = $2 where id = $1",
        invoice_id,
        all(billid in bills and bills[billid].credits for billid in invoice.billids),
    )
    await db.execute("delete from disputed_bills where invoice_id = $1", invoice_id)
    await db.executemany(
        "insert into disputed_bills values ($1, $2, $3, $4)",
        [(invoice_id, billid, why, bills[billid].wire() if billid in bills else None) for billid, why in found.items()],
    )
    await _book(tx, peer_id, invoice_id, [billid for billid in invoice.billids if billid not in found], bills, records)
    await record_decision(tx, invoice_id, verdict := verdict_on(found))
    return verdict


async def _book(
    tx: AccountingTransaction,
    peer_id: int,
    invoice_id: int,
    accepted: list[str],
    bills: Mapping[str, Bill],
    records: OurRecords,
) -> None:
    """A credit for a bill that we never booked books both: our books match the peer's, and no driver sees either."""
    keys = {billid: each.id for billid, each in records.booked.items()}
    new = [bills[billid] for billid in accepted if billid not in keys]
    credits = {bill.credits: bill for bill in new if bill.credits}
    charges = [bill for bill in new if not bill.credits and bill.billid not in credits]
    cancelled = [bills[billid] for billid in credits if billid not in keys]

    def entry(bill: Bill, **links: int | None) -> BillEntry:
        return BillEntry(bill, "received", tx.month(bill.end), peer_id, **links)

    def leave(bill: Bill) -> Given | None:
        given = records.given.get(bill.authid or "")
        return given if given and token_key(given.userid) == token_key(bill.userid) else None

    entries = [entry(bill, authorization_id=given.id if (given := leave(bill)) else None) for bill in charges]
    entries += map(entry, cancelled)
    keys |= zip((each.bill.billid for each in entries), await book(tx, entries), strict=True)
    entries = [entry(credit, credits_id=keys[billid]) for billid, credit in credits.items()]
    keys |= zip((each.bill.billid for each in entries), await book(tx, entries), strict=True)
    await put_on_invoice(tx, invoice_id, [keys[billid] for billid in accepted])

    payers = [(leave(bill) or records.holders[bill.billid]).driver_id for bill in charges]
    await pass_on(tx, peer_id, [(keys[b.billid], b, payer) for b, payer in zip(charges, payers, strict=True) if payer])
    if credits:
        await pass_on_credits(tx, [keys[credit.billid] for credit in credits.values()])
        await _correct_invoices(tx, peer_id, [keys[billid] for billid in credits])


async def _correct_invoices(tx: AccountingTransaction, peer_id: int, credited_ids: list[int]) -> None:
    """A credit ends every dispute about its bill."""
    rows = await tx.db.fetch(
        """with ended as (delete from disputed_bills d using invoices i, bills b
                          where i.id = d.invoice_id and i.peer_id = $1 and i.direction = 'received'
                            and b.id = any($2) and b.billid = d.billid and b.currency = i.currency
                          returning b.id, d.invoice_id),
                placed as (insert into invoice_bills select id, min(invoice_id) from ended group by id
                           on conflict do nothing)
           select invoice_id from ended union select invoice_id from invoice_bills where bill_id = any($2)""",
        peer_id,
        credited_ids,
    )
    for (invoice_id,) in rows:
        await update_state(tx, invoice_id)


async def _records(
    tx: AccountingTransaction,
    peer_id: int,
    invoice: PaymentRequest,
    bills: Mapping[str, Bill],
    booked: Mapping[str, Booked],
    reviewed: Collection[str],
) -> OurRecords:
    given = await tx.db.fetch(
        f"""select a.authid, a.id, a.userid, a.driver_id, a.expires_at,
                   (select min(b.billid) from bills b where b.authorization_id = a.id and not {CREDITED_SQL}),
                   a.created_at, a.quoted_tariff
            from authorizations a where a.peer_id = $1 and a.kind = 'given' and a.authid = any($2)""",
        peer_id,
        [bill.authid for bill in bills.values() if bill.authid],
    )
    unvouched = [bill for bill in bills.values() if not bill.authid or bill.billid in reviewed]
    holders = await tx.db.fetch(
        f"""select billid, {holder_sql("t.id", "at")},
                   t.state = 'active' and t.site_ids is null and tstzrange(t.valid_from, null) @> at
                   and tstzrange(null, t.valid_until) @> at
            from unnest($1::text[], $2::text[], $3::timestamptz[]) named (billid, userid, at)
            join tokens t on t.id = {token_named_sql("userid")}""",
        [bill.billid for bill in unvouched],
        [bill.userid for bill in unvouched],
        [min(bill.start, tx.now) for bill in unvouched],
    )
    offline_left = await tx.db.fetchval(
        f"""select case when p.state = 'active' then p.offline_cap else 0 end - case when $4 then (
                select coalesce(sum(gross), 0) from bills b
                where b.peer_id = p.id and b.direction = 'received' and b.currency = $2 and b.issued_at > $3
                  and b.authorization_id is null and b.credits_id is null and not {CREDITED_SQL}) else 0 end
            from peers p where p.id = $1""",
        peer_id,
        invoice.currency,
        tx.now - _OFFLINE_CAP_SPAN,
        bool(unvouched),
    )
    by_authid = {authid: Given(*rest) for authid, *rest in given}
    by_billid, resale = {billid: Holder(*rest) for billid, *rest in holders}, await resale_terms(tx.db, peer_id)
    return OurRecords(by_authid, booked, by_billid, reviewed, offline_left, tx.now, resale)
