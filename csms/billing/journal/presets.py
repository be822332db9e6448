"""The usual numbers in DATEV's standard charts of accounts. What depends on the business is left out."""

from collections.abc import Iterator
from typing import Literal

from csms.accounts.ledger import LedgerAccount
from csms.billing.journal.numbering import OwnNumber
from csms.billing.journal.vouchers import SALES

Preset = Literal["skr03", "skr04"]

# The account, the rate, its numbers in SKR03 and in SKR04, and the BU key.
_NUMBERS = [
    *((account, "19", "8400", "4400", None) for account in sorted(SALES)),
    *((account, "7", "8300", "4300", None) for account in sorted(SALES)),
    (LedgerAccount.VAT_CHARGED, "19", "1776", "3806", "3"),
    (LedgerAccount.VAT_CHARGED, "7", "1771", "3801", "2"),
    (LedgerAccount.VAT_PAID, "19", "1576", "1406", "9"),
    (LedgerAccount.VAT_PAID, "7", "1571", "1401", "8"),
    (LedgerAccount.BANK, "", "1200", "1800", None),
    (LedgerAccount.CARD_PAYMENTS, "", "1360", "1460", None),
    (LedgerAccount.BANK_FEES, "", "4970", "6855", None),
    (LedgerAccount.WRITTEN_OFF, "", "2400", "6930", None),
    (LedgerAccount.DRIVER_RECEIVABLE, "", "10000", "10000", None),
    (LedgerAccount.PEER_RECEIVABLE, "", "10000", "10000", None),
    (LedgerAccount.PEER_PAYABLE, "", "70000", "70000", None),
]


def preset_numbers(preset: Preset, account_length: int) -> Iterator[OwnNumber]:
    """Give a chart's numbers. Longer ones end in zeros."""
    for account, rate, skr03, skr04, key in _NUMBERS:
        number = (skr03 if preset == "skr03" else skr04) + "0" * (account_length - 4)
        yield OwnNumber(account, rate, number, key, automatic=account in SALES)
