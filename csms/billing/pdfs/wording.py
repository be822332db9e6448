"""An invoice in the words and numbers of its language. The PDF and the web page both show this. No I/O."""

import functools
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

from stdnum import iban

from csms.billing.documents.wording import line_name, vat_rate
from csms.billing.pdfs.content import InvoiceContent, InvoicedSession, InvoiceLine, Party, address_lines
from csms.common.money import to_places
from csms.languages.language import Language

Cells = tuple[str, ...]


class WordedInvoice(NamedTuple):
    """The texts of an invoice, from top to bottom."""

    title: str
    seller: list[str]  # the name comes first
    buyer: list[str]
    facts: list[Cells]
    vat_table: list[Cells]  # the headings come first
    sums: list[Cells]  # the last is what counts
    request: str
    account: list[Cells]
    notes: list[str]
    headings: Cells
    groups: list[tuple[str, list[Cells]]]  # each charging session with its lines, and the items with no heading
    small_print: str


def worded(invoice: InvoiceContent, language: Language) -> WordedInvoice:
    """Return the texts of an invoice."""
    _ = language.gettext
    groups = [(session_heading(each, language), each.lines) for each in invoice.sessions]
    groups = [("", invoice.items), *groups] if invoice.items else groups
    is_abroad = invoice.seller["country"] != invoice.buyer["country"]
    vat_rows = [
        (vat_rate(language, total), *map(language.exact, (total.net, total.vat, total.gross)))
        for total in invoice.totals
    ]
    return WordedInvoice(
        title=title(invoice, language),
        seller=_address(invoice.seller, language, with_country=is_abroad),
        buyer=_address(invoice.buyer, language, with_country=is_abroad),
        facts=[(label, value) for label, value in _facts(invoice, language) if value],
        vat_table=[(_("VAT rate"), _("Net"), _("VAT"), _("Gross")), *vat_rows],
        sums=[(label, language.money(amount, invoice.currency)) for label, amount in _sums(invoice, language)],
        request=payment_request(invoice, language),
        account=[(label, value) for label, value in _account(invoice, language) if value],
        notes=[*_notes(invoice, language)],
        headings=(_("Description"), _("Quantity"), _("Unit price"), _("VAT"), _("Net")),
        groups=[(heading, [_cells(line, language) for line in lines]) for heading, lines in groups],
        small_print=_("Amounts are in {currency}. Unit prices are without VAT.", currency=invoice.currency),
    )


def title(invoice: InvoiceContent, language: Language) -> str:
    """Return what kind of document it is, with its number."""
    if invoice.kind == "credit-note":
        return language.gettext("Credit note {number}", number=invoice.number)
    if invoice.kind == "receipt":
        return language.gettext("Receipt {number}", number=invoice.number)
    return language.gettext("Invoice {number}", number=invoice.number)


def session_heading(session: InvoicedSession, language: Language) -> str:
    """Return when and where a car charged."""
    _, start, end, place = language.gettext, session.started_at, session.ended_at, session.charger
    if session.connector:
        place = _("{charger}, connector {connector}", charger=place, connector=session.connector)
    if session.peer:
        place = _("{charger} at {provider}", charger=place, provider=session.peer)
    until = language.time(end) if end.date() == start.date() else language.moment(end)
    has_energy_line = any(line.unit == "kWh" for line in session.lines)
    parts = [
        f"{language.moment(start)} \N{EN DASH} {until}",
        place,
        not has_energy_line and _kwh(session.energy_wh, language),
        session.driver,
        session.is_cdr and session.billid,
        session.is_credit and _("Cancels an earlier bill"),
    ]
    return " · ".join(part for part in parts if part)


def line_text(line: InvoiceLine, language: Language) -> str:
    """Return what a line is for."""
    name = line_name(language, {"type": line.type})
    return f"{name}: {line.description}" if line.description else name


