"""An invoice's sums for each VAT rate. No I/O."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple, Protocol

from csms.common.money import round_money, smallest_unit
from csms.operations.declare import Output
from csms.operations.fields import Money

# Rounding a line's net and gross amounts moves its VAT by less than this many of the smallest unit.
_ROUNDING_UNITS = 3


class VatTotal(Output):
    """The sums for one VAT rate."""

    vat_percent: Money | None
    net: Money
    vat: Money
    gross: Money


class BillAmounts(Protocol):
    """A row with a bill's `net`, `gross`, `currency` and `lines`."""

    def __getitem__(self, name: str, /) -> Any: ...


class RatedAmount(NamedTuple):
    """An amount with its VAT rate. Without a rate it has no VAT, or VAT that no one rate explains."""

    vat_percent: Decimal | None
    net: Decimal
    gross: Decimal


def rated_amounts(bill: BillAmounts) -> Iterator[RatedAmount]:
    """Give a bill's amounts, line by line. A peer's may not add up or fit their rate, and then they have none."""
    lines = [
        (line.get("vat_percent"), Decimal(line["amount_excl_vat"]), Decimal(line["amount"])) for line in bill["lines"]
    ]
    if (sum(net for _, net, _ in lines), sum(gross for *_, gross in lines)) != (bill["net"], bill["gross"]):
        lines = [(None, bill["net"], bill["gross"])]
    tolerance = _ROUNDING_UNITS * smallest_unit(bill["currency"])
    for percent, net, gross in lines:
        fits = percent is not None and abs(net * Decimal(percent) / 100 - (gross - net)) <= tolerance
        yield RatedAmount(Decimal(percent) if fits else None, net, gross)


def summed_totals(amounts: Iterable[RatedAmount]) -> list[VatTotal]:
    """Add up amounts for each rate, with the VAT that they were billed with."""
    totals: dict[Decimal | None, tuple[Decimal, Decimal]] = {}
    for percent, net, gross in amounts:
        rate = None if percent is None else percent.normalize()
        net_so_far, gross_so_far = totals.get(rate, (Decimal(0), Decimal(0)))
        totals[rate] = net_so_far + net, gross_so_far + gross
    return [
        VatTotal(vat_percent=rate, net=net, vat=gross - net, gross=gross)
        for rate, (net, gross) in sorted(totals.items(), key=lambda item: item[0] or 0)
    ]


def vat_totals(bills: Iterable[BillAmounts]) -> list[VatTotal]:
    """Add up bills for each rate, with the VAT that they were billed with."""
    return summed_totals(amount for bill in bills for amount in rated_amounts(bill))


def invoice_totals(amounts: Iterable[RatedAmount], currency: str) -> list[VatTotal]:
    """Add up amounts for each rate, and work out the VAT on each sum, as EN 16931 asks (BR-CO-17)."""
    totals = summed_totals(amounts)
    for total in totals:
        if total.vat_percent is not None:
            total.vat = vat_on(total.net, total.vat_percent, currency)
            total.gross = total.net + total.vat
    return totals


def vat_on(net: Decimal, percent: Decimal | None, currency: str) -> Decimal:
    """Return the VAT on a net amount, in whole units of the currency."""
    return round_money(Fraction(net) * Fraction(percent or 0) / 100, currency)
