"""A peer's prices as our driver will be billed them: with our own VAT, where that replaces the peer's."""

from decimal import Decimal
from fractions import Fraction
from typing import Any

from csms.billing.model import Bill, ResaleTerms
from csms.billing.peer_bills.price_check import readable_tariff
from csms.billing.peer_bills.resale import resale_terms
from csms.common.messages import Message
from csms.common.money import to_places
from csms.db.pool import Db
from csms.tariffs.ocpi import Price, PriceComponent, Tariff
from csms.tariffs.seller import PROVIDER
from csms.tariffs.wording import price_list


async def terms_for_driver(db: Db, peer_id: int, driver_id: int | None) -> ResaleTerms:
    """Return which VAT a driver is billed on this peer's bills."""
    owner_id = await db.fetchval("select owner_id from drivers where id = $1", driver_id)
    return await resale_terms(db, peer_id, owner_id or PROVIDER)


def resold_amount(terms: ResaleTerms, net: Decimal, gross: Decimal) -> Decimal | None:
    """Return what a driver pays for a peer's amount, or None if it is passed on as it is."""
    bill = Bill.model_construct(amount_excl_vat=net, amount=gross)  # type: ignore[call-arg]
    vat = terms.vat_on(bill)
    return None if vat is None else to_places(terms.net_of(bill) * Fraction(100 + vat) / 100, 6)


def prices_in(tariff: dict[str, Any] | None, terms: ResaleTerms | None = None) -> Message | None:
    """Return a tariff's prices in words, or None if there is none that we can read. A peer's may be resold."""
    if (readable := readable_tariff(tariff)) is None:
        return None
    return price_list(_resold_tariff(terms, readable) if terms else readable)


def _resold_tariff(terms: ResaleTerms, tariff: Tariff) -> Tariff:
    hundred, peers_vat = Decimal(100), max(each.vat or Decimal(0) for each in tariff.components)
    if resold_amount(terms, hundred, hundred + peers_vat) is None:
        return tariff

    def component(each: PriceComponent) -> PriceComponent:
        gross = resold_amount(terms, hundred, hundred + (each.vat or 0))
        return each if gross is None else each.model_copy(update={"vat": gross - hundred})

    def limit(each: Price | None) -> Price | None:
        if each is None or each.incl_vat is None:
            return each
        return each.model_copy(update={"incl_vat": resold_amount(terms, each.excl_vat, each.incl_vat) or each.incl_vat})

    elements = [
        each.model_copy(update={"price_components": [*map(component, each.price_components)]})
        for each in tariff.elements
    ]
    limits = {"min_price": limit(tariff.min_price), "max_price": limit(tariff.max_price)}
    return tariff.model_copy(update={"elements": elements, **limits})
