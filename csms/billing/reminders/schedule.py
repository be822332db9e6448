"""When an overdue invoice gets a reminder, and when it blocks its driver. No I/O."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

_NOTICE = timedelta(days=7)  # from the first word of a block to the block
_NEWS_KEEPS = timedelta(days=5)  # after that, too much may have been paid unseen


class ReminderPolicy(NamedTuple):
    """An owner's settings, and how far its payments are known. Days count from the due date."""

    days: Sequence[int]
    block_days: int | None
    known_until: date | None  # all payments up to this day are booked


class Arrears(NamedTuple):
    """How an invoice has been chased so far."""

    late_since: date  # its due date, or the day on which its debit came back
    sent: int
    reminded_on: date | None
    block_on: date | None  # as it was announced


def is_current(policy: ReminderPolicy, today: date) -> bool:
    """Return whether the payments are known well enough to say that somebody has not paid."""
    return policy.known_until is not None and today - policy.known_until <= _NEWS_KEEPS


def is_reminder_due(policy: ReminderPolicy, arrears: Arrears, today: date) -> bool:
    """Return whether the next reminder is due, or one that only announces a block."""
    if not (policy.known_until and is_current(policy, today)):
        return False
    late, days, sent = (policy.known_until - arrears.late_since).days, policy.days, arrears.sent
    rested = today - (arrears.reminded_on or date.min)
    if sent < len(days) and late >= days[sent] and (not sent or rested.days >= days[sent] - days[sent - 1]):
        return True
    if not policy.block_days or arrears.block_on:
        return False
    return late >= max(policy.block_days - _NOTICE.days, 1) and rested >= _NOTICE


def block_day(policy: ReminderPolicy, arrears: Arrears, today: date) -> date | None:
    """Return the day of the block that a reminder sent today announces."""
    if not policy.block_days:
        return None
    return max(arrears.late_since + timedelta(days=policy.block_days), arrears.block_on or today + _NOTICE)


def is_block_due(policy: ReminderPolicy, arrears: Arrears, today: date) -> bool:
    """Return whether a block was announced, and the invoice is known to have been unpaid on its day."""
    day = arrears.block_on and block_day(policy, arrears, today)
    return bool(day and policy.known_until and is_current(policy, today) and day <= policy.known_until)
