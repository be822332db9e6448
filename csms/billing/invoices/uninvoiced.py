"""Receiving bills that come without an invoice, each on a `running` one.

The peer hears of no dispute and sends nothing again. So every bill that is not booked waits for a person, and is
judged again when another bill bears on it, and once a day. One that a person rejects is kept for its credit.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import timedelta

from csms.billing.bills import CREDITED_SQL, bill_keys, opposite_lines
from csms.billing.invoices.decisions import RESEND_AFTER
from csms.billing.invoices.running import PendingBill, UninvoicedBill, held_bills, invoices_for, record_judged
from csms.billing.model import Bill
from csms.billing.peer_bills.check import cause_of
from csms.billing.peer_bills.receiving import booked_bills, receive_bills
from csms.billing.transaction import AccountingTransaction
from csms.common.messages import Message
from csms.db.pool import Db

_NEARBY = timedelta(days=1)  # how far apart the times on two bills for one charging session may be


async def receive_uninvoiced(tx: AccountingTransaction, peer_id: int, received: Sequence[UninvoicedBill]) -> None:
    """Put a peer's bills on running invoices, and book or hold each. One that has come before is passed over."""
    billids = [each.bill.billid for each in received]
    known = {*await bill_keys(tx.db, peer_id, "received", billids)}
    known |= {each.bill.billid for each in await held_bills(tx.db, peer_id, "d.billid = any($2)", billids)}
    new = [each for each in received if each.bill.billid not in known]
    placed = zip(new, await invoices_for(tx, peer_id, new), strict=True)
    await _judge(tx, peer_id, [PendingBill(each.bill, invoice_id, each.doubt) for each, invoice_id in placed])


async def judge_again(tx: AccountingTransaction, invoice_id: int, reviewed: Collection[str] = ()) -> set[str]:
    """Judge a running invoice's held bills again, or only those that a person has accepted. Return those still held."""
    peer_id = await tx.db.fetchval("select peer_id from invoices where id = $1", invoice_id)
    held = await held_bills(tx.db, peer_id, "i.id = $2", invoice_id)
    await tx.db.execute("update invoices set resend_at = $2 where id = $1", invoice_id, tx.now + RESEND_AFTER)
    return await _judge(tx, peer_id, [each for each in held if not reviewed or each.bill.billid in reviewed], reviewed)


async def _judge(
    tx: AccountingTransaction, peer_id: int, first: Sequence[PendingBill], reviewed: Collection[str] = ()
) -> set[str]:
    """Book or hold some bills, and then the held ones that they bear on. Return those that are held now."""
    if not first:
        return set()
    pending = {each.bill.billid: each for each in first}
    pending |= {each.bill.billid: each for each in await _related(tx.db, peer_id, pending)}
    bills = {billid: each.bill for billid, each in pending.items()}
    credits = await _credits(tx.db, peer_id, bills)
    bills |= credits
    # Credits go first, since each makes room for the bill that replaces the one that it cancels.
    objections = await receive_bills(tx, peer_id, [*credits.values()], bills) if credits else {}
    cancelled = {credit.credits for billid, credit in credits.items() if billid not in objections}
    charges = {key: each for key, each in pending.items() if not each.bill.credits and key not in cancelled}
    objections |= {key: why for key, e in charges.items() if (why := e.reason) and e.rejected and key not in reviewed}
    for turn in _turns([each.bill for key, each in charges.items() if key not in objections]):
        doubts = {bill.billid: doubt for bill in turn if (doubt := pending[bill.billid].doubt)}
        twice = await _billed_before(tx.db, turn)
        # Whoever accepted a bill for another reason has not seen this one.
        unseen = {key for key in twice if not (why := pending[key].reason) or cause_of(why) != twice[key].code}
        objections |= await receive_bills(tx, peer_id, turn, {}, {*reviewed} - unseen, doubts | twice)
    await record_judged(tx, peer_id, pending.values(), bills, objections)
    return {*objections}


async def _related(db: Db, peer_id: int, pending: Mapping[str, PendingBill]) -> list[PendingBill]:
    """Return the other held bills that these credit, are credited by, or may share a charging session with."""
    by_token = defaultdict(list)
    for each in pending.values():
        by_token[each.bill.userid].append(each.bill)
    credited = {each.bill.credits for each in pending.values()} - {None}
    condition = "d.billid = any($2) or d.document->>'credits' = any($3) or d.document->>'userid' = any($4)"
    return [
        each
        for each in await held_bills(db, peer_id, condition, [*credited], [*pending], [*by_token])
        if (bill := each.bill).billid not in pending
        and (bill.billid in credited or bill.credits in pending or _collides(bill, by_token[bill.userid]))
    ]


async def _credits(db: Db, peer_id: int, bills: Mapping[str, Bill]) -> dict[str, Bill]:
    """Return the credits among the bills. Each takes its lines from its bill, and its VAT too if it states none."""
    if not (credits := {billid: bill for billid, bill in bills.items() if bill.credits}):
        return {}
    booked = await booked_bills(db, peer_id, [credit.credits or "" for credit in credits.values()])
    for billid, credit in credits.items():
        bill = booked[credit.credits].bill if credit.credits in booked else bills.get(credit.credits or "")
        if bill and bill.amount_excl_vat == -credit.amount_excl_vat and credit.vat in (0, -bill.vat):
            credits[billid] = credit.model_copy(update={"amount": 0 - bill.amount, "lines": opposite_lines(bill)})
    return credits


def _turns(bills: Iterable[Bill]) -> Iterator[list[Bill]]:
    """Yield the bills in groups, in which no two are for one charging session. So the earlier of two is booked."""
    waiting = [*bills]
    while waiting:
        turn: dict[str, list[Bill]] = defaultdict(list)
        later: list[Bill] = []
        for bill in waiting:
            (later if _collides(bill, turn[bill.userid]) else turn[bill.userid]).append(bill)
        yield [*itertools.chain(*turn.values())]
        waiting = later


def _collides(bill: Bill, of_its_token: Iterable[Bill]) -> bool:
    return any((bill.authid and bill.authid == other.authid) or _same_session(bill, other) for other in of_its_token)


def _same_session(one: Bill, other: Bill) -> bool:
    """Say whether two bills that name one token are for the same charging."""
    if one.reservation != other.reservation:
        return False
    overlap = one.start == other.start or max(one.start, other.start) < min(one.end, other.end)
    return overlap and (
        one.cpid == other.cpid
        or (one.sessionid is not None and one.sessionid == other.sessionid)
        or (one.start, one.energy_wh) == (other.start, other.energy_wh)
    )


async def _billed_before(db: Db, bills: Sequence[Bill]) -> dict[str, Message]:
    """Return a doubt for each bill whose charging session has a booked bill already, perhaps by way of a hub."""
    rows = await db.fetch(
        f"""select new.billid, b.document - 'lines' from unnest($1::text[], $2::text[], $3::text[], $4::text[])
                new (billid, userid, first_day, last_day)
            join bills b on b.direction = 'received' and b.document->>'userid' = new.userid
                and left(b.document->>'start', 10) between first_day and last_day
            where b.credits_id is null and not {CREDITED_SQL}""",
        [bill.billid for bill in bills],
        [bill.userid for bill in bills],
        [(bill.start - _NEARBY).date().isoformat() for bill in bills],
        [(bill.start + _NEARBY).date().isoformat() for bill in bills],
    )
    by_billid = {bill.billid: bill for bill in bills}
    return {
        billid: Message("session-billed-twice", billid=document["billid"])
        for billid, document in rows
        if _same_session(by_billid[billid], Bill.model_validate(document))
    }
