"""What drivers' invoices add to their bills: fees, and the cents from working out VAT on the totals."""

from decimal import Decimal

from csms.common.money import round_money
from csms.db.pool import Row

# The condition that a ledger entry is one that an invoice has added.
BEYOND_BILLS_SQL = "bill_id is null and payment_id is null"
# The sum of `invoice_items` with their VAT, not yet rounded.
ITEMS_GROSS_SQL = "sum(net * (100 + coalesce(vat_percent, 0)) * 0.01)"


def fees_and_rounding(row: Row) -> dict[str, Decimal]:
    """Split a row's `beyond_bills`, from the ledger, into its `items_gross` and the rest."""
    fees = round_money(row["items_gross"] or 0, row["currency"])
    return {"fees": fees, "rounding": round_money((row["beyond_bills"] or 0) - fees, row["currency"])}
