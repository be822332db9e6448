"""Bills: ours to drivers and peers, and peers' for our drivers' charging at their chargers."""

import uuid
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Literal, NamedTuple

from csms.accounts import ledger
from csms.accounts.ledger import LedgerAccount, LedgerReference, LedgerTransfer
from csms.billing.transaction import AccountingTransaction
from csms.db.pool import Db, Row
from ispcp import Bill

Direction = Literal["sent", "received"]

# Of the bill `b`.
CREDITED_SQL = "exists (select from bills credit where credit.credits_id = b.id)"


class BillEntry(NamedTuple):
    """A bill, and its place in the books."""

    bill: Bill
    direction: Direction
    month: date
    peer_id: int | None = None
    driver_id: int | None = None
    session_id: int | None = None
    authorization_id: int | None = None
    credits_id: int | None = None
    passes_on_id: int | None = None


def new_billid() -> str:
    return str(uuid.uuid4())


async def book(tx: AccountingTransaction, entries: Sequence[BillEntry]) -> list[int]:
    """Their keys, in order."""
    if not entries:
        return []
    rows = await tx.db.fetchmany(
        """insert into bills (direction, month, peer_id, driver_id, session_id, authorization_id, credits_id,
                              passes_on_id, issued_at, billid, energy_wh, currency, net, vat, gross, document)
           values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16) returning id""",
        [(*entry[1:], tx.now, *_columns(entry.bill)) for entry in entries],
    )
    keys = [row["id"] for row in rows]
    transfers = (each for entry, key in zip(entries, keys, strict=True) for each in _transfers(entry, key))
    await ledger.post(tx.db, transfers, tx.now)
    return keys


def credit_for(tx: AccountingTransaction, booked: Row) -> BillEntry:
    """The mirror of a bill of ours, in the bill's month while that is open."""
    bill = Bill.model_validate(booked["document"])
    lines = [
        line.model_copy(update={name: 0 - getattr(line, name) for name in ("quantity", "amount_excl_vat", "amount")})
        for line in bill.lines or ()
    ]
    negated = {name: 0 - getattr(bill, name) for name in ("energy_wh", "amount_excl_vat", "amount")}
    credit = bill.model_copy(update={"billid": new_billid(), "credits": bill.billid, "lines": lines, **negated})
    parties = booked["peer_id"], booked["driver_id"], booked["session_id"]
    return BillEntry(credit, "sent", max(booked["month"], tx.first_open), *parties, credits_id=booked["id"])


async def bills_named(db: Db, peer_id: int, billids: list[str]) -> list[Bill]:
    rows = await db.fetch(
        "select document from bills where peer_id = $1 and direction = 'sent' and billid = any($2) order by id",
        peer_id,
        billids,
    )
    return [Bill.model_validate(row["document"]) for row in rows]


async def bills_after(db: Db, peer_id: int, billid: str | None, limit: int) -> list[Bill]:
    """In the order of issue. An unknown `billid` starts from the first, so nothing is ever skipped."""
    rows = await db.fetch(
        """select document from bills where peer_id = $1 and direction = 'sent'
             and id > coalesce((select id from bills where peer_id = $1 and direction = 'sent' and billid = $2), 0)
           order by id limit $3""",
        peer_id,
        billid,
        limit,
    )
    return [Bill.model_validate(row["document"]) for row in rows]


def _columns(bill: Bill) -> tuple[object, ...]:
    energy_wh = -abs(bill.energy_wh) if bill.credits else bill.energy_wh  # a peer may negate only the amounts
    return bill.billid, energy_wh, bill.currency, bill.amount_excl_vat, bill.vat, bill.amount, bill.wire()


def _transfers(entry: BillEntry, bill_id: int) -> Iterator[LedgerTransfer]:
    bill = entry.bill
    cause = LedgerReference(entry.month, bill.currency, entry.peer_id, entry.driver_id, bill_id)
    if entry.direction == "received":
        yield LedgerTransfer(LedgerAccount.ROAMING_COST, LedgerAccount.PEER_PAYABLE, bill.amount_excl_vat, cause)
        yield LedgerTransfer(LedgerAccount.VAT_PAID, LedgerAccount.PEER_PAYABLE, bill.vat, cause)
    else:
        debtor = LedgerAccount.PEER_RECEIVABLE if entry.peer_id else LedgerAccount.DRIVER_RECEIVABLE
        revenue = LedgerAccount.ROAMING_REVENUE if entry.passes_on_id else LedgerAccount.REVENUE
        yield LedgerTransfer(debtor, revenue, bill.amount_excl_vat, cause)
        yield LedgerTransfer(debtor, LedgerAccount.VAT_CHARGED, bill.vat, cause)
