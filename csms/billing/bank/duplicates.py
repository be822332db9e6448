"""Which of a statement's transactions are stored already. No I/O.

No id holds across files and formats. So transactions of one day and amount are paired off, the most alike first, unless
something tells them apart. What is left over is new: two equal transfers in one statement stay two.
"""

import hashlib
import re
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from csms.billing.bank.formats.model import BankStatement, BankTransaction, StatementEntry, squeezed
from csms.billing.bank.references import payment_references

DAYS_APART = 5  # by which two formats may differ on one entry's day
_LOOSE_MARKS = "entry", "end-to-end", "name"  # these show likeness, but formats may spell them differently


@dataclass(eq=False)
class Sighting:
    """A transaction as a statement showed it. Each field is a column of `bank_entries`."""

    account: str
    format: str
    opening: Decimal | None
    closing: Decimal | None
    line: uuid.UUID
    booked_on: date | None
    value_on: date | None
    amount: Decimal
    currency: str
    marks: dict[str, str]
    may_be_batch: bool
    itemized: bool = False


class Overlap(NamedTuple):
    """What a statement has in common with what is stored."""

    same: dict[Sighting, Sighting]  # the stored one, by the new one
    sums: dict[Sighting, list[Sighting]]  # a new sum, and its stored transactions
    details: dict[Sighting, list[Sighting]]  # a stored sum, and its new transactions


def marks_of(format_name: str, entry: StatementEntry, transaction: BankTransaction) -> dict[str, str]:
    """Return hashes of what tells a transaction from others. Those of people's data are too short to find anybody."""
    ids = {
        f"{format_name} transaction": transaction.bank_reference,
        f"{format_name} entry": entry.bank_reference,
        "entry": entry.bank_reference,
    }
    personal = {
        f"{format_name[:4]} end-to-end": transaction.end_to_end_id,
        "end-to-end": transaction.end_to_end_id,
        "reference": "".join(payment_references(transaction.text)[:1]),
        "iban": transaction.iban,
        f"{format_name} text": "" if transaction.is_batch else transaction.text,
        "name": squeezed(transaction.name)[:20],
    }
    return {
        name: hashlib.sha256(squeezed(value).encode()).hexdigest()[: 16 if name in ids else 5]
        for name, value in (ids | personal).items()
        if squeezed(value)
    }


def is_account(written: str, iban: str) -> bool:
    """Say whether an account, as a statement writes it, is the one with this IBAN."""
    if _is_iban(written):
        return squeezed(written) == iban
    numbers = _numbers(written)
    return len("".join(numbers)) >= 6 and all(number in iban[4:] for number in numbers)


def find_overlap(statement: BankStatement, new: Sequence[Sighting], stored: Sequence[Sighting]) -> Overlap:
    """Compare a statement's transactions with the stored ones of about those days."""
    stored = _comparable(statement, new, stored)
    same = _pair(new, stored)
    taken = {*same.values()}
    new = [each for each in new if each not in same]
    stored = [each for each in stored if each not in taken and not each.itemized]
    sums = _batches(new, stored)
    taken = {each for parts in sums.values() for each in parts}
    details = _batches([each for each in stored if each not in taken], [each for each in new if each not in sums])
    return Overlap(same, sums, details)


def _numbers(account: str) -> list[str]:
    return [number.lstrip("0") for number in re.findall(r"\d+", account.replace(".", ""))]


def _may_be_same_account(one: str, other: str, *, same_format: bool) -> bool:
    """Between formats, a national number may be any IBAN's, since not every country builds the one from the other."""
    if _is_iban(one) and _is_iban(other):
        return squeezed(one) == squeezed(other)
    either_way = is_account(one, squeezed(other)) or is_account(other, squeezed(one))
    return not same_format or either_way or _numbers(one) == _numbers(other)


def _is_iban(account: str) -> bool:
    return bool(re.fullmatch(r"[A-Z]{2}\d\d[A-Z0-9]{11,30}", squeezed(account)))


