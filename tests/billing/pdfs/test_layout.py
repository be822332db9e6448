from decimal import Decimal

import pytest
from reportlab.lib.units import mm

from csms.billing.countries import country_of_vat_id, country_of_zone
from csms.billing.pdfs.fonts import REGULAR, text_width, wrapped
from csms.billing.pdfs.layout import lay_out, transfer_code
from csms.billing.pdfs.pdf_a import invoice_file
from csms.billing.pdfs.wording import payment_request, worded
from csms.languages.language import load_language
from tests.support.pdfs import (
    BUYER,
    IBAN,
    MANDATE,
    SELLER,
    attached_xml,
    energy,
    invoice,
    pdf_text,
    qr_codes,
    session,
    xml_values,
)

ENGLISH, ONE, LONG = load_language("en"), session(energy()), "Wohnungseigentümergemeinschaft Straße der Kommune " * 4


@pytest.mark.parametrize(
    ("fields", "request_", "has_code"),
    [
        ({}, "Please pay €3.58 by 16 Dec 2026, quoting RF18539007547034.", True),
        ({"payment_reference": None, "due_on": None}, "Please pay €3.58, quoting ELM-000001.", True),
        ({"seller": SELLER | {"iban": None}}, "Please pay", False),
        ({"buyer": BUYER | MANDATE}, "€3.58 will be collected on or after 16 Dec 2026 from your account …2051.", False),
        ({"buyer": BUYER | MANDATE, "currency": "NOK"}, "Please pay NOK3.58", False),
        ({"buyer": BUYER | MANDATE, "paid": Decimal("3.58")}, "There is nothing to pay.", False),
        ({"kind": "receipt", "paid": Decimal("3.58")}, "There is nothing to pay.", False),
        ({"kind": "receipt", "paid": Decimal("3.00")}, "Your credit did not cover €0.58.", False),
        ({"kind": "credit-note", "amount": Decimal("-3.58")}, "This amount is credited to you.", False),
    ],
)
def test_only_a_transfer_in_euros_gets_a_qr_code(fields, request_, has_code):
    content = invoice(ONE)._replace(**fields)
    assert payment_request(content, ENGLISH).startswith(request_)
    assert bool(transfer_code(content)) == has_code


def test_long_texts_stay_within_the_margins_and_the_window_and_never_overlap():
    long = dict.fromkeys(("legal_name", "address", "payment_details", "reference"), LONG)
    sessions = [session(energy("99999.123456", "1234.123456"), charger="W" * 48, driver=LONG, peer=LONG)] * 30
    content = invoice(*sessions, seller=SELLER | long, buyer=BUYER | long | {"address": "Elm Road 3, 10115 Berlin"})
    pages = lay_out(content, worded(content, ENGLISH), ENGLISH)
    assert len(pages) > 2
    for page in pages:
        boxes = [(x, y - s.size, x + text_width(text, s.font, s.size), y) for s, x, y, text in page.texts]
        boxes += [(x, y, x + size, y + size) for _, x, y, size in page.codes]
        assert all(a[0] > 24 * mm and a[1] > 19 * mm and a[2] < 191 * mm and a[3] < 285 * mm for a in boxes)
        assert not [
            (a, b)
            for a in boxes
            for b in boxes
            if a is not b and a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]
        ]
    assert 63 * mm < next(y for _, _, y, text in pages[0].texts if text == "10115 Berlin") < 90 * mm


def test_any_name_can_be_printed_and_the_xml_has_it_exactly():
    name, seller = "Ελένη Жукова 山田 <&> 😀", "Ж" * 80 + "\nEUR999"
    pdf = invoice_file(invoice(ONE, buyer=BUYER | {"legal_name": name}, seller=SELLER | {"legal_name": seller}))
    assert "Ελένη Жукова �� <&> �" in pdf_text(pdf)
    assert name in xml_values(attached_xml(pdf), "Name")
    assert qr_codes(pdf)[0].split("\n")[5:] == ["Ж" * 70, IBAN, "EUR3.58", "", "RF18539007547034"]
    assert b"<pdfaid:part>3<" in pdf
    assert pdf.count(b"endstream") == pdf.count(b"\nendstream")


def test_hebrew_and_arabic_are_drawn_from_the_right_and_arabic_letters_are_joined():
    assert wrapped("CP1 · אבג דה", REGULAR, 9, 200) == ["CP1 · " + "אבג דה"[::-1]]
    assert wrapped("\N{ARABIC LETTER BEH}" * 2, REGULAR, 9, 200) == ["\ufe90\ufe91"]  # final, and then initial


def test_a_country_is_told_from_a_vat_id_or_a_time_zone():
    assert [*map(country_of_vat_id, ["no 999", "EL1", "CHE-1", "EU372", "12/345", None])] == [
        "NO",
        "GR",
        "CH",
        None,
        None,
        None,
    ]
    assert [*map(country_of_zone, ["Europe/Oslo", "UTC"])] == ["NO", None]
