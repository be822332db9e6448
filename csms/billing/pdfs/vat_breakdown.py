"""An invoice's amounts as EN 16931 wants them: every line in a VAT category, and at most two decimals. No I/O."""

from collections import defaultdict
from decimal import Decimal
from typing import Literal, NamedTuple

from csms.billing.invoices.vat import vat_on
from csms.billing.pdfs.content import InvoiceContent, InvoicedSession, InvoiceLine
from csms.common.money import to_places

_ZERO = Decimal(0)
_VAT_TOLERANCE = Decimal("0.99")  # the rules let a category's VAT be less than 1 away from its rate (BR-S-09)
_LEAST_RATE = Decimal("0.5")  # below it, they take the rate for 0 (BR-CO-17)


class VatCategory(NamedTuple):
    """A code of UNTDID 5305: standard, zero rate, reverse charge, exempt, or outside the scope of VAT."""

    code: Literal["S", "Z", "AE", "E", "O"]
    percent: Decimal = _ZERO


class CategorizedLine(NamedTuple):
    """A line with the amounts that its XML has."""

    line: InvoiceLine
    session: InvoicedSession | None
    category: VatCategory
    quantity: Decimal
    unit_price: Decimal
    net: Decimal


class VatBreakdown(NamedTuple):
    """The amounts of an invoice's XML. Those of a credit note have the opposite sign of ours."""

    lines: list[CategorizedLine]
    categories: dict[VatCategory, tuple[Decimal, Decimal]]  # net and VAT
    net: Decimal
    vat: Decimal
    rounding: Decimal
    paid: Decimal
    due: Decimal


def vat_breakdown(invoice: InvoiceContent) -> VatBreakdown:
    """Return the amounts. What the standard cannot express goes into the rounding amount, so the total stays."""
    sign = -1 if invoice.kind == "credit-note" else 1
    all_lines: list[tuple[InvoiceLine, InvoicedSession | None]] = [(item, None) for item in invoice.items]
    all_lines += [(line, session) for session in invoice.sessions for line in session.lines]
    nets, vats, lines = defaultdict[VatCategory, Decimal](Decimal), defaultdict[VatCategory, Decimal](Decimal), []
    for line, session in all_lines:
        category = _category(invoice, line, reverse_charge=bool(session and session.reverse_charge))
        before = nets[category]
        nets[category] += sign * line.net
        vats[category] += sign * line.unrated_vat
        net = to_places(nets[category], 2) - to_places(before, 2)  # of the running total, so that the lines add up
        quantity, price = (Decimal(1), line.net) if line.quantity is None else (line.quantity, line.unit_price)
        quantity *= -sign if price < 0 else sign  # no price may be negative (BR-27)
        lines.append(CategorizedLine(line, session, category, quantity, abs(price), net))
    for total in invoice.totals:
        if total.vat_percent:
            vats[VatCategory("S", total.vat_percent)] += sign * total.vat
    categories = {}
    for category, exact in nets.items():
        net, vat = to_places(exact, 2), to_places(vats[category], 2)
        by_rate = to_places(net * category.percent / 100, 2)
        categories[category] = net, vat if category.code == "S" and abs(vat - by_rate) <= _VAT_TOLERANCE else by_rate
    net, vat = (sum((pair[n] for pair in categories.values()), _ZERO) for n in (0, 1))
    amount, due = to_places(sign * invoice.amount, 2), to_places(sign * invoice.remaining, 2)
    return VatBreakdown(lines, categories, net, vat, amount - net - vat, amount - due, due)


def _category(invoice: InvoiceContent, line: InvoiceLine, *, reverse_charge: bool) -> VatCategory:
    if not invoice.seller.get("vat_id"):  # all the other categories need one
        return VatCategory("O")
    if percent := line.vat_percent or _implied_percent(line, invoice.currency):
        return VatCategory("S", percent)
    return VatCategory("AE" if reverse_charge else "E" if line.vat_percent is None else "Z")


def _implied_percent(line: InvoiceLine, currency: str) -> Decimal | None:
    """Return the shortest rate that gives the VAT of a line that names none."""
    if not line.net or (exact := 100 * line.unrated_vat / line.net) < _LEAST_RATE:
        return None
    rates = [to_places(exact, places) for places in range(3)]
    return next((rate for rate in rates if vat_on(line.net, rate, currency) == line.unrated_vat), rates[-1])
