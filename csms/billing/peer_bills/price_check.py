"""Whether the times and the price on a peer's bill can be right. What cannot is held for a person."""

from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

from pydantic import ValidationError

from csms.authorization.authorizations import CLOCK_ALLOWANCE
from csms.common.money import rounded, worth_of
from csms.tariffs.ocpi import Tariff
from csms.tariffs.plausibility import is_unusual
from csms.tariffs.pricing.bounds import most_gross, net_range
from ispcp import Bill

# A charger that was offline asks for its authorizations when it is back.
_MAX_OFFLINE, _OLDEST_WITHOUT_AUTHID = timedelta(days=30), timedelta(days=120)
_ROUNDING = Decimal("0.02")  # in euros; a peer may round each line


def doubt_about_times(bill: Bill, authorized_at: datetime | None, now: datetime) -> str | None:
    if bill.end < bill.start:
        return "it ends before it starts"
    if bill.end > now + CLOCK_ALLOWANCE:
        return "it ends in the future"
    if authorized_at is None:
        too_old = bill.start < now - _OLDEST_WITHOUT_AUTHID
        return f"it has no authid, and is {(now - bill.start).days} days old" if too_old else None
    early = authorized_at - bill.start
    return f"it starts {early.days} days before its authid was given" if early > _MAX_OFFLINE else None


def doubt_about_price(bill: Bill, quoted: dict[str, Any] | None) -> str | None:
    """It is priced again: by the tariff that was quoted, and by the one that it names. Less than was quoted is fine."""
    if (quote := _readable(quoted)) and (cause := _differs(bill, quote, may_be_less=True)):
        return f"the tariff that was quoted {cause}"
    if (own := _readable(bill.tariff)) and (cause := _differs(bill, own, may_be_less=False)):
        return f"its own tariff {cause}"
    if is_unusual(bill.amount_excl_vat, bill.amount, bill.currency, bill.energy_wh, bill.lines or ()):
        return f"{bill.amount:f} {bill.currency} for {bill.energy_wh.normalize():f} Wh is far outside the usual"
    return None


def _differs(bill: Bill, tariff: Tariff, *, may_be_less: bool) -> str | None:
    if tariff.currency != bill.currency:
        return f"is in {tariff.currency}"
    (least, most), net = net_range(tariff, bill.energy_wh, bill.end - bill.start), bill.amount_excl_vat
    slack = worth_of(_ROUNDING, bill.currency)
    if Fraction(net - slack) > most or (Fraction(net + slack) < least and not may_be_less):
        limit, word = (most, "at most ") if Fraction(net) > most else (least, "at least ")
        amount = f"{word if least != most else ''}{rounded(limit, bill.currency)} {bill.currency}"
        return f"gives {amount} without VAT, not {net:f}"
    if bill.amount - slack > (gross := most_gross(tariff, net)):
        return f"gives at most {rounded(gross, bill.currency)} {bill.currency} with VAT, not {bill.amount:f}"
    return None


def _readable(tariff: dict[str, Any] | None) -> Tariff | None:
    """A peer's may have terms that we do not know."""
    try:
        return Tariff.model_validate(tariff)
    except ValidationError:
        return None
