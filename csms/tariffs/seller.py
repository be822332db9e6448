"""Who sells the charging: the name, the VAT and the invoice numbers on bills and invoices.

There is one seller, the installation's provider. Its details are read only here.
"""

from decimal import Decimal
from typing import NamedTuple

from csms.db.pool import Db

# Whether the seller must charge VAT.
LIABLE_FOR_VAT_SQL = "(select vat_id is not null or coalesce(vat, 0) > 0 from installation)"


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


async def next_invoice_number(db: Db, seller: Seller) -> str:
    """Take a seller's next invoice number. Call it within a transaction, so that a failure uses up no number."""
    count = "update installation set last_invoice_number = last_invoice_number + 1 returning last_invoice_number"
    return f"{seller.provider_id}-{await db.fetchval(count):06}"
