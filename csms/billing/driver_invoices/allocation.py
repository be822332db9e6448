"""Which of a driver's invoices their payments settle. No I/O."""

from collections.abc import Sequence
from decimal import Decimal


def still_owed(
    amounts: Sequence[Decimal], named: Sequence[Decimal], unnamed: Decimal, older_debt: Decimal
) -> list[Decimal]:
    """Return what is owed on each invoice, oldest first.

    `named` is what was paid for each invoice, and `unnamed` what was paid without naming one. That, credit notes, and
    what was paid too much on any invoice settle `older_debt`, and then the oldest invoices. If more was paid back than
    that, the newest invoices are open again.
    """
    owed = [max(amount - paid, Decimal(0)) for amount, paid in zip(amounts, named, strict=True)]
    spare = unnamed + sum(named) + sum(owed) - sum(amounts)
    spare -= min(older_debt, max(spare, Decimal(0)))
    for n in range(len(owed)) if spare > 0 else reversed(range(len(owed))):
        change = min(spare, owed[n]) if spare > 0 else max(spare, min(owed[n] - amounts[n], Decimal(0)))
        owed[n] -= change
        spare -= change
    return owed
