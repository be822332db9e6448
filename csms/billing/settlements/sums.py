"""What the operator and an owner owe each other for a month, in one currency. No I/O.

There are two supplies, each with its seller's VAT: the owner's charging that others have billed, and the operator's
service. Only their gross amounts are set off.
"""

from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Literal, NamedTuple

from pydantic import Field

from csms.billing.invoices.vat import vat_on
from csms.common.money import round_money
from csms.operations.declare import Output
from csms.operations.fields import Money

# own: at the owner's site and in its books. collected: at its site, in other books. away: in its books, elsewhere.
BillKind = Literal["own", "collected", "away"]


class SettledBills(NamedTuple):
    """The sum of some bills that are alike."""

    kind: BillKind
    share: Decimal  # the operator's, in percent
    net: Decimal  # at a peer: what they cost the operator


class Charges(NamedTuple):
    """The fees of one month, and each side's VAT rate. A side that charges no VAT has none."""

    fee: Decimal
    charger_fees: Decimal
    operator_vat: Decimal | None
    owner_vat: Decimal | None


class SettlementSums(Output):
    """What the operator and an owner owe each other."""

    revenue: Money = Field(description="For all charging at the owner's sites, without VAT.")
    collected_net: Money = Field(description="The part of it that others have billed. It is owed to the owner.")
    collected_vat_percent: Money | None
    collected_vat: Money
    collected_gross: Money
    share: Money = Field(description="The operator's share of the revenue.")
    fee: Money
    charger_fees: Money
    roaming: Money = Field(description="What the owner's drivers cost elsewhere.")
    invoiced_vat_percent: Money | None
    invoiced_vat: Money
    invoiced_gross: Money = Field(description="The share, the fees and roaming, with VAT. The owner owes this.")
    balance: Money = Field(description="What the operator pays the owner. If it is negative, the owner pays.")


def add_up(bills: Sequence[SettledBills], charges: Charges, currency: str) -> SettlementSums:
    """Return a settlement's sums. The share and each side's VAT are rounded once."""

    def net_of(*kinds: BillKind) -> Decimal:
        return round_money(sum((each.net for each in bills if each.kind in kinds), Decimal(0)), currency)

    shares = (Fraction(each.net) * Fraction(each.share) / 100 for each in bills if each.kind != "away")
    share, collected = round_money(sum(shares, Fraction()), currency), net_of("collected")
    fee, charger_fees = round_money(charges.fee, currency), round_money(charges.charger_fees, currency)
    invoiced = share + fee + charger_fees + net_of("away")
    collected_vat = vat_on(collected, charges.owner_vat, currency)
    invoiced_vat = vat_on(invoiced, charges.operator_vat, currency)
    return SettlementSums(
        revenue=net_of("own", "collected"),
        collected_net=collected,
        collected_vat_percent=charges.owner_vat,
        collected_vat=collected_vat,
        collected_gross=collected + collected_vat,
        share=share,
        fee=fee,
        charger_fees=charger_fees,
        roaming=net_of("away"),
        invoiced_vat_percent=charges.operator_vat,
        invoiced_vat=invoiced_vat,
        invoiced_gross=invoiced + invoiced_vat,
        balance=collected + collected_vat - invoiced - invoiced_vat,
    )
