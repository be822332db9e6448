"""Billing's own values, whatever protocol carries them. No I/O.

Their field names are keys in stored JSON (`bills.document`, the outbox, events), so none can be renamed.
"""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, PlainSerializer

from csms.common.values import Amount, Currency, Document, ExternalId, ExternalText, Instant
from csms.operations.fields import Worded
from csms.tariffs.pricing.rounding import BillLine

Direction = Literal["sent", "received"]

MAX_BILLS_ON_INVOICE = 20_000


def _json_number(value: Decimal) -> int | float:
    return int(value) if value == value.to_integral_value() else float(value)


class Bill(Document):
    """One priced charging session (OCPI's CDR), or the credit that cancels one."""

    billid: ExternalId
    authid: ExternalId | None = None  # the home provider's authorization
    userid: ExternalId  # the token
    cpid: ExternalId  # the charger
    start: Instant
    end: Instant
    energy_wh: Annotated[Decimal, Field(gt=-(10**15), lt=10**15), PlainSerializer(_json_number, when_used="json")]
    currency: Currency
    amount_excl_vat: Amount
    amount: Amount
    lines: list[BillLine] | None = None
    tariff: dict[str, Any] | None = None
    credits: ExternalId | None = None  # the `billid` that this one cancels
    offline: bool = False  # the home provider could not be asked
    reverse_charge: bool = False
    # Only a bill that came without an invoice has these.
    sessionid: ExternalId | None = None  # the host's id of the charging session
    whitelisted: bool = False  # we had told the host that it need not ask
    reservation: bool = False  # it is for a reservation alone, so its `authid` still covers the charging

    @property
    def vat(self) -> Decimal:
        """The VAT in its amount."""
        return self.amount - self.amount_excl_vat


BillsById = Mapping[str, Bill]  # by `billid`


class PeerInvoice(Document):
    """An invoice or a credit note between two providers. It names its bills, and does not hold them."""

    invoiceid: ExternalId
    billids: list[ExternalId] = Field(min_length=1, max_length=MAX_BILLS_ON_INVOICE)
    amount: Amount
    currency: Currency
    issued_at: Instant | None = None
    due_on: date | None = None


class PeerPayment(Document):
    """One provider's report to another that it has paid an invoice. A negative amount is a refund."""

    invoiceid: ExternalId
    paymentid: ExternalId
    amount: Amount
    currency: Currency
    paid_at: Instant
    reference: ExternalText
    partial: bool = False


class InvoiceDecision(Document):
    """The receiver's answer to an invoice or a payment. In JSON, its reason is English text."""

    status: Literal["accepted", "disputed"]
    reason: Worded | None = None
    billids: list[ExternalId] | None = None  # those in dispute
    causes: dict[ExternalId, ExternalId] | None = None  # the code of each one's objection, by `billid`


ACCEPTED = InvoiceDecision(status="accepted")


class ResaleTerms(NamedTuple):
    """Which VAT our drivers are billed on a peer's bills."""

    peer_vat: Decimal | None  # on all of this peer's
    usual_vat: Decimal | None  # on those that come without any
    liable: bool
    through_provider: bool = False  # the driver is another owner's, which buys from the provider
    providers_vat: Decimal | None = None  # what the provider adds then, if it is liable

    def net_of(self, bill: Bill) -> Fraction:
        """Return what a bill costs the driver's seller: without the VAT that can be deducted on the way."""
        if not self.through_provider:
            return Fraction(bill.amount_excl_vat)
        if self.providers_vat is None:
            return Fraction(bill.amount)
        return Fraction(bill.amount_excl_vat) * (1 if self.liable else Fraction(100 + self.providers_vat) / 100)

    def vat_on(self, bill: Bill) -> Decimal | None:
        """Return the percentage to add to its net amount, or None to pass the bill on as it is."""
        if self.through_provider:
            return (self.peer_vat if self.usual_vat is None else self.usual_vat) if self.liable else Decimal(0)
        return self.usual_vat if self.peer_vat is None and not bill.vat else self.peer_vat

    def lacks_vat_for(self, bill: Bill) -> bool:
        """Say whether our driver must be billed VAT for it, and nobody has said how much."""
        untaxed = bool(bill.amount) and (self.through_provider or not bill.vat) and self.vat_on(bill) is None
        return untaxed and (self.liable or bill.reverse_charge)
