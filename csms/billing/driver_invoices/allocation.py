"""Which of a driver's invoices their payments settle. No I/O."""

from collections.abc import Sequence
from decimal import Decimal


def still_owed(balances: Sequence[Decimal], credit: Decimal) -> list[Decimal]:
    """Return what is owed on each invoice, oldest first.

    A balance is an invoice's amount less the payments that named it. `credit` was paid without naming one. That, credit
    notes, and what was paid too much on any invoice settle the oldest first.
    """
    spare = max(credit - sum(balance for balance in balances if balance < 0), Decimal(0))
    owed = []
    for balance in balances:
        due = max(balance, Decimal(0))
        owed.append(max(due - spare, Decimal(0)))
        spare = max(spare - due, Decimal(0))
    return owed
