"""Who sells the charging: the name, the VAT, the bank account and the invoice numbers on bills and invoices.

Each owner is a seller. The provider is the first, and in most installations the only one.
"""

from decimal import Decimal
from typing import NamedTuple

from csms.db.isolation.tables import PROVIDER as PROVIDER
from csms.db.pool import Db

# Whether the seller `o` must charge VAT.
LIABLE_SQL = "(o.vat_id is not null or coalesce(o.vat, 0) > 0)"
# In whose books the charging session `s` is billed: its payer's, or while it has none, its site's owner's.
BOOKS_SQL = f"""case when s.driver_id is not null then (select owner_id from drivers where id = s.driver_id)
                     when s.peer_id is not null then {PROVIDER} else s.owner_id end"""
# Of its seller: whether it is liable, and the only VAT rate that is right where the site is another's.
SELLER_VAT_SQL = f"""(select {LIABLE_SQL} from owners o where o.id = {BOOKS_SQL}) as liable_for_vat,
                     (select coalesce(o.vat, case when not {LIABLE_SQL} then 0 end) from owners o
                      where o.id = {BOOKS_SQL} and o.id <> s.owner_id) as sellers_vat"""


class Seller(NamedTuple):
    """The legal party that issues bills and invoices."""

    owner_id: int
    provider_id: str
    legal_name: str | None
    address: str | None
    country: str | None
    vat_id: str | None
    vat: Decimal | None  # its usual rate, in percent
    payment_details: str | None
    iban: str | None
    creditor_id: str | None
    payment_days: int
    liable_for_vat: bool

    @property
    def lacks_vat_rate(self) -> bool:
        """Whether it must charge VAT, and has not said how much."""
        return self.liable_for_vat and self.vat is None


class InvoiceNumber(NamedTuple):
    """A number of a seller's series, as it is printed and as it is counted."""

    text: str
    serial: int


async def seller_of(db: Db, owner_id: int) -> Seller:
    """Return an owner's details."""
    (row,) = await db.fetch(
        f"""select o.id as owner_id, provider_id, legal_name, address, country, vat_id, vat, payment_details, iban,
                   creditor_id, payment_days, {LIABLE_SQL} as liable_for_vat
            from installation, owners o where o.id = $1""",
        owner_id,
    )
    return Seller(**row)


async def own_seller(db: Db) -> Seller:
    """Return the owner that a connection is kept to, or else the provider."""
    return await seller_of(db, await db.fetchval("select min(id) from owners"))


async def next_invoice_numbers(db: Db, owner_id: int, how_many: int) -> list[InvoiceNumber]:
    """Take an owner's next invoice numbers. Call it within a transaction, so that a failure uses up no number."""
    ((prefix, last),) = await db.fetch(
        """update owners set last_invoice_number = last_invoice_number + $2 where id = $1
           returning coalesce(invoice_prefix, (select provider_id from installation)), last_invoice_number""",
        owner_id,
        how_many,
    )
    return [InvoiceNumber(f"{prefix}-{serial:06}", serial) for serial in range(last - how_many + 1, last + 1)]
