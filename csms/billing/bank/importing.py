"""Storing a statement's new entries, and booking those that match."""

import asyncio
import uuid
from collections import defaultdict
from dataclasses import fields
from datetime import timedelta

from csms.accounts.inserts import insert_rows
from csms.billing.bank.booking import ENTRIES_SQL, StoredEntry, set_aside, store_details
from csms.billing.bank.direct_debits import BOOKED, KNOWN, reject_missing
from csms.billing.bank.duplicates import DAYS_APART, Sighting, find_overlap, marks_of
from csms.billing.bank.formats.model import BankStatement, BankTransaction
from csms.billing.bank.matching import RETURN_OF_UNKNOWN, match_entry
from csms.billing.transaction import AccountingTransaction
from csms.common.money import as_price
from csms.db.pool import Row

UNMATCHED, UNDONE = "unmatched", "bank-match-was-undone"


async def import_statement(tx: AccountingTransaction, owner_id: int, statement: BankStatement) -> list[str]:
    """Import a statement, and return the outcome of each of its entries. A batch has the worst of its transactions'."""
    new = await asyncio.to_thread(_sightings, statement)
    if not new:
        return []
    stored = await _stored_around(tx, owner_id, statement)
    overlap = await asyncio.to_thread(find_overlap, statement, [*new], [*stored])

    # Of a batch that is known both as a sum and as transactions, only one of the two may be booked.
    repeated = {*overlap.sums}
    for total, parts in overlap.details.items():
        if stored[total]["state"] == "booked":
            repeated.update(parts)
        else:
            await set_aside(tx, [stored[total]["id"]], "duplicate")
    itemized = {each for total, parts in (overlap.sums | overlap.details).items() for each in (total, *parts)}
    update = "update bank_entries set itemized = true where id = any($1)"
    await tx.db.execute(update, [stored[each]["id"] for each in itemized if each in stored])

    fresh = [each for each in new if each not in overlap.same]
    rows = [vars(each) | {"owner_id": owner_id, "itemized": each in itemized} for each in fresh]
    ids = dict(zip(fresh, await insert_rows(tx.db, "bank_entries", rows), strict=True))
    await set_aside(tx, [ids.pop(each) for each in repeated], "duplicate")
    learnt = [(stored[old]["id"], each.marks) for each, old in overlap.same.items() if each.marks.keys() - old.marks]
    await tx.db.executemany("update bank_entries set marks = $2 || marks where id = $1", learnt)
    # An entry that still waits is tried again: this file may say more, or its invoice may have come.
    waiting = {each: stored[old] for each, old in overlap.same.items() if stored[old]["state"] == UNMATCHED}
    ids |= {each: row["id"] for each, row in waiting.items()}

    entries = {each: _entry(key, owner_id, each, new[each]) for each, key in ids.items()}
    says_less = {each for each, row in waiting.items() if row["has_details"] and each.may_be_batch}
    await store_details(tx, [entry for each, entry in entries.items() if each not in says_less])
    outcomes: dict[uuid.UUID, set[str]] = {each.line: set() for each in new}
    for each, entry in sorted(entries.items(), key=lambda pair: (pair[1].day, pair[1].transaction.is_return)):
        if each in waiting and waiting[each]["reason"] == UNDONE:
            continue
        if (outcome := await match_entry(tx, entry)) not in (BOOKED, KNOWN):
            if each not in says_less:
                await tx.db.execute("update bank_entries set reason = $2 where id = $1", entry.id, outcome)
            outcome = KNOWN if each in waiting else UNMATCHED
        outcomes[each.line].add(outcome)
    lines = defaultdict[uuid.UUID, list[StoredEntry]](list)
    for each, entry in entries.items():
        lines[each.line].append(entry)
    for line, batch in lines.items():
        if len(batch) > 1 and UNMATCHED not in outcomes[line]:
            await reject_missing(tx, batch)
    if any(BOOKED in found or KNOWN in found for found in outcomes.values()):
        await _retry_returns(tx, owner_id)
    return [next((each for each in (UNMATCHED, BOOKED) if each in found), KNOWN) for found in outcomes.values()]


async def _retry_returns(tx: AccountingTransaction, owner_id: int) -> None:
    """Book the returns that were imported before the transfers which they take back."""
    query = f"{ENTRIES_SQL} where e.owner_id = $1 and e.state = 'unmatched' and e.reason = $2 order by e.id"
    for row in await tx.db.fetch(query, owner_id, RETURN_OF_UNKNOWN):
        await match_entry(tx, StoredEntry.of(row))


def _sightings(statement: BankStatement) -> dict[Sighting, BankTransaction]:
    """Return the transactions that moved money."""
    found, of_statement = {}, (statement.account, statement.format, statement.opening, statement.closing)
    for entry in statement.entries:
        of_entry = uuid.uuid4(), entry.booked_on, entry.value_on
        for each in entry.transactions:
            amount, marks = as_price(each.amount, entry.currency), marks_of(statement.format, entry, each)
            may_be_batch = each.may_be_batch and len(entry.transactions) == 1
            if amount:
                each = each._replace(bank_reference=each.bank_reference or entry.bank_reference)
                found[Sighting(*of_statement, *of_entry, amount, entry.currency, marks, may_be_batch)] = each
    return found


async def _stored_around(tx: AccountingTransaction, owner_id: int, statement: BankStatement) -> dict[Sighting, Row]:
    days, margin = [entry.day for entry in statement.entries], timedelta(days=2 * DAYS_APART)
    rows = await tx.db.fetch(
        """select *, exists (select from bank_entry_details where entry_id = id) as has_details
           from bank_entries where owner_id = $1 and day between $2 and $3 order by id""",
        owner_id,
        min(days) - margin,
        max(days) + margin,
    )
    names = [each.name for each in fields(Sighting)]
    return {Sighting(*(row[name] for name in names)): row for row in rows}


def _entry(key: int, owner_id: int, sighting: Sighting, transaction: BankTransaction) -> StoredEntry:
    day = sighting.booked_on or sighting.value_on
    assert day
    return StoredEntry(key, owner_id, sighting.format, day, sighting.currency, transaction)
