"""What our driver owes us for charging at a peer's. It is a bill of its own, apart from what we owe the peer."""

from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from csms.billing.bills import BillEntry, book, credit_for, new_billid
from csms.billing.transaction import AccountingTransaction
from csms.common.money import rounded
from csms.db.pool import Db
from csms.tariffs.admin.changes import LIABLE_FOR_VAT_SQL
from ispcp import Bill, BillLine


class Resale(NamedTuple):
    """Which VAT our drivers are billed on a peer's bills."""

    peer_vat: Decimal | None  # on all of this peer's
    usual_vat: Decimal | None  # on those that come without any
    liable: bool

    def vat_on(self, bill: Bill) -> Decimal | None:
        """None: the bill is passed on as it is."""
        return self.usual_vat if self.peer_vat is None and not bill.vat else self.peer_vat

    def lacks_vat_for(self, bill: Bill) -> bool:
        untaxed = bool(bill.amount) and not bill.vat and self.vat_on(bill) is None
        return untaxed and (self.liable or bill.reverse_charge)


async def resale_terms(db: Db, peer_id: int) -> Resale:
    (row,) = await db.fetch(
        f"select (select resale_vat from peers where id = $1), vat, {LIABLE_FOR_VAT_SQL} from installation", peer_id
    )
    return Resale(*row)


async def pass_on(tx: AccountingTransaction, peer_id: int, received: Sequence[tuple[int, Bill, int]]) -> None:
    """Each is a peer's bill with its key, and the driver."""
    resale = await resale_terms(tx.db, peer_id)
    entries = [
        BillEntry(_resold(bill, resale.vat_on(bill)), "sent", tx.month(bill.end), driver_id=driver_id, passes_on_id=key)
        for key, bill, driver_id in received
    ]
    await book(tx, entries)


async def pass_on_credits(tx: AccountingTransaction, credit_ids: Sequence[int]) -> None:
    rows = await tx.db.fetch(
        """select b.*, c.id as peers_credit_id from bills c join bills b on b.passes_on_id = c.credits_id
           where c.id = any($1) order by c.id""",
        credit_ids,
    )
    await book(tx, [credit_for(tx, row)._replace(passes_on_id=row["peers_credit_id"]) for row in rows])


def _resold(bill: Bill, vat: Decimal | None) -> Bill:
    """As it is, or its net amount with our own VAT."""
    exact = bill.amount if vat is None else Fraction(bill.amount_excl_vat) * Fraction(100 + vat) / 100
    net, gross = rounded(bill.amount_excl_vat, bill.currency), rounded(exact, bill.currency)
    if vat is None and len(rates := {line.vat_percent for line in bill.lines or ()}) == 1:
        (vat,) = rates
    amounts = {"amount_excl_vat": net, "amount": gross}
    line = BillLine(type="ROAMING", quantity=Decimal(1), unit="session", unit_price=net, vat_percent=vat, **amounts)
    facts = bill.model_dump(include={"userid", "cpid", "start", "end", "energy_wh", "currency"})
    return Bill(billid=new_billid(), lines=[line], **facts, **amounts)
