"""Giving a journal's lines the owner's own account numbers and VAT codes. No I/O."""

from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from csms.accounts.ledger import LedgerAccount, Payer
from csms.billing.journal.vouchers import (
    NO_RATE,
    PURCHASES,
    REVERSE_CHARGE,
    VAT_ACCOUNTS,
    Voucher,
    VoucherLine,
    percent_of,
    vat_account_for,
)
from csms.common.errors import Conflict
from csms.common.messages import Message


class OwnNumber(NamedTuple):
    """A row of `account_numbers`."""

    account: str
    vat: str = ""
    number: str | None = None
    code: str | None = None
    automatic: bool = False
    peer_id: int | None = None
    driver_id: int | None = None


class JournalLine(NamedTuple):
    """A voucher's line, in the owner's numbers."""

    voucher: Voucher
    amounts: VoucherLine
    day: date  # within the month
    debit: str
    credit: str
    vat_account: str
    code: str
    automatic: bool

    @property
    def gross(self) -> Decimal:
        """Its amount with VAT."""
        return self.amounts.net + self.amounts.vat


def journal_lines(vouchers: Iterable[Voucher], own: Sequence[OwnNumber], first: date, last: date) -> list[JournalLine]:
    """Return the lines of the month with these days. Raises `Conflict`, naming every number and code that it lacks."""
    chart = _Chart(own)
    lines = [chart.line(each, line, min(max(each.day, first), last)) for each in vouchers for line in each.lines()]
    if chart.missing:
        raise Conflict("journal-lacks-numbers", missing=[_lack(*each) for each in sorted(chart.missing)])
    return lines


class _Chart:
    """Looks numbers up, and notes those that are missing."""

    def __init__(self, own: Sequence[OwnNumber]) -> None:
        self._numbers = {(row.account, row.vat, Payer(row.peer_id, row.driver_id)): row.number for row in own}
        self._codes = {(row.account, row.vat): row.code for row in own}
        self._automatic = {row.number: row.vat for row in own if row.automatic}
        self.missing: set[tuple[str, str, bool]] = set()  # the account, the rate, and whether it is the code

    def line(self, voucher: Voucher, line: VoucherLine, day: date) -> JournalLine:
        numbers = {
            side: self._number(side, line.rate if side == line.taxed or side in VAT_ACCOUNTS else "", voucher.payer)
            for side in (line.debit, line.credit)
        }
        vat_number, code, automatic = "", "", False
        if line.taxed:
            vat_account, automatic = vat_account_for(line.taxed), numbers[line.taxed] in self._automatic
            if line.vat or percent_of(line.rate):
                vat_number = self._number(vat_account, line.rate, Payer())
            code = self._codes.get((vat_account, line.rate)) or ""
            is_taxed = percent_of(line.rate) or (line.rate == REVERSE_CHARGE and line.taxed in PURCHASES)
            if is_taxed and not (code or automatic):
                self.missing.add((vat_account, line.rate, True))
        return JournalLine(voucher, line, day, numbers[line.debit], numbers[line.credit], vat_number, code, automatic)

    def _number(self, account: LedgerAccount, rate: str, payer: Payer) -> str:
        number = self._numbers.get((account, "", payer)) if any(payer) else None
        number = number or self._numbers.get((account, rate, Payer()))
        # These two must not get lost among the usual sales, or among the VAT that can be claimed back.
        if not (rate == REVERSE_CHARGE or (rate == NO_RATE and account in VAT_ACCOUNTS)):
            number = number or self._numbers.get((account, "", Payer()))
        if not number or self._automatic.get(number, rate) != rate:  # DATEV would take out another rate's VAT
            self.missing.add((account, rate, False))
        return number or ""


def _lack(account: str, rate: str, is_code: bool) -> Message:
    name = Message("journal-account", ledger_account=str(account))
    if rate:
        name = Message("journal-account-at", name=name, rate=f"{rate} %" if rate[0].isdigit() else rate)
    return Message("journal-code-of", name=name) if is_code else name
