import io
import zipfile

import pytest

from csms.analysis.reporting.records.columns import ARRIVAL, DEPARTURE, ENERGY_KWH
from csms.analysis.reporting.records.reading import read_records
from csms.common.errors import BadFile
from csms.tabular import sources
from csms.tabular.columns import Column, FileHints
from csms.tabular.table import read_table

OFFICE = "http://schemas.openxmlformats.org"
DATED = '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>'


class Days(float):
    """A number that is formatted as a date."""


def workbook(**sheets):
    """Each sheet is a dict from a row's number to its cells."""

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        return f'<c r="{place}" s="{int(isinstance(value, Days))}"><v>{value}</v></c>'

    def row(number, cells):
        by_letter = cells if isinstance(cells, dict) else dict(zip("ABCDEFG", cells, strict=False))
        return f'<row r="{number}">{"".join(cell(f"{c}{number}", v) for c, v in by_letter.items())}</row>'

    def links(targets):
        kind = f"{OFFICE}/officeDocument/2006/relationships"
        listed = "".join(f'<Relationship Id="{t}" Type="{kind}/{k}" Target="{p}"/>' for t, k, p in targets)
        return f"<Relationships>{listed}</Relationships>"

    named = "".join(f'<sheet name="{name}" sheetId="{n}" r:id="{name}"/>' for n, name in enumerate(sheets, 1))
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("_rels/.rels", links([("book", "officeDocument", "xl/workbook.xml")]))
        book.writestr("xl/styles.xml", DATED)
        book.writestr("xl/workbook.xml", f'<workbook xmlns:r="{OFFICE}"><sheets>{named}</sheets></workbook>')
        book.writestr("xl/_rels/workbook.xml.rels", links((n, "worksheet", f"worksheets/{n}.xml") for n in sheets))
        for name, rows in sheets.items():
            data = "".join(row(*each) for each in rows.items())
            book.writestr(f"xl/worksheets/{name}.xml", f"<worksheet><sheetData>{data}</sheetData></worksheet>")
    return content.getvalue()


def ids(content, **hints):
    table = read_table("f.xlsx", content, [Column("id", required=True)], FileHints(**hints), 10)
    return [(row.number, row.cells[0]) for row in table.rows]


def test_dates_and_numbers_as_a_spreadsheet_stores_them(tmp_path):
    rows = {
        2: ["arrival", "departure", "energy_kwh"],
        3: [Days(46400.7499999999), Days(46401), 1.234],
        5: [Days(46401.5), Days(46401.75), "0,5"],
    }
    (tmp_path / "r.xlsx").write_bytes(workbook(Notes={1: ["Made by hand"]}, Cars=rows))
    records = read_records(tmp_path / "r.xlsx", [ARRIVAL, DEPARTURE, ENERGY_KWH], FileHints(timezone="Europe/Oslo"))
    assert [(row.number, *map(str, row.values.values())) for row in records.rows] == [
        (3, "2027-01-13 18:00:00+01:00", "2027-01-14 00:00:00+01:00", "1.234"),
        (5, "2027-01-14 12:00:00+01:00", "2027-01-14 18:00:00+01:00", "0.5"),
    ]


def test_a_sheet_in_doubt_and_numbers_as_ids():
    content = workbook(Old={1: ["id"], 2: ["A"]}, New={1: ["id"], 2: [12345678901234], 3: [1234567890123456789]})
    with pytest.raises(BadFile, match="on the sheet Old or New; say which with --sheet"):
        ids(content)
    assert ids(content, sheet="new") == [(2, "12345678901234"), (3, "1.23456789012346E+18")]


def test_workbooks_past_the_limits_are_refused(monkeypatch):
    for far in ({1_000_000: {"K": 1}}, {1_048_576: {"XFD": 1}}):
        with pytest.raises(BadFile, match="may span 10,000,000 cells"):
            ids(workbook(Cards={1: ["id"], **far}))
    monkeypatch.setattr(sources, "MAX_UNPACKED_BYTES", 1 << 20)
    with pytest.raises(BadFile, match="unpacks to over 1 MiB"):
        ids(workbook(Cards={1: ["id"], 2: [" " * (1 << 20)]}))
