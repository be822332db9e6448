"""A bank's statement, whichever format it came in."""

import re
from collections import defaultdict
from datetime import date
from decimal import Decimal
from itertools import accumulate
from typing import NamedTuple

from stdnum import iban

from csms.common.errors import BadValue

MAX_TRANSACTIONS = 20_000
_MAX_AMOUNT = 10**12
_NO_REFERENCE = {"NOTPROVIDED", "NONREF", "NOTAVAILABLE", "EREF", "KREF", "PREF", "MARF"}


class BankTransaction(NamedTuple):
    """One payment into the account, or out of it (a negative amount)."""

    amount: Decimal  # by which the balance changed
    fee: Decimal = Decimal(0)  # what banks have taken, if the amount is after that
    bank_reference: str = ""
    end_to_end_id: str = ""
    batch_ids: tuple[str, ...] = ()  # a message's id, or that of its payment information
    name: str = ""  # the other side's
    iban: str = ""
    text: str = ""
    original: str = ""  # the amount in the currency in which it was sent, if that is another
    is_return: bool = False  # it undoes an earlier one
    return_reason: str = ""
    is_batch: bool = False  # it is known to be the sum of several

    @property
    def may_be_batch(self) -> bool:
        """Whether it could be the sum of transactions that another file lists."""
        return self.is_batch or not (self.end_to_end_id or self.iban or self.name)


class StatementEntry(NamedTuple):
    """One booked line of a statement. Its transactions add up to it."""

    booked_on: date | None  # at least one of the two days is known
    value_on: date | None
    currency: str
    bank_reference: str
    transactions: tuple[BankTransaction, ...]

    @property
    def day(self) -> date:
        """The day on which it was paid."""
        day = self.booked_on or self.value_on
        assert day
        return day

    @property
    def amount(self) -> Decimal:
        """By how much it changed the balance."""
        return sum((each.amount for each in self.transactions), Decimal(0))


class BankStatement(NamedTuple):
    """The entries of one account. A notification has no balances."""

    format: str
    account: str  # an IBAN, or as the bank writes it
    opening: Decimal | None
    closing: Decimal | None
    entries: tuple[StatementEntry, ...]

    @property
    def unexplained(self) -> Decimal:
        """By how much the closing balance differs from the opening balance plus the entries."""
        if self.opening is None or self.closing is None:
            return Decimal(0)
        return self.closing - self.opening - sum(entry.amount for entry in self.entries)

    @property
    def may_follow(self) -> bool:
        """Whether a statement that closes with its opening balance must lie before it, and cannot overlap it."""
        return self.opening is not None and all(accumulate(self._sums_by_day()))

    @property
    def may_precede(self) -> bool:
        """Whether a statement that opens with its closing balance must lie after it, and cannot overlap it."""
        return self.closing is not None and all(accumulate(reversed(self._sums_by_day())))

    def _sums_by_day(self) -> list[Decimal]:
        sums = defaultdict[date, Decimal](Decimal)
        for entry in self.entries:
            sums[entry.day] += entry.amount
        return [sums[day] for day in sorted(sums)]


def squeezed(text: str) -> str:
    """Return only the letters A to Z and the digits, in capitals. Banks and people change all else."""
    return re.sub(r"[^A-Za-z0-9]", "", text).upper()


def one_line(text: str | None, limit: int = 1000) -> str:
    """Return a bank's text as one printable line."""
    return " ".join("".join(c if c.isprintable() else " " for c in (text or "")[: 2 * limit]).split())[:limit]


def reference_in(text: str | None) -> str:
    """Return a reference, or nothing for the words that banks put where there is none."""
    return "" if squeezed(text or "").strip("0") in {"", *_NO_REFERENCE} else one_line(text, 70)


def iban_in(text: str | None) -> str:
    """Return the text as an IBAN, or nothing if it is none."""
    number = squeezed(text or "")
    return number if 15 <= len(number) <= 34 and iban.is_valid(number, check_country=False) else ""


def read_amount(text: str) -> Decimal:
    """Return an amount that has no sign."""
    if not re.fullmatch(r"\+?([0-9]{1,18}\.?|[0-9]{0,18}\.[0-9]{1,8})", text) or Decimal(text) >= _MAX_AMOUNT:
        raise BadValue("bank-bad-field", name="amount", value=one_line(text, 40))
    return Decimal(text)
