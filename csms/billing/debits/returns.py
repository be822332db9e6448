"""What follows from a returned debit, by its ISO 20022 reason code. No I/O."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

from csms.common.messages import Message

RETRY_AFTER = timedelta(days=7)  # time for the driver to read the notice, and to put money in

_ABOUT_ACCOUNT = frozenset({"AC01", "AC04", "AC06", "AC13", "AG01"})
_ABOUT_MANDATE = frozenset({"MD01", "MD06", "MD07", "MS02", "SL01"})
# Where the law keeps a lack of funds private, banks give MS03.
_PASSING = frozenset({"AM04", "MS03", "ED05"})
_REASONS = {
    "AC01": "return-wrong-account",
    "AC04": "return-account-closed",
    "AM04": "return-no-funds",
    "MD01": "return-no-mandate",
    **dict.fromkeys(("AC06", "AC13", "AG01", "SL01"), "return-account-takes-none"),
    **dict.fromkeys(("MD06", "MS02"), "return-refused"),
}


class EarlierDebit(NamedTuple):
    """A debit of a driver's that was not cancelled."""

    invoice_id: int
    collect_on: date
    iban: str | None
    mandate: str | None
    creditor_id: str
    returned_on: date | None
    reason_code: str | None
    released: bool


def reason_for(code: str | None) -> Message:
    """Return a reason code in words."""
    return Message(_REASONS.get(code or "", "return-other"), reason_code=code or "-")


def suspension(earlier: Sequence[EarlierDebit], iban: str | None, mandate: str | None) -> EarlierDebit | None:
    """Return the debit whose return stops all others, until the account or the mandate that it was about is changed."""
    for debit in earlier:
        is_final = debit.reason_code in _ABOUT_MANDATE or (debit.reason_code in _ABOUT_ACCOUNT and debit.iban == iban)
        if is_final and debit.mandate == mandate and not debit.released:
            return debit
    return None


def may_try_again(returns: Sequence[EarlierDebit], iban: str | None, mandate: str | None) -> bool:
    """Return whether an invoice may be collected after these returns: once, or after a person has seen to it."""
    last = returns[-1]
    is_mended = last.released or (last.iban, last.mandate) != (iban, mandate)
    return is_mended or (len(returns) == 1 and last.reason_code in _PASSING)
