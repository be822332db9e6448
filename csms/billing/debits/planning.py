"""Deciding what to collect from a driver, and on which day. No I/O."""

from collections.abc import Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import NamedTuple

from dateutil.relativedelta import relativedelta

from csms.billing.debits import sepa
from csms.billing.debits.returns import RETRY_AFTER, EarlierDebit, may_try_again, reason_for, suspension
from csms.common.messages import Message

_MANDATE_LAPSES_AFTER = relativedelta(months=36)
_NOTICE = timedelta(days=14)  # the scheme's, unless fewer days to pay are agreed


class OpenInvoice(NamedTuple):
    """An invoice on which something is owed."""

    id: int
    number: str
    payment_reference: str
    currency: str
    due_on: date
    owed: Decimal
    pending: Decimal
    issued_on: date
    made_on: date | None  # its PDF
    announced_mandate: str | None  # None if the driver was asked for a transfer, by the invoice or by a reminder
    with_rent: bool = False


class DebtorAccount(NamedTuple):
    """A driver who owes on invoices, with all that decides whether it may be collected."""

    id: int
    name: str
    address: str | None
    country: str | None
    iban: str | None
    bic: str | None
    mandate: str | None
    mandate_date: date | None
    balance: Decimal  # in euros, with the open months
    pending: Decimal  # also for invoices that were paid in another way meanwhile
    invoices: Sequence[OpenInvoice]  # oldest first, as are the debits
    earlier: Sequence[EarlierDebit]
    legal_name: str | None = None


class CollectionTerms(NamedTuple):
    """Who collects, and when."""

    iban: str
    creditor_id: str
    today: date
    on: date | None = None  # by default, each invoice's due date
    used_elsewhere: bool = False  # the old mandates that were never used here


class PlannedDebit(NamedTuple):
    """An amount to collect for an invoice."""

    debtor: DebtorAccount
    invoice: OpenInvoice
    amount: Decimal
    collect_on: date
    is_retry: bool
    is_announced: bool  # otherwise the driver has yet to be told of it
    has_new_iban: bool
    former_creditor_id: str | None


class Omission(NamedTuple):
    """An amount that is owed, but is not collected."""

    debtor: DebtorAccount
    invoice: OpenInvoice
    amount: Decimal
    reason: Message


def plan_debits(debtor: DebtorAccount, terms: CollectionTerms) -> list[PlannedDebit | Omission]:
    """Return what becomes of each amount that a driver owes and that is not on its way already."""
    owed = sum(invoice.owed for invoice in debtor.invoices if invoice.currency == "EUR")
    room, plan = min(debtor.balance, Decimal(owed)) - debtor.pending, list[PlannedDebit | Omission]()
    for invoice in debtor.invoices:
        if (wanted := invoice.owed - invoice.pending) <= 0:
            continue
        returns = [each for each in debtor.earlier if each.invoice_id == invoice.id and each.returned_on]
        retry_on = [each.returned_on + RETRY_AFTER for each in returns if each.returned_on and not each.released]
        is_announced = _is_announced(debtor, invoice, returns)
        told_on = (is_announced and invoice.made_on) or terms.today
        after_notice = told_on + min(_NOTICE, invoice.due_on - invoice.issued_on)
        first = terms.on or sepa.first_collection_day(terms.today)
        day = sepa.business_day(max(invoice.due_on, after_notice, first, *retry_on))
        reason = Message("paid-with-rent") if invoice.with_rent else mandate_problem(debtor, terms, day)
        reason = reason or _invoice_problem(debtor, invoice, returns)
        if not reason and terms.on and day > sepa.business_day(terms.on):
            reason = Message("debit-not-due", day=day.isoformat())
        amount = Decimal(0) if reason else max(min(wanted, room), Decimal(0))
        if amount:
            room -= amount
            amendments = _amendments(debtor, terms)
            plan.append(PlannedDebit(debtor, invoice, amount, day, bool(returns), is_announced, *amendments))
        if amount < wanted:
            plan.append(Omission(debtor, invoice, wanted - amount, reason or Message("debit-covered")))
    return plan


def _is_announced(debtor: DebtorAccount, invoice: OpenInvoice, returns: Sequence[EarlierDebit]) -> bool:
    """Return whether the driver expects a debit. One who does not may be making a transfer."""
    if returns:
        return returns[-1].released or (returns[-1].iban, returns[-1].mandate) == (debtor.iban, debtor.mandate)
    return invoice.announced_mandate == debtor.mandate


def mandate_problem(debtor: DebtorAccount, terms: CollectionTerms, day: date) -> Message | None:
    """Return why nothing can be collected from a driver on a day, if that is so."""
    if not (debtor.iban and debtor.mandate and debtor.mandate_date):
        return Message("debit-no-mandate")
    if debtor.mandate_date > terms.today:
        return Message("mandate-in-future")
    if returned := suspension(debtor.earlier, debtor.iban, debtor.mandate):
        return Message("debit-mandate-suspended", reason=reason_for(returned.reason_code))
    uses = [each.collect_on for each in debtor.earlier if each.mandate == debtor.mandate]
    if max([debtor.mandate_date, *uses]) + _MANDATE_LAPSES_AFTER < day and (uses or not terms.used_elsewhere):
        return Message("debit-mandate-lapsed" if uses else "debit-mandate-old")
    if not sepa.is_in_sepa(debtor.iban):
        return Message("debit-outside-sepa")
    if sepa.needs_address(debtor.iban, terms.iban) and not (
        debtor.bic and sepa.postal_address(debtor.address, debtor.country)
    ):
        return Message("debit-needs-address")
    return None


def _invoice_problem(debtor: DebtorAccount, invoice: OpenInvoice, returns: Sequence[EarlierDebit]) -> Message | None:
    if invoice.currency != "EUR":
        return Message("debit-not-in-euros")
    if returns and not may_try_again(returns, debtor.iban, debtor.mandate):
        return Message("debit-came-back", reason=reason_for(returns[-1].reason_code))
    return None


def _amendments(debtor: DebtorAccount, terms: CollectionTerms) -> tuple[bool, str | None]:
    """Return whether the account has changed under the mandate, and the former creditor id if that has.

    A returned debit may not have reached the driver's bank, so its amendment is told again.
    """
    if not (uses := [each for each in debtor.earlier if each.mandate == debtor.mandate]):
        return False, None
    known = next((each for each in reversed(uses) if not each.returned_on), uses[0])
    return known.iban != debtor.iban, known.creditor_id if known.creditor_id != terms.creditor_id else None