def _comparable(statement: BankStatement, new: Sequence[Sighting], stored: Sequence[Sighting]) -> list[Sighting]:
    """Leave out other accounts, and the statements just before and after this one, which may share a day with it."""
    references = {each.marks.get("entry") for each in new} - {None}
    follows, precedes = statement.may_follow, statement.may_precede

    def is_adjacent(each: Sighting) -> bool:
        if each.format != statement.format or each.opening == statement.opening:
            return False
        return (follows and each.closing == statement.opening) or (precedes and each.opening == statement.closing)

    ours = {
        (account, name)
        for account, name in {(each.account, each.format) for each in stored}
        if _may_be_same_account(account, statement.account, same_format=name == statement.format)
    }
    return [
        each
        for each in stored
        if (each.account, each.format) in ours and (each.marks.get("entry") in references or not is_adjacent(each))
    ]


def _pair(new: Sequence[Sighting], stored: Sequence[Sighting]) -> dict[Sighting, Sighting]:
    same: dict[Sighting, Sighting] = {}
    free = dict.fromkeys(stored)
    order = "transaction", "end-to-end", "reference", "entry", "iban", "text", "name", None
    for kind in order if new else ():
        name = f"{new[0].format} {kind}" if kind in ("transaction", "text") else kind or ""
        alike = defaultdict[object, dict[Sighting, None]](dict)
        for old in free:
            alike[old.amount, old.currency, old.marks.get(name)][old] = None
        for each in new:
            if each not in same and (not kind or name in each.marks):
                group = alike[each.amount, each.currency, each.marks.get(name)]
                if found := next((old for old in group if _may_be_same(each, old)), None):
                    same[each] = found
                    del group[found], free[found]
    return same


def _may_be_same(new: Sighting, old: Sighting) -> bool:
    if not _same_day(new, old):
        return False
    differing = {name for name, value in new.marks.items() if old.marks.get(name, value) != value}
    if f"{new.format} entry" in new.marks.keys() & old.marks.keys():  # the bank's own reference outweighs a text
        differing.discard(f"{new.format} text")
    return differing <= {*_LOOSE_MARKS}


def _same_day(one: Sighting, other: Sighting) -> bool:
    first, second = one.booked_on or one.value_on, other.booked_on or other.value_on
    assert first and second
    if first == second or (not (one.booked_on and other.booked_on) and one.value_on == other.value_on):
        return True
    has_its_reference = "entry" in one.marks and one.marks["entry"] == other.marks.get("entry")
    return has_its_reference and one.format != other.format and abs(first - second).days <= DAYS_APART


def _batches(sums: Sequence[Sighting], parts: Sequence[Sighting]) -> dict[Sighting, list[Sighting]]:
    """Return those of `sums` that a group of `parts` adds up to."""
    groups = defaultdict[object, list[list[Sighting]]](list)
    for group in _groups(parts):
        groups[sum(each.amount for each in group), group[0].currency].append(group)
    found: dict[Sighting, list[Sighting]] = {}
    taken: set[Sighting] = set()
    for total in sums:
        for group in groups[total.amount, total.currency] if total.may_be_batch else ():
            first, name = group[0], f"{total.format} entry"
            is_other = name in total.marks and first.marks.get(name, total.marks[name]) != total.marks[name]
            is_other |= first.format == total.format and first.line != group[-1].line
            if not is_other and _same_day(total, first) and taken.isdisjoint(group):
                found[total] = group
                taken.update(group)
                break
    return found


def _groups(parts: Sequence[Sighting]) -> Iterator[list[Sighting]]:
    """Yield what another statement could show as one sum: an entry's transactions, or a day's notifications."""
    groups = defaultdict[object, list[Sighting]](list)
    for each in parts:
        groups[each.line].append(each)
    for each in parts:
        if each.format == "camt.054":
            day = each.booked_on or each.value_on, each.currency
            for key in (day, each.marks.get("entry", each.line)), (day, each.amount > 0), day:
                groups[key].append(each)
    return (group for group in groups.values() if len(group) > 1)
