"""What to do next with the money of one payment. No I/O."""

from decimal import Decimal
from typing import Literal, NamedTuple

from csms.card_payments.providers.provider import PaymentStatus


class PaymentClaim(NamedTuple):
    """How much of a payment is ours to keep. One that is not final is a guess, made before a reservation lapses."""

    amount: Decimal
    is_final: bool = True


class MoneyMove(NamedTuple):
    """One call to the payment provider."""

    verb: Literal["take", "release", "refund"]
    amount: Decimal = Decimal(0)


def next_move(status: PaymentStatus, claim: PaymentClaim | None, reserved: Decimal, step: Decimal) -> MoneyMove | None:
    """Return the move that brings a payment to its claim, or None. What cannot be paid exactly is rounded down."""
    if claim is None:
        return None
    keep = max(min(claim.amount, reserved), Decimal(0)) // step * step
    if status.state == "held":
        return MoneyMove("take", keep) if keep else MoneyMove("release")
    too_much = status.taken - status.refunded - status.disputed - keep
    return MoneyMove("refund", too_much) if claim.is_final and too_much > 0 else None
