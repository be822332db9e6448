"""An invoice as the XML of Factur-X, in its profile EN 16931, and the metadata that announces it in a PDF."""

import functools
import re
from decimal import Decimal

import jinja2
from markupsafe import Markup, escape

from csms.billing.countries import country_of_vat_id
from csms.billing.pdfs import wording
from csms.billing.pdfs.content import InvoiceContent, address_lines
from csms.billing.pdfs.vat_breakdown import vat_breakdown
from csms.languages.language import Language

FILE_NAME = "factur-x.xml"
_UNIT_CODES = {"kWh": "KWH", "h": "HUR"}  # of UN/ECE Recommendation 20
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def invoice_xml(invoice: InvoiceContent, language: Language) -> bytes:
    """Return the Cross Industry Invoice."""
    no_vat = language.gettext("No VAT")
    return _render(
        "invoice.xml",
        invoice=invoice,
        sums=vat_breakdown(invoice),
        terms=wording.payment_request(invoice, language),
        reasons={"AE": wording.reverse_charge_note(language), "E": no_vat, "O": no_vat},
        line_text=functools.partial(wording.line_text, language=language),
        session_heading=functools.partial(wording.session_heading, language=language),
    )


def pdf_metadata(invoice: InvoiceContent, title: str) -> bytes:
    """Return the XMP packet, which says that the file is PDF/A-3 and holds an invoice."""
    return _render("metadata.xml", invoice=invoice, title=title, file_name=FILE_NAME)


def _render(template: str, **values: object) -> bytes:
    return _templates().get_template(template).render(values).encode()


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        auto_reload=False,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"unit_codes": _UNIT_CODES, "address_lines": address_lines, "prefix": country_of_vat_id}
    return environment


def _as_text(value: object) -> Markup:
    if isinstance(value, Markup):
        return value
    return escape(f"{value + 0:f}" if isinstance(value, Decimal) else _NOT_IN_XML.sub(" ", str(value)))
