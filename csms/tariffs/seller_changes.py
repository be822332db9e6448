"""Changing a seller's details. The provider and every other owner have the same."""

from typing import Annotated, Literal

from pydantic import Field

from csms.common.errors import Conflict
from csms.db.pool import Db
from csms.operations.changes import Changes
from csms.operations.fields import Text, Unaudited
from csms.operations.party_fields import Country, CreditorId, Iban
from csms.tariffs.seller import PROVIDER, seller_of
from csms.tariffs.simple_tariffs import TypedVat


class SellerChanges(Changes):
    """Changes to a seller's details. Each field is a column of `owners`."""

    legal_name: Text | None = Field(None, description="The name on invoices and statements.")
    address: Text | None = Field(None, description="The address, with commas between its lines.")
    country: Country | None = Field(None, description="The country, such as DE.")
    vat_id: Text | None = Field(None, description="The VAT id.")
    vat: TypedVat | Literal[""] | None = Field(
        None, description="The usual VAT in percent. New tariffs get it, and so do peers' bills that come without VAT."
    )
    iban: Annotated[Iban | None, Unaudited] = Field(None, description="The bank account that invoices are paid to.")
    creditor_id: Annotated[CreditorId | None, Unaudited] = Field(
        None, description="The SEPA creditor id, for direct debits."
    )
    payment_details: Annotated[Text | None, Unaudited] = Field(None, description="How to pay, in your own words.")
    payment_days: int | None = Field(
        None, ge=1, le=365, description="How many days drivers have to pay an invoice. By default, 14."
    )


async def require_no_ocpi_link(db: Db, field: str) -> None:
    """Refuse to change our country or party id while peers hold our cards, sites and bills under them."""
    query = "select provider_id from peers join ocpi_links on peer_id = id where registered_at is not null order by 1"
    if peers := [name for (name,) in await db.fetch(query)]:
        raise Conflict("own-party-in-use", peers=peers, field=field)


async def update_seller(db: Db, owner_id: int, changes: SellerChanges) -> None:
    """Store the details that are given. An empty one is removed, and the fields of a subclass are left to it."""
    if owner_id == PROVIDER and changes.country not in (None, (await seller_of(db, PROVIDER)).country):
        await require_no_ocpi_link(db, "country")
    for column, value in changes.model_dump(include={*SellerChanges.model_fields}, exclude_none=True).items():
        await db.execute(f"update owners set {column} = $2 where id = $1", owner_id, None if value == "" else value)
