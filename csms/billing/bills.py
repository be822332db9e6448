"""Storing and reading bills: ours to drivers and peers, and peers' for our drivers' charging at their chargers."""

import uuid
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime
from typing import NamedTuple

from csms.accounts import ledger
from csms.accounts.inserts import insert_rows
from csms.accounts.ledger import LedgerAccount, LedgerReference, LedgerTransfer, Payer
from csms.accounts.payers import payer_sql
from csms.billing.model import Bill, Direction
from csms.billing.transaction import AccountingTransaction
from csms.db.pool import Db, Row
from csms.tariffs.pricing.rounding import BillLine

# The condition that the bill `b` has been credited.
CREDITED_SQL = "exists (select from bills credit where credit.credits_id = b.id)"


class BillEntry(NamedTuple):
    """A bill to be booked: its month, its payer and what it refers to. The other fields are columns of `bills`."""

    bill: Bill
    direction: Direction
    month: date
    payer: Payer
    session_id: int | None = None
    authorization_id: int | None = None
    credits_id: int | None = None
    passes_on_id: int | None = None  # on a driver's bill, the peer's bill that it resells
    charged_by_id: int | None = None  # the driver who charged, if the payer is their employer


def new_billid() -> str:
    """Return an id for a bill of ours."""
    return str(uuid.uuid4())


async def book(tx: AccountingTransaction, entries: Sequence[BillEntry]) -> list[int]:
    """Insert bills and post them to the ledger. Return their database ids, in order."""
    keys = await insert_rows(tx.db, "bills", [_columns(entry, tx.now) for entry in entries])
    transfers = (each for entry, key in zip(entries, keys, strict=True) for each in _transfers(entry, key))
    await ledger.post(tx.db, transfers, tx.now)
    return keys


def credit_for(booked: Row) -> BillEntry:
    """Return the credit that cancels a bill of ours. It goes in the bill's month while that is open."""
    bill = Bill.model_validate(booked["document"])
    lines = opposite_lines(bill)
    negated = {name: 0 - getattr(bill, name) for name in ("energy_wh", "amount_excl_vat", "amount")}
    credit = bill.model_copy(update={"billid": new_billid(), "credits": bill.billid, "lines": lines, **negated})
    links = {"credits_id": booked["id"], "charged_by_id": booked["charged_by_id"]}
    return BillEntry(credit, "sent", booked["month"], Payer.of(booked), booked["session_id"], **links)


def opposite_lines(bill: Bill) -> list[BillLine]:
    """Return the lines of the credit that cancels a bill."""
    return [
        line.model_copy(update={name: 0 - getattr(line, name) for name in ("quantity", "amount_excl_vat", "amount")})
        for line in bill.lines or ()
    ]


async def to_employers(db: Db, entries: Sequence[BillEntry]) -> list[BillEntry]:
    """Give each driver's bill to whoever paid for that driver when the charge began."""
    query = f"""select nullif({payer_sql("given.id", "given.at")}, given.id)
                from unnest($1::bigint[], $2::timestamptz[]) with ordinality given (id, at, place) order by place"""
    rows = await db.fetch(query, [each.payer.driver_id for each in entries], [each.bill.start for each in entries])
    return [
        entry._replace(payer=Payer(driver_id=employer), charged_by_id=entry.payer.driver_id) if employer else entry
        for entry, (employer,) in zip(entries, rows, strict=True)
    ]


async def bill_keys(db: Db, peer_id: int, direction: Direction, billids: Iterable[str]) -> dict[str, int]:
    """Return the database ids of those bills to or from a peer that are booked, by `billid`."""
    query = "select billid, id from bills where peer_id = $1 and direction = $2 and billid = any($3)"
    return {row["billid"]: row["id"] for row in await db.fetch(query, peer_id, direction, [*billids])}


async def bills_named(db: Db, peer_id: int, billids: list[str]) -> list[Bill]:
    """Return those of our bills to a peer that have these ids."""
    return await _sent_to(db, peer_id, "billid = any($2) order by id", billids)


async def bills_after(db: Db, peer_id: int, billid: str | None, limit: int) -> list[Bill]:
    """Return our next bills to a peer, in the order of issue, whether or not they are on an invoice yet.

    An unknown `billid` starts from the first, so nothing is ever skipped.
    """
    last = "select id from bills where peer_id = $1 and direction = 'sent' and billid = $2"
    return await _sent_to(db, peer_id, f"id > coalesce(({last}), 0) order by id limit $3", billid, limit)


async def _sent_to(db: Db, peer_id: int, condition: str, *values: object) -> list[Bill]:
    query = f"select document from bills where peer_id = $1 and direction = 'sent' and {condition}"
    return [Bill.model_validate(document) for (document,) in await db.fetch(query, peer_id, *values)]


def _columns(entry: BillEntry, now: datetime) -> dict[str, object]:
    bill, columns = entry.bill, entry._asdict() | entry.payer._asdict()
    del columns["bill"], columns["payer"]
    energy_wh = -abs(bill.energy_wh) if bill.credits else bill.energy_wh  # a peer may negate only the amounts
    columns |= {"billid": bill.billid, "issued_at": now, "energy_wh": energy_wh, "document": bill.as_json()}
    return columns | {"currency": bill.currency, "net": bill.amount_excl_vat, "vat": bill.vat, "gross": bill.amount}


def _transfers(entry: BillEntry, bill_id: int) -> Iterator[LedgerTransfer]:
    bill = entry.bill
    reference = LedgerReference(entry.month, bill.currency, entry.payer, bill_id=bill_id)
    if entry.direction == "received":
        yield LedgerTransfer(LedgerAccount.ROAMING_COST, LedgerAccount.PEER_PAYABLE, bill.amount_excl_vat, reference)
        yield LedgerTransfer(LedgerAccount.VAT_PAID, LedgerAccount.PEER_PAYABLE, bill.vat, reference)
    else:
        revenue = LedgerAccount.ROAMING_REVENUE if entry.passes_on_id else LedgerAccount.REVENUE
        yield LedgerTransfer(entry.payer.receivable, revenue, bill.amount_excl_vat, reference)
        yield LedgerTransfer(entry.payer.receivable, LedgerAccount.VAT_CHARGED, bill.vat, reference)