def payment_request(invoice: InvoiceContent, language: Language) -> str:
    """Return the sentence that says what the buyer has to do."""
    _, amount, day = language.gettext, language.money(invoice.remaining, invoice.currency), invoice.due_on
    if invoice.payment == "debit":
        account = "…" + (invoice.buyer.get("iban") or "")[-4:]
        return _(
            "{amount} will be collected on or after {day} from your account {account}. Please do not transfer it.",
            amount=amount,
            day=day,
            account=account,
        )
    if invoice.payment == "rent":
        return _("{amount} will be added to your rent. Please do not transfer it.", amount=amount)
    if invoice.payment == "transfer":
        number = invoice.payment_reference or invoice.number
        if day:
            return _("Please pay {amount} by {day}, quoting {number}.", amount=amount, day=day, number=number)
        return _("Please pay {amount}, quoting {number}.", amount=amount, number=number)
    if invoice.kind == "credit-note":
        return _("This amount is credited to you.")
    if invoice.remaining > 0:
        return _("Your credit did not cover {amount}. That is taken from your next payment.", amount=amount)
    return _("There is nothing to pay.")


def reverse_charge_note(language: Language) -> str:
    """Return the words that the law asks for where the buyer owes the VAT."""
    return language.gettext("Reverse charge: the recipient accounts for the VAT.")


def _address(party: Party, language: Language, *, with_country: bool) -> list[str]:
    lines = [party.get("legal_name"), *address_lines(party)]
    country = language.locale.territories.get(party["country"] or "") if with_country else None
    return [line for line in [*lines, None if country in lines else country] if line]


def _facts(invoice: InvoiceContent, language: Language) -> Iterator[tuple[str, str | None]]:
    _ = language.gettext
    yield _("Issued"), language.day(invoice.issued_at)
    yield _("Period"), " \N{EN DASH} ".join(dict.fromkeys(map(language.day, invoice.period)))
    if invoice.payment in ("debit", "transfer") and invoice.due_on:
        yield _("Due"), language.day(invoice.due_on)
    yield _("Corrects"), ", ".join(_("Invoice {number}", number=number) for number in invoice.corrects)
    if invoice.sessions:
        yield _("Energy"), _kwh(sum((each.energy_wh for each in invoice.sessions), Decimal(0)), language)
    yield _("Customer"), invoice.buyer.get("reference")
    yield _("Our VAT id"), invoice.seller.get("vat_id")
    yield _("Your VAT id"), invoice.buyer.get("vat_id")


def _sums(invoice: InvoiceContent, language: Language) -> Iterator[tuple[str, Decimal]]:
    _ = language.gettext
    if invoice.rounding:
        yield _("Rounding"), invoice.rounding
    yield _("Total"), invoice.amount
    if invoice.paid and invoice.kind == "receipt":
        yield _("Paid by card") if invoice.paid_by_card else _("Paid in advance"), invoice.paid
    elif invoice.paid:
        label = _("Already paid or credited") if invoice.paid > 0 else _("Correction of an earlier settlement")
        yield label, -invoice.paid
        yield _("To pay"), invoice.remaining


def _account(invoice: InvoiceContent, language: Language) -> Iterator[tuple[str, str | None]]:
    _, seller, reference = language.gettext, invoice.seller, invoice.payment_reference
    if invoice.payment == "debit":
        yield _("Mandate"), invoice.buyer["mandate"]
        yield _("Creditor id"), seller.get("creditor_id")
    elif invoice.payment == "transfer":
        if account := seller.get("iban"):
            yield _("Account holder"), seller["legal_name"]
            yield "IBAN", iban.format(account)
        yield _("Payment details"), seller.get("payment_details")
    if invoice.payment in ("debit", "transfer") and reference:
        yield _("Payment reference"), reference


def _notes(invoice: InvoiceContent, language: Language) -> Iterator[str]:
    if any(session.reverse_charge for session in invoice.sessions):
        yield reverse_charge_note(language)
    if invoice.older_debt and invoice.kind == "invoice":
        amount = language.money(invoice.older_debt, invoice.currency)
        yield language.gettext("{amount} from earlier months is still unpaid, and is not included here.", amount=amount)


def _cells(line: InvoiceLine, language: Language) -> Cells:
    quantity = price = ""
    if line.quantity is not None:
        quantity, price = f"{language.exact(line.quantity)} {line.unit}", language.exact(line.unit_price)
    if line.vat_percent is not None:
        rate = _percent(line.vat_percent, language)
    else:
        rate = language.exact(line.unrated_vat) if line.unrated_vat else ""
    return line_text(line, language), quantity, price, rate, language.exact(line.net)


@functools.lru_cache(maxsize=64)
def _percent(percent: Decimal, language: Language) -> str:
    return language.percent(percent, 8)


def _kwh(energy_wh: Decimal, language: Language) -> str:
    return f"{language.exact(to_places(energy_wh / 1000, 3))} kWh"
