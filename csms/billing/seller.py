"""Who sells the charging: the name, the VAT and the invoice numbers on bills and invoices.

There is one seller, the installation's provider. Billing and roaming read its details only through this module.
"""

from decimal import Decimal
from typing import NamedTuple

from csms.billing.transaction import AccountingTransaction
from csms.db.pool import Db
from csms.tariffs.admin.changes import LIABLE_FOR_VAT_SQL


class Seller(NamedTuple):
    """The legal party that issues bills and invoices."""

    provider_id: str
    legal_name: str | None
    address: str | None
    vat_id: str | None
    vat: Decimal | None  # its usual rate, in percent
    payment_details: str | None
    liable_for_vat: bool


async def seller_for(db: Db, site_id: int | None) -> Seller:
    """Return the seller at a site. With None, return the provider itself, which is who peers deal with."""
    (row,) = await db.fetch(
        f"""select provider_id, legal_name, address, vat_id, vat, payment_details,
                   {LIABLE_FOR_VAT_SQL} as liable_for_vat from installation"""
    )
    return Seller(**row)


async def next_invoice_number(tx: AccountingTransaction, seller: Seller) -> str:
    """Take the next number of a seller's invoices. If the transaction fails, the number is not used up."""
    count = "update installation set last_invoice_number = last_invoice_number + 1 returning last_invoice_number"
    return f"{seller.provider_id}-{await tx.db.fetchval(count):06}"
