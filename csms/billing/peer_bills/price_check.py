"""Checking that the times and the price on a peer's bill can be right. What cannot is held for a person. No I/O."""

from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

from pydantic import ValidationError

from csms.billing.model import Bill
from csms.common.messages import Message
from csms.common.money import from_euros, round_money
from csms.tariffs.ocpi import Tariff
from csms.tariffs.plausibility import is_unusual
from csms.tariffs.pricing.bounds import max_gross, net_range

CLOCK_ALLOWANCE = timedelta(hours=1)  # how far a charger's or a peer's clock may be ahead of ours
# A charger that was offline asks for its authorizations when it is back.
_MAX_OFFLINE, _MAX_AGE_WITHOUT_AUTHID = timedelta(days=30), timedelta(days=120)
ROUNDING = Decimal("0.02")  # in euros; a peer may round each line


def check_times(bill: Bill, authorized_at: datetime | None, now: datetime) -> Message | None:
    """Return why a bill's times cannot be right, or None."""
    if bill.end < bill.start:
        return Message("bill-ends-before-start")
    if bill.end > now + CLOCK_ALLOWANCE:
        return Message("bill-ends-in-future")
    if authorized_at is None:
        too_old = bill.start < now - _MAX_AGE_WITHOUT_AUTHID
        return Message("offline-bill-too-old", days=(now - bill.start).days) if too_old else None
    early = authorized_at - bill.start
    return Message("bill-starts-before-authid", days=early.days) if early > _MAX_OFFLINE else None


def check_price(bill: Bill, quoted: dict[str, Any] | None) -> Message | None:
    """Return why a bill's price cannot be right, or None.

    It is priced again, by the tariff that was quoted and by the one that it names. Less than was quoted is fine.
    """
    if (quote := readable_tariff(quoted)) and (reason := _differs(bill, quote, may_be_less=True)):
        return Message("quoted-tariff-differs", how=reason)
    if (own := readable_tariff(bill.tariff)) and (reason := _differs(bill, own, may_be_less=False)):
        return Message("own-tariff-differs", how=reason)
    if is_unusual(bill.amount_excl_vat, bill.amount, bill.currency, bill.energy_wh, bill.lines or ()):
        return Message("bill-unusual", amount=bill.amount, currency=bill.currency, wh=bill.energy_wh.normalize())
    return None


def _differs(bill: Bill, tariff: Tariff, *, may_be_less: bool) -> Message | None:
    currency, net = bill.currency, bill.amount_excl_vat
    if tariff.currency != currency:
        return Message("tariff-in-other-currency", currency=tariff.currency)
    (low, high), slack = net_range(tariff, bill.energy_wh, bill.end - bill.start), from_euros(ROUNDING, currency)
    if Fraction(net - slack) > high or (Fraction(net + slack) < low and not may_be_less):
        limit, code = (high, "tariff-gives-less") if Fraction(net) > high else (low, "tariff-gives-more")
        code = "tariff-gives-other" if low == high else code
        return Message(code, expected=round_money(limit, currency), currency=currency, billed=net)
    if (billed := bill.amount) - slack > (gross := max_gross(tariff, net)):
        return Message("tariff-gives-less-vat", expected=round_money(gross, currency), currency=currency, billed=billed)
    return None


def readable_tariff(tariff: dict[str, Any] | None) -> Tariff | None:
    """Return a peer's tariff, or None if there is none or it has terms that we do not know."""
    try:
        return Tariff.model_validate(tariff)
    except ValidationError:
        return None
