"""The journal as a plain table."""

from collections.abc import Iterable
from decimal import Decimal

from csms.billing.journal.numbering import JournalLine
from csms.common.money import as_price
from csms.tabular.export import as_csv


def journal_csv(lines: Iterable[JournalLine], *, decimal_comma: bool) -> bytes:
    """Return a CSV file with a row for each line."""
    return as_csv([*map(_row, lines)], decimal_comma=decimal_comma).encode()


def _row(line: JournalLine) -> dict[str, object]:
    voucher, amounts = line.voucher, line.amounts
    rate = amounts.rate if amounts.taxed else ""
    return {
        "document": voucher.number,
        "date": line.day.isoformat(),
        "debit": line.debit,
        "credit": line.credit,
        "net": as_price(amounts.net, voucher.currency),
        "vat": as_price(amounts.vat, voucher.currency),
        "gross": as_price(line.gross, voucher.currency),
        "currency": voucher.currency,
        "vat_rate": Decimal(rate) if rate[:1].isdigit() else rate,
        "vat_code": line.code,
        "vat_account": line.vat_account,
        "type": "transfer" if not amounts.taxed else "sale" if amounts.taxed == amounts.credit else "purchase",
        "text": f"{voucher.kind.capitalize()} {voucher.name}".strip(),
        "document_date": voucher.day.isoformat(),
    }
