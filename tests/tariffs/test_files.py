import json
from zoneinfo import ZoneInfo

import pytest

from csms.errors import BadFile
from csms.operations.upload import Upload
from csms.tariffs.price_file import read_prices
from tests.support.processes import csms, one_line
from tests.support.tariffs import ocpi


def read(text):
    file = Upload.model_construct(name="p.csv", content=text.encode())
    prices = read_prices(file, ZoneInfo("Europe/Oslo"), "EUR", per_mwh=False)
    return [(f"{each.start:%m-%d %H:%M}", f"{each.end:%H:%M}", f"{each.per_kwh.normalize():f}") for each in prices]


@pytest.mark.parametrize(
    "text",
    [
        "start,price\n2026-11-12 23:00,1.205\n2026-11-13 00:00,-0.02\n",
        "\ufeffSpot prices\n\nStart;Price\r\n12.11.2026 23:00;1,205\r\n\r\n13.11.2026 00:00;-0,02\r\n",
        "date,hour,price per MWh\n12/11/2026,23,1.205E+03\n13/11/2026,0,-20\n",
        "time,price\n11/13/2026 12:00 AM,-0.02 €\n11/12/2026 11:00 PM,1.205 €\n",
        "start,price\n2026-11-12T22:00:00Z,1.205\n2026-11-13T00:00:00+01:00,-0.02\n",
    ],
)
def test_prices_as_people_save_them(text):
    assert read(text) == [("11-12 22:00", "23:00", "1.205"), ("11-12 23:00", "00:00", "-0.02")]


def test_quarters_of_an_hour_and_the_hour_that_never_comes():
    prices = read("start,price\n2026-03-29 01:45,1\n2026-03-29 03:00,2\n")
    assert prices == [("03-29 00:45", "01:00", "1"), ("03-29 01:00", "01:15", "2")]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("2026-03-29 02:00;1", "row 2, column start: .* does not exist in Europe/Oslo"),
        ("01/02/2026 00:00;1", "could have the day or the month first"),
        ("2026-01-01 00:00;1,205", "could be 1205 or 1.2050"),
        ("2026-01-01 00:00;0,5\n2026-01-01 01:00;1.205", "row 3, column price: 1.205 could be 1205"),
        ("2026-01-01 00:00;1\n2026-01-01 00:00;2", "is also in row 2"),
        ("2026-01-01 00:00;1\n2026-01-01 01:00;1\n2026-01-01 03:00;1", "row 4: a price is missing before it"),
        ("2026-01-01 00:00;1E+99", "is over 1,000,000"),
    ],
)
def test_prices_that_are_refused(rows, cause):
    with pytest.raises(BadFile, match=cause):
        read(f"start;price\n{rows}")


def test_pricing_without_a_server(tmp_path):
    periods = [{"type": "charging", "duration_s": 60, "kwh": 0.1152}]
    session = {"time_zone": "Europe/Oslo", "start": "2026-06-01T10:00:00+02:00", "periods": periods}
    (tariff_file := tmp_path / "t.json").write_text(json.dumps(ocpi(0.25, 10)))
    (session_file := tmp_path / "s.json").write_text(json.dumps(session))
    priced = json.loads(csms("tariff", "price", tariff_file, session_file, "--json").stdout)
    assert (priced["excl_vat"], priced["incl_vat"]) == ("0.0290", "0.0319")
    assert "s.json: currency: is required" in one_line(csms("tariff", "price", session_file, tariff_file), 1)
