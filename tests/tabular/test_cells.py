from datetime import datetime
from decimal import Decimal

import pytest
from babel.dates import format_date
from babel.numbers import format_decimal
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import TypeAdapter

from csms.operations.fields import LimitAmps
from csms.tabular import dates
from csms.tabular.decoding import decode
from csms.tabular.numbers import AmbiguousNumber, StoredNumber, decimal_mark_of, read_number
from csms.tabular.times import read_time, split_range, zone_in_heading


@settings(derandomize=True, max_examples=50)
@given(st.integers(-(10**9), 10**9))
def test_a_number_reads_the_same_from_every_country(cents):
    number = Decimal(cents) / 100
    for language in ("en", "de", "de_CH", "fr", "nb", "sv"):
        assert read_number(format_decimal(number, "#,##0.00", locale=language)) == number


def test_only_a_column_settles_a_lone_comma_before_three_digits():
    with pytest.raises(AmbiguousNumber, match=r"1234 or 1\.234"):
        read_number("1,234")
    assert read_number("1,234", decimal_mark_of(["1,234", "0,5"])) == Decimal("1.234")
    assert read_number("1,234", decimal_mark_of(["1,234", "0.5"])) == 1234
    with pytest.raises(AmbiguousNumber):
        read_number("1.234", point_is_ambiguous=True)
    assert read_number("1.234", ",") == 1234
    assert read_number(StoredNumber("1.234"), ",") == read_number("1.234") == Decimal("1.234")
    assert TypeAdapter(LimitAmps).validate_python("1.234,5") == 1234.5


@pytest.mark.parametrize("text", ["", "nan", "inf", "1 2", "1,2,3", "1.2.3", "12,34.5", "1_000", "1e999", "--1"])
def test_what_is_no_number(text):
    with pytest.raises(ValueError, match="not a number"):
        read_number(text)


@pytest.mark.parametrize(
    "text",
    [
        *("2027-01-31 18:00", "2027/1/31 18", "31.01.27 18.00", "31/01/2027, 6:00 pm", "1/31/2027 6 PM"),
        *("20270131T1800", "Sun, 31 Jan 2027 18:00", "January 31st, 2027 at 6:00 p.m.", "31-Jan-27 18:00"),
        *("31. Jänner 2027 um 18:00 Uhr", "31 janvier 2027 18h00", "31 de enero de 2027 18:00"),
    ],
)
def test_times(text):
    assert read_time(text).at == datetime.fromisoformat("2027-01-31T18:00")


@pytest.mark.parametrize("text", ["01/02/2027", "27/01/13", "2027-02-30", "2027-01-31 25:00", "2027-01-31 18:00 IST"])
def test_times_that_would_take_a_guess(text):
    with pytest.raises(ValueError):
        read_time(text)


def test_no_month_name_has_two_meanings():
    for language in dates._LANGUAGES:
        for day in (datetime.fromisoformat(f"2027-{month:02}-05").date() for month in range(1, 13)):
            for pattern in ("d MMM y", "d MMMM y", "d LLL y"):
                assert dates.split_date(format_date(day, pattern, language)) == (day, "")


def test_a_range_is_not_taken_for_an_offset():
    assert split_range("2027-01-31 18:00-19:00") == ("2027-01-31 18:00", "19:00")
    assert split_range("31-01-2027 23 - 00") == ("31-01-2027 23", "00")
    for text in ("2027-01-31 18:00-05:00", "2027-01-31T04:00-05:00", "2027-01-31 04:00:00-05:00", "2027-01-02"):
        assert split_range(text) == (text, "")


def test_zones_in_headings():
    headings = ["HourUTC", "MTU (CET/CEST)", "Start [Europe/Oslo]", "time (GMT+1)", "Date/Time", "HourDK"]
    zones = ["UTC", "Europe/Brussels", "Europe/Oslo", "UTC+01:00", "None", "None"]
    assert [str(zone_in_heading(heading)) for heading in headings] == zones


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_short_texts_are_decoded_rightly(encoding):
    for text in ("start;price €\n1;2\n", "name\nÉÈ\n", "name\nÅse\n", "a,b\n" * 60_000 + "é"):
        assert decode("f.csv", text.encode(encoding)).text == text
