"""Invoices to print, and reading a PDF as its receiver would: the text, the QR code and the XML."""

import functools
from datetime import date, datetime, timedelta
from decimal import Decimal
from importlib import resources
from zoneinfo import ZoneInfo

import facturx
import pypdfium2
import zxingcpp
from lxml import etree

from csms.billing.invoices.vat import RatedAmount, invoice_totals, summed_totals, vat_on
from csms.billing.pdfs.content import InvoiceContent, InvoicedSession, InvoiceLine
from csms.common.money import round_money

IBAN = "DE89370400440532013000"
SELLER = {"legal_name": "Elm Court Ltd", "address": "Elm Road 1, 10115 Berlin", "country": "DE", "iban": IBAN}
SELLER |= {"vat_id": "DE136695976", "creditor_id": "DE98ZZZ09999999999"}
BUYER = {"legal_name": "Flat 12", "address": "Elm Road 3, 10115 Berlin", "country": "DE", "reference": "0012"}
MANDATE = {"iban": "DE02120300000000202051", "mandate": "M-12"}
_START = datetime(2026, 11, 3, 18, 5, tzinfo=ZoneInfo("Europe/Berlin"))
_RULES = resources.files("facturx") / "xsd_and_schematron" / "facturx-en16931"


def energy(kwh="10.045", price="0.30", percent="19", currency="EUR"):
    kwh, price = Decimal(kwh), Decimal(price)
    net = round_money(kwh * price, currency)
    return InvoiceLine("ENERGY", net, percent and Decimal(percent), quantity=kwh, unit="kWh", unit_price=price)


def session(*lines, **fields):
    wh = 1000 * sum((line.quantity for line in lines if line.unit == "kWh"), Decimal(0))
    return InvoicedSession(_START, _START + timedelta(hours=3), "CP1", wh, lines, 1)._replace(**fields)


def invoice(*sessions, items=(), currency="EUR", by_bills=False, **fields):
    """With `by_bills`, the VAT is the sum of the lines', as on the invoices from before there were PDFs."""
    amounts = [
        RatedAmount(
            line.vat_percent, line.net, line.net + line.unrated_vat + vat_on(line.net, line.vat_percent, currency)
        )
        for line in [*items, *(line for each in sessions for line in each.lines)]
    ]
    totals = summed_totals(amounts) if by_bills else invoice_totals(amounts, currency)
    amount, period = sum(total.gross for total in totals), (date(2026, 11, 1), date(2026, 11, 30))
    kind, issued = "credit-note" if amount < 0 else "invoice", _START + timedelta(days=29)
    return InvoiceContent(
        *("ELM-000001", kind, "en", issued, period, SELLER, BUYER, currency, amount, totals, sessions, items),
        due_on=date(2026, 12, 16),
        payment_reference="RF18539007547034",
    )._replace(**fields)


def pdf_text(pdf):
    with pypdfium2.PdfDocument(pdf) as document:
        return " ".join(" ".join(page.get_textpage().get_text_range() for page in document).split())


def qr_codes(pdf):
    with pypdfium2.PdfDocument(pdf) as document:
        return [code.bytes.decode() for code in zxingcpp.read_barcodes(document[0].render(scale=2).to_pil())]


def attached_xml(pdf):
    name, xml = facturx.get_xml_from_pdf(pdf, check_xsd=False)
    assert name == "factur-x.xml"
    _schema().assertValid(etree.fromstring(xml))
    return xml


def xml_values(xml, *names):
    return [found.text for name in names for found in etree.fromstring(xml).iter(f"{{*}}{name}")]


def broken_rules(xml):
    """What the official schema and the rules of EN 16931 find wrong."""
    _schema().assertValid(etree.fromstring(xml))
    processor, rules = _schematron()
    report = etree.fromstring(rules.transform_to_string(xdm_node=processor.parse_xml(xml_text=xml.decode())).encode())
    assert report.find("{*}fired-rule") is not None
    return [
        " ".join("".join(each.itertext()).split()) for each in report.iter("{*}failed-assert", "{*}successful-report")
    ]


@functools.cache
def _schema():
    return etree.XMLSchema(file=str(_RULES / "Factur-X_EN16931.xsd"))


@functools.cache
def _schematron():
    from saxonche import PySaxonProcessor

    processor = PySaxonProcessor(license=False)
    return processor, processor.new_xslt30_processor().compile_stylesheet(
        stylesheet_file=str(_RULES / "FACTUR-X_EN16931.xslt")
    )
