"""The one rounding rule, which turns exact amounts into the lines of a bill."""

from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from csms.common.money import as_price, round_money, to_places
from csms.common.values import Amount, Document, ExternalText
from csms.tariffs.pricing.calculation import CostLine


class BillLine(Document):
    """One line of a bill. The unit price is without VAT."""

    type: ExternalText
    quantity: Amount
    unit: ExternalText
    unit_price: Amount
    vat_percent: Amount | None = None
    amount_excl_vat: Amount
    amount: Amount


class Cost(NamedTuple):
    """What a charging session costs, rounded to the currency's smallest unit."""

    currency: str
    net: Decimal
    gross: Decimal
    lines: list[BillLine]


def rounded_cost(charges: list[CostLine], currency: str) -> Cost:
    """Round exact cost lines to the lines of a bill.

    Net and gross are each rounded once, half up, from the exact amounts, and VAT is their difference. So the gross
    amount is what a driver gets from the kWh and the gross price. A line has what it adds to the rounded running total,
    so the lines add up; and those without VAT come first, so they get none.
    """
    exact_net = exact_gross = Fraction()
    net = gross = round_money(0, currency)
    lines = []
    for charge in sorted(charges, key=lambda charge: charge.vat_percent or 0):
        exact_net, exact_gross = exact_net + charge.net, exact_gross + charge.gross
        before, (net, gross) = (net, gross), (round_money(exact_net, currency), round_money(exact_gross, currency))
        line = BillLine(
            type=charge.type,
            quantity=to_places(charge.quantity, 6).normalize(),
            unit=charge.unit,
            unit_price=as_price(to_places(charge.net / (charge.quantity or 1), 6), currency),
            vat_percent=charge.vat_percent and charge.vat_percent.normalize(),
            amount_excl_vat=net - before[0],
            amount=gross - before[1],
        )
        lines.append(line)
    return Cost(currency, net, gross, lines)
