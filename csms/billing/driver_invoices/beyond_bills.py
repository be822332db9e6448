"""What drivers' invoices add to their bills: fees, and the cents from working out VAT on the totals."""

from decimal import Decimal

from csms.accounts.ledger import LedgerAccount, balance_sql
from csms.common.money import round_money
from csms.db.pool import Row

# The condition that a ledger entry is one that an invoice has added.
BEYOND_BILLS_SQL = "invoice_id is not null and bill_id is null and payment_id is null"
# The items of the invoice `i` with their VAT, or null. An item's amount has its currency's decimals.
ITEMS_GROSS_SQL = """(select round(sum(net * (100 + coalesce(vat_percent, 0)) * 0.01), max(scale(net)))
                      from invoice_items where invoice_id = i.id)"""
# For the month $1, or with null for each.
BEYOND_BILLS_BY_MONTH_SQL = f"""
    select owner_id, month, currency, sum({ITEMS_GROSS_SQL}) as items_gross,
           sum((select {balance_sql(LedgerAccount.DRIVER_RECEIVABLE)} from ledger_entries
                where invoice_id = i.id and {BEYOND_BILLS_SQL})) as beyond_bills
    from invoices i where driver_id is not null and ($1::date is null or month = $1) group by 1, 2, 3"""


def fees_and_rounding(row: Row) -> dict[str, Decimal]:
    """Split a row's `beyond_bills`, from the ledger, into its `items_gross` and the rest."""
    fees = round_money(row["items_gross"] or 0, row["currency"])
    return {"fees": fees, "rounding": round_money((row["beyond_bills"] or 0) - fees, row["currency"])}
