"""All that an invoice of ours says, before it is worded. No I/O."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import Literal, NamedTuple

from csms.billing.invoices.vat import VatTotal

Party = Mapping[str, str | None]  # one side of `invoices.parties`, with its country


class InvoiceLine(NamedTuple):
    """One line of a bill, or an item. A price is without VAT."""

    type: str
    net: Decimal
    vat_percent: Decimal | None
    unrated_vat: Decimal = Decimal(0)  # what a peer billed without naming a rate
    quantity: Decimal | None = None  # None for a fixed amount
    unit: str = ""
    unit_price: Decimal = Decimal(0)
    description: str | None = None


class InvoicedSession(NamedTuple):
    """A bill on an invoice. It names no card, since paper gets lost."""

    started_at: datetime  # both in the time zone of the site
    ended_at: datetime
    charger: str
    energy_wh: Decimal
    lines: Sequence[InvoiceLine]
    connector: int | None = None
    peer: str | None = None  # whose charger it was
    driver: str | None = None  # who charged, if that is not the buyer
    billid: str | None = None  # for a peer's program, which knows the bill by it
    is_cdr: bool = False  # the peer gets no invoice by its protocol, so a person there compares the ids
    is_credit: bool = False
    reverse_charge: bool = False


class InvoiceContent(NamedTuple):
    """An invoice, a receipt or a credit note, as it was when it was issued."""

    number: str
    kind: Literal["invoice", "receipt", "credit-note"]
    language: str
    issued_at: datetime
    period: tuple[date, date]
    seller: Party
    buyer: Party
    currency: str
    amount: Decimal
    totals: Sequence[VatTotal]
    sessions: Sequence[InvoicedSession]
    items: Sequence[InvoiceLine] = ()
    due_on: date | None = None
    payment_reference: str | None = None
    paid: Decimal = Decimal(0)  # or credited. Negative: a settlement takes back what an earlier one credited
    paid_by_card: bool = False
    older_debt: Decimal = Decimal(0)
    corrects: Sequence[str] = ()

    @property
    def rounding(self) -> Decimal:
        """By how much its amount differs from its totals."""
        return self.amount - sum(total.gross for total in self.totals)

    @property
    def remaining(self) -> Decimal:
        """What was still to pay."""
        return self.amount - self.paid

    @property
    def payment(self) -> Literal["debit", "rent", "transfer"] | None:
        """How it is to be paid, if it asks for anything. A SEPA debit is in euros only."""
        if self.kind != "invoice" or self.remaining <= 0:
            return None
        if self.buyer.get("with_rent"):
            return "rent"
        is_collected = self.buyer.get("mandate") and self.seller.get("creditor_id") and self.currency == "EUR"
        return "debit" if is_collected else "transfer"


def address_lines(party: Party) -> list[str]:
    """Return the lines of an address, which is typed with commas."""
    return [line.strip() for line in (party.get("address") or "").replace("\n", ",").split(",") if line.strip()]
