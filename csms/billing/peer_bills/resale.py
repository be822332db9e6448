"""Billing our driver for charging at a peer's. That is a bill of its own, apart from what we owe the peer."""

from collections.abc import Collection, Sequence
from decimal import Decimal
from fractions import Fraction

from csms.accounts.ledger import Payer
from csms.billing.bills import BillEntry, book, credit_for, new_billid
from csms.billing.model import Bill, ResaleTerms
from csms.billing.transaction import AccountingTransaction
from csms.common.money import round_money
from csms.db.pool import Db
from csms.tariffs.pricing.rounding import BillLine
from csms.tariffs.seller import PROVIDER, seller_of


async def resale_terms(db: Db, peer_id: int, owner_id: int = PROVIDER) -> ResaleTerms:
    """Return which VAT an owner's drivers are billed on this peer's bills."""
    seller = await seller_of(db, owner_id)
    peer_vat = await db.fetchval("select resale_vat from peers where id = $1", peer_id)
    terms = ResaleTerms(peer_vat, seller.vat, seller.liable_for_vat)
    if owner_id == PROVIDER:
        return terms
    provider = await seller_of(db, PROVIDER)
    providers_vat = (provider.vat or Decimal(0)) if provider.liable_for_vat else None
    return terms._replace(through_provider=True, providers_vat=providers_vat)


async def owners_resale_terms(db: Db, peer_id: int, driver_ids: Collection[int | None]) -> dict[int, ResaleTerms]:
    """Return the terms for those of these drivers who are not the provider's own, by the driver's id."""
    query = f"select owner_id, array_agg(id) from drivers where id = any($1) and owner_id <> {PROVIDER} group by 1"
    found: dict[int, ResaleTerms] = {}
    for owner_id, drivers in await db.fetch(query, [*driver_ids]):
        found |= dict.fromkeys(drivers, await resale_terms(db, peer_id, owner_id))
    return found


def resale_entry(tx: AccountingTransaction, bill: Bill, bill_id: int, driver_id: int, terms: ResaleTerms) -> BillEntry:
    """Return our driver's bill for a peer's: for the same amount, or for its net amount with our own VAT."""
    vat, cost = terms.vat_on(bill), terms.net_of(bill)
    exact = bill.amount if vat is None else cost * Fraction(100 + vat) / 100
    net, gross = round_money(cost, bill.currency), round_money(exact, bill.currency)
    if vat is None and len(rates := {line.vat_percent for line in bill.lines or ()}) == 1:
        (vat,) = rates
    elif terms.through_provider and not terms.liable:
        vat = None
    amounts = {"amount_excl_vat": net, "amount": gross}
    line = BillLine(type="ROAMING", quantity=Decimal(1), unit="session", unit_price=net, vat_percent=vat, **amounts)
    facts = bill.model_dump(include={"userid", "cpid", "start", "end", "energy_wh", "currency"})
    resold = Bill(billid=new_billid(), lines=[line], **facts, **amounts)
    return BillEntry(resold, "sent", tx.month(bill.end), Payer(driver_id=driver_id), passes_on_id=bill_id)


async def credit_resold_bills(tx: AccountingTransaction, credit_ids: Sequence[int]) -> None:
    """Credit our drivers for the bills that these credits of a peer's cancel."""
    rows = await tx.db.fetch(
        """select b.*, c.id as peers_credit_id from bills c join bills b on b.passes_on_id = c.credits_id
           where c.id = any($1) order by c.id""",
        credit_ids,
    )
    await book(tx, [credit_for(row)._replace(passes_on_id=row["peers_credit_id"]) for row in rows])
