"""Receiving a peer's bills: checking them against our records, and booking those that pass. It needs no invoice."""

from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from decimal import Decimal

from csms.accounts.ledger import Payer
from csms.authorization.owners import may_roam_sql
from csms.authorization.tokens.local import holder_sql, token_named_sql
from csms.billing.bills import CREDITED_SQL, BillEntry, book, to_employers
from csms.billing.model import Bill, BillsById
from csms.billing.peer_bills.check import BookedBill, GivenAuthorization, OurRecords, TokenHolder, check_bills
from csms.billing.peer_bills.resale import credit_resold_bills, owners_resale_terms, resale_entry, resale_terms
from csms.billing.transaction import AccountingTransaction
from csms.common.messages import Message
from csms.db.pool import Db

_OFFLINE_CAP_SPAN = timedelta(days=30)


async def receive_bills(
    tx: AccountingTransaction,
    peer_id: int,
    bills: Sequence[Bill],
    credited: BillsById,
    reviewed: Collection[str] = (),
    doubts: Mapping[str, Message] | None = None,
) -> dict[str, Message]:
    """Book a peer's bills and bill our drivers for them. Return why the others were not booked, by `billid`.

    One that is booked already is passed over. `credited` has the bills that their credits name, where we may not have
    booked those. A person has accepted the `reviewed`, whatever their authorization or price. Any other with one of
    the `doubts` is held.
    """
    by_billid = {bill.billid: bill for bill in bills}
    booked = await booked_bills(tx.db, peer_id, [*by_billid, *(bill.credits for bill in bills if bill.credits)])
    new = [bill for billid, bill in by_billid.items() if billid not in booked]
    known = {**credited, **by_billid, **{billid: each.bill for billid, each in booked.items()}}
    without_authid = [bill for bill in new if not bill.authid and not bill.whitelisted]
    records = OurRecords(
        given=await _given_authorizations(tx.db, peer_id, new),
        booked=booked,
        holders=await _holders(tx, [bill for bill in new if not bill.authid or bill.billid in reviewed]),
        reviewed=reviewed,
        offline_left={each: await _offline_left(tx, peer_id, each) for each in {b.currency for b in without_authid}},
        now=tx.now,
        resale=await resale_terms(tx.db, peer_id),
        doubts=doubts or {},
    )
    drivers = {records.driver_for(bill) for bill in new}
    records = records._replace(owners_resale=await owners_resale_terms(tx.db, peer_id, drivers))
    objections = check_bills(new, known, records)
    await _book(tx, peer_id, [bill for bill in new if bill.billid not in objections], known, records)
    return objections


async def booked_bills(db: Db, peer_id: int, billids: Sequence[str]) -> dict[str, BookedBill]:
    """Return those of a peer's bills that we have booked. A bill never changes, so they outrank what it says now."""
    rows = await db.fetch(
        f"""select b.billid, b.id, b.document, invoice_id, {CREDITED_SQL} as credited
            from bills b left join invoice_bills on bill_id = b.id
            where b.peer_id = $1 and b.direction = 'received' and b.billid = any($2)""",
        peer_id,
        billids,
    )
    return {
        row["billid"]: BookedBill(row["id"], Bill.model_validate(row["document"]), row["invoice_id"], row["credited"])
        for row in rows
    }


async def _book(
    tx: AccountingTransaction, peer_id: int, accepted: list[Bill], known: BillsById, records: OurRecords
) -> None:
    """Book charges and then credits, and pass both on to our drivers.

    A credit for a bill that we never booked books both: our accounts match the peer's, and no driver sees either.
    """
    keys = {billid: each.id for billid, each in records.booked.items()}
    credits = {bill.credits: bill for bill in accepted if bill.credits}
    charges = [bill for bill in accepted if not bill.credits and bill.billid not in credits]
    cancelled = [known[billid] for billid in credits if billid not in keys]

    def entry(bill: Bill, **links: int | None) -> BillEntry:
        return BillEntry(bill, "received", tx.month(bill.end), Payer(peer_id=peer_id), **links)

    given = {bill.billid: records.authorization_for(bill) for bill in charges}
    entries = [entry(bill, authorization_id=auth.id if (auth := given[bill.billid]) else None) for bill in charges]
    entries += map(entry, cancelled)
    keys |= zip((each.bill.billid for each in entries), await book(tx, entries), strict=True)
    credit_ids = await book(tx, [entry(credit, credits_id=keys[billid]) for billid, credit in credits.items()])

    resold = [
        resale_entry(tx, bill, keys[bill.billid], driver_id, records.resale_for(bill))
        for bill in charges
        if (driver_id := records.driver_for(bill))
    ]
    await book(tx, await to_employers(tx.db, resold))
    await credit_resold_bills(tx, credit_ids)


async def _given_authorizations(db: Db, peer_id: int, bills: Sequence[Bill]) -> dict[str, GivenAuthorization]:
    rows = await db.fetch(
        f"""select a.authid, a.id, a.userid, a.driver_id, a.expires_at, a.created_at, a.quoted_tariff, used.*
            from authorizations a, lateral (
                select min(b.billid) filter (where not b.document @> '{{"reservation": true}}') as covers,
                       min(b.billid) filter (where b.document @> '{{"reservation": true}}') as covers_reservation
                from bills b where b.authorization_id = a.id and not {CREDITED_SQL}) used
            where a.peer_id = $1 and a.kind = 'given' and a.authid = any($2)""",
        peer_id,
        [bill.authid for bill in bills if bill.authid],
    )
    return {row["authid"]: GivenAuthorization(*(row[name] for name in GivenAuthorization._fields)) for row in rows}


async def _holders(tx: AccountingTransaction, bills: Sequence[Bill]) -> dict[str, TokenHolder]:
    rows = await tx.db.fetch(
        f"""select billid, {holder_sql("t.id", "at")} as driver_id,
                   t.state = 'active' and t.site_ids is null and tstzrange(t.valid_from, null) @> at
                   and tstzrange(null, t.valid_until) @> at and {may_roam_sql("t.owner_id")} as may_roam
            from unnest($1::text[], $2::text[], $3::timestamptz[]) named (billid, userid, at)
            join tokens t on t.id = {token_named_sql("userid")}""",
        [bill.billid for bill in bills],
        [bill.userid for bill in bills],
        [min(bill.start, tx.now) for bill in bills],
    )
    return {row["billid"]: TokenHolder(row["driver_id"], row["may_roam"]) for row in rows}


async def _offline_left(tx: AccountingTransaction, peer_id: int, currency: str) -> Decimal:
    """Return how much more the peer may bill without an authorization."""
    left: Decimal = await tx.db.fetchval(
        f"""select case when p.state = 'active' then p.offline_cap else 0 end - (
                select coalesce(sum(gross), 0) from bills b
                where b.peer_id = p.id and b.direction = 'received' and b.currency = $2 and b.issued_at > $3
                  and b.authorization_id is null and b.credits_id is null and not {CREDITED_SQL}
                  and not b.document @> '{{"whitelisted": true}}')
            from peers p where p.id = $1""",
        peer_id,
        currency,
        tx.now - _OFFLINE_CAP_SPAN,
    )
    return left
