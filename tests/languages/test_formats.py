from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from markupsafe import Markup

from csms.languages.codes import accepted_language
from csms.languages.language import load_language

AT = datetime(2026, 2, 3, 14, 5, tzinfo=UTC)


def plain(text):
    return " ".join(text.split())  # Babel's spaces do not break


@pytest.mark.parametrize(
    ("code", "number", "money", "moment", "month"),
    [
        ("en", "1,234.5", "€1,234.50", "3 Feb 2026 14:05", "November 2026"),
        ("de", "1.234,5", "1.234,50 €", "3. Feb. 2026 14:05", "November 2026"),
        ("nb", "1 234,5", "1 234,50 €", "3. feb. 2026 14:05", "november 2026"),
        ("nl", "1.234,5", "€ 1.234,50", "3 feb 2026 14:05", "november 2026"),
        ("fr", "1 234,5", "1 234,50 €", "3 févr. 2026 14:05", "novembre 2026"),
    ],
)
def test_each_language_writes_values_in_its_own_way(code, number, money, moment, month):
    language = load_language(code)
    written = language.number(1234.5), language.money(Decimal("1234.50"), "EUR"), language.moment(AT)
    assert [*map(plain, written), language.month("2026-11")] == [number, money, moment, month]


@pytest.mark.parametrize(
    ("amount", "currency", "text"),
    [
        ("0.2375", "EUR", "0,2375 €"),
        ("-12.30", "HUF", "-12,30 HUF"),
        ("500", "JPY", "500 ¥"),
        ("-0.00", "EUR", "0,00 €"),
    ],
)
def test_showing_money_never_rounds_it(amount, currency, text):
    assert plain(load_language("de").money(Decimal(amount), currency)) == text


def test_a_format_in_a_text_chooses_decimals_and_parts_and_the_language_writes_them():
    text = "{id}: {amps:g} A, {kwh:.2f} kWh, {cost:f} {currency}, {max:,}, {share:.0%}, {at:%A %H:%M}, {names: / }"
    values = {"id": 12345, "amps": 16.5, "kwh": 3, "cost": Decimal("1.20"), "currency": "EUR", "max": 50000}
    written = load_language("de").gettext(text, **values, share=0.25, at=AT, names=["a", "b"])
    assert plain(written) == "12345: 16,5 A, 3,00 kWh, 1,20 €, 50.000, 25 %, Dienstag 14:05, a / b"


def test_a_value_stays_text_beside_a_link_and_is_never_a_template():
    written = load_language("en").gettext("{name} & {link}", name="<b>{link}", link=Markup("<a>x</a>"))
    assert written == Markup("&lt;b&gt;{link} &amp; <a>x</a>")


@pytest.mark.parametrize(("minutes", "text"), [(0, "0 Min."), (5, "5 Min."), (60, "1 Std."), (125, "2 Std. 5 Min.")])
def test_a_duration_leaves_out_a_part_that_is_zero(minutes, text):
    assert plain(load_language("de").duration(timedelta(minutes=minutes))) == text


@pytest.mark.parametrize(
    ("header", "code"),
    [("de-AT,de;q=0.9,en;q=0.8", "de"), ("sv, nn-NO;q=0.9, en;q=0.5", "nb"), ("NO", "nb"), ("sv", None), ("", None)],
)
def test_a_browser_gets_the_first_language_that_we_have(header, code):
    assert accepted_language(header) == code
