import random
import re
from decimal import Decimal

import pytest

from csms.billing.pdfs.content import InvoiceLine
from csms.billing.pdfs.factur_x import invoice_xml
from csms.common.money import round_money, to_places
from csms.languages.language import load_language
from tests.support.pdfs import BUYER, MANDATE, SELLER, broken_rules, energy, invoice, session, xml_values

NOT_LIABLE = SELLER | {"vat_id": None}
ABROAD = BUYER | {"vat_id": "NL004495445B01", "country": "NL"}
ONE = session(energy())


def fixed(kind, net, percent=None, vat=0):
    return InvoiceLine(kind, Decimal(net), percent and Decimal(percent), Decimal(vat))


# Each with its VAT categories, its VAT, its rounding amount and what is due.
KINDS = {
    "several rates": (invoice(session(energy(), fixed("FLAT", "1.00", "7"))), "S19 S7", "0.64", None, "4.65"),
    "seller not liable": (
        invoice(session(energy(percent=None)), seller=NOT_LIABLE, buyer=ABROAD),
        "O",
        "0.00",
        None,
        "3.01",
    ),
    "not liable at 0%": (invoice(session(energy(percent="0")), seller=NOT_LIABLE), "O", "0.00", None, "3.01"),
    "0% and none": (invoice(session(energy(percent="0"), fixed("FLAT", "1")), ONE), "Z0 E0 S19", "0.57", None, "7.59"),
    "reverse charge": (
        invoice(session(energy(percent=None), reverse_charge=True), buyer=ABROAD),
        "AE0",
        "0.00",
        None,
        "3.01",
    ),
    "tax numbers": (
        invoice(
            session(energy(percent="0"), reverse_charge=True),
            seller=SELLER | {"vat_id": "12/345/678"},
            buyer=BUYER | {"vat_id": "987"},
        ),
        "AE0",
        "0.00",
        None,
        "3.01",
    ),
    "credit note": (invoice(session(energy("-10")), corrects=["ELM-000000"]), "S19", "0.57", None, "3.57"),
    "negative lines": (
        invoice(session(energy(), energy("1", "-0.05"), fixed("MAX_PRICE", "-0.96", "19"))),
        "S19",
        "0.38",
        None,
        "2.38",
    ),
    "prepaid": (invoice(ONE, kind="receipt", paid=Decimal("3.58")), "S19", "0.57", None, "0.00"),
    "visitor": (
        invoice(ONE, kind="receipt", paid=Decimal("3.58"), paid_by_card=True, buyer={"country": "DE"}),
        "S19",
        "0.57",
        None,
        "0.00",
    ),
    "debit": (invoice(ONE, buyer=BUYER | MANDATE, paid=Decimal(1)), "S19", "0.57", None, "2.58"),
    "with the rent": (invoice(ONE, buyer=BUYER | MANDATE | {"with_rent": "yes"}), "S19", "0.57", None, "3.58"),
    "no bank account": (invoice(ONE, seller=SELLER | {"iban": None}, due_on=None), "S19", "0.57", None, "3.58"),
    "only items": (
        invoice(items=[fixed("FEE", "5.00", "19")._replace(description="<&\x0b")]),
        "S19",
        "0.95",
        None,
        "5.95",
    ),
    "resold": (invoice(ONE, session(fixed("ROAMING", "10.00", vat="2.10"))), "S19 S21", "2.67", None, "15.68"),
    "resold, no rate fits": (invoice(session(fixed("ROAMING", "0.00", vat="2.00"))), "E0", "0.00", "2.00", "2.00"),
    "to a peer": (
        invoice(ONE, ONE, ONE._replace(billid="b1"), amount=Decimal("10.74")),
        "S19",
        "1.72",
        "-0.01",
        "10.74",
    ),
    "yen": (
        invoice(session(energy(price="45", percent="10", currency="JPY")), currency="JPY"),
        "S10",
        "45.00",
        None,
        "497.00",
    ),
    "dinars": (
        invoice(*[session(energy(percent="10", currency="BHD"))] * 3, currency="BHD"),
        "S10",
        "0.90",
        "0.01",
        "9.95",
    ),
    "old": (invoice(ONE, ONE, ONE, by_bills=True), "S19", "1.71", None, "10.74"),
    "old, far from its rate": (
        invoice(*[session(energy("1", "14", "10", "JPY"))] * 5, currency="JPY", by_bills=True),
        "S10",
        "7.00",
        "-2.00",
        "75.00",
    ),
}


def xml_of(content):
    return invoice_xml(content, load_language(content.language))


def seeded_invoice(rng):
    currency, is_liable = rng.choice(["EUR", "EUR", "JPY", "BHD"]), rng.random() < 0.8
    scale = 150 if currency == "JPY" else 1

    def line():
        percent = rng.choice([None, "0", "7", "8.1", "19", "25.5"] if is_liable else [None, "0"])
        if rng.random() < 0.3:
            net, vat = (round_money(Decimal(rng.randint(-999, most)) * scale / 999, currency) for most in (9999, 2000))
            return fixed("ROAMING", net, vat=vat * is_liable)
        return energy(
            Decimal(rng.randint(-20_000, 60_000)) / 1000, Decimal(rng.randint(-5, 70)) * scale / 100, percent, currency
        )

    sessions = [session(*(line() for _ in range(rng.randint(1, 3)))) for _ in range(rng.randint(1, 4))]
    parties = {"seller": SELLER if is_liable else NOT_LIABLE, "buyer": rng.choice([BUYER, ABROAD, BUYER | MANDATE])}
    made = invoice(*sessions, currency=currency, by_bills=rng.random() < 0.3, **parties)
    return made._replace(paid=round_money(max(made.amount, Decimal(0)) * rng.choice([0, 0, 1, 2]) / 2, currency))


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_invoice_has_its_amounts(kind):
    content, categories, vat, rounding, due = KINDS[kind]
    xml = xml_of(content)
    breakdown = xml[xml.index(b"<ram:CalculatedAmount>") :].decode()
    found = "".join(re.findall(r"(?:CategoryCode|Percent)>([\w.]+)<", breakdown))
    assert found == categories.replace(" ", "")
    assert xml_values(xml, "TaxTotalAmount", "RoundingAmount", "DuePayableAmount") == [
        *filter(None, [vat, rounding, due])
    ]
    assert xml_values(xml, "TypeCode")[0] == ("381" if kind == "credit note" else "380")


@pytest.mark.slow
def test_every_kind_and_a_seeded_mix_keep_the_official_rules():
    for kind, (content, *_) in KINDS.items():
        assert broken_rules(xml_of(content)) == [], kind
    rng = random.Random(16931)
    for _ in range(30):
        xml = xml_of(content := seeded_invoice(rng))
        assert broken_rules(xml) == [], content
        assert Decimal(*xml_values(xml, "DuePayableAmount")) == to_places(abs(content.remaining), 2)
    wrong = xml_of(invoice(ONE)).replace(b"DuePayableAmount>3.58", b"DuePayableAmount>3.59")
    assert "BR-CO-16" in broken_rules(wrong)[0]
