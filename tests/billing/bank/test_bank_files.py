import contextlib
import random
from datetime import date
from decimal import Decimal

import pytest

from csms.billing.bank.formats.files import read_statements
from csms.common.errors import BadFile
from tests.support.sample_data.bank_files import (
    PAYER_ACCOUNT,
    batch,
    camt,
    collection,
    mt940,
    returned,
    reversed_,
    transfer,
    zipped,
)

DEBITS = [{"amount": n, "end_to_end_id": f"E2E-{n}", "payment_information_id": "BATCH-1"} for n in (10, 20)]
LONG = "Rechnung für Strom und Stellplatz ALPHA-000001 und ALPHA-000002"
PAID = transfer("12.50", LONG, name="Müller & Co", end_to_end="OWN-1")
ENTRIES = [PAID, transfer(99, pending=True), collection(DEBITS), returned(DEBITS[0], fee=3), reversed_(PAID)]
FILES = {f"camt.0{kind}.{v}": camt(ENTRIES, kind, v, opening=-5) for kind in (53, 54) for v in (2, 4, 8, 13)}
FILES |= {"German": mt940(ENTRIES, opening=-5), "Dutch": mt940(ENTRIES, opening=-5, dutch=True)}


def transactions(content):
    return [each for s in read_statements("f", content) for entry in s.entries for each in entry.transactions]


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_booked_entries(name):
    (statement,) = read_statements("f", FILES[name])
    assert [entry.amount for entry in statement.entries] == [Decimal("12.5"), 30, -13, Decimal("-12.5")]
    assert ({entry.day for entry in statement.entries}, statement.unexplained) == ({date(2027, 1, 2)}, 0)
    paid, *debits, back, reversal = transactions(FILES[name])
    assert (paid.text, paid.name, paid.iban, paid.end_to_end_id) == (LONG, "Müller & Co", PAYER_ACCOUNT, "OWN-1")
    assert (paid.is_return, back.is_return, reversal.is_return) == (False, True, True)
    assert (back.end_to_end_id, back.iban, debits[0].batch_ids) == ("E2E-10", PAYER_ACCOUNT, ("BATCH-1",))
    if name.startswith("camt"):
        assert ([each.end_to_end_id for each in debits], back.fee) == (["E2E-10", "E2E-20"], 3)


@pytest.mark.parametrize("version", [2, 8])
def test_a_reject_within_a_batch_is_negative(version):
    content = camt([batch([transfer(10), transfer(20), returned(DEBITS[0])])], version=version)
    assert [each.amount for each in transactions(content)] == [10, 20, -10]


def test_details_count_only_if_they_add_up_to_the_entry():
    short = camt([batch([transfer(10), transfer(20)])], 54).replace(b">30.00<", b">29.00<")
    assert [(each.amount, each.is_batch) for each in transactions(short)] == [(29, True)]
    charged = short.replace(b"<BkTxCd/>", b'<Chrgs><Rcrd><Amt Ccy="EUR">1</Amt></Rcrd></Chrgs>')
    assert [(each.amount, each.fee) for each in transactions(charged)] == [(10, 0), (19, 1)]


def test_a_foreign_payment_has_the_amount_that_was_booked():
    content = camt([transfer(10)]).replace(b'<InstdAmt><Amt Ccy="EUR">10.00', b'<InstdAmt><Amt Ccy="CHF">9.40')
    assert [(each.amount, each.original) for each in transactions(content)] == [(10, "9.40 CHF")]


def test_no_page_of_an_mt940_statement_is_lost():
    pages = mt940([transfer(10)]), mt940([transfer(20)], opening=10).replace(b"EUR30,00", b"30,00")
    for first_field in b":20:", b":25:", b":60F:":
        (statement,) = read_statements("f", pages[0] + pages[1][pages[1].index(first_field) :])
        assert ([entry.amount for entry in statement.entries], statement.closing) == ([10, 20], 30)


def test_files_as_programs_save_them_give_the_same():
    german, xml = FILES["German"], FILES["camt.053.8"]
    text = german.decode("cp1252")
    for saved in (
        *(text.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16")),
        *(german.replace(b"\r\n", end) for end in (b"\n", b"\r", b"@@", b"\r\n\r\n")),
        b"\x01{1:F01BANK}{4:" + german + b"}\x03",
        zipped(**{"a.sta": german, "a.pdf": b"%PDF", "__MACOSX/._a.sta": b"\0"}),
    ):
        assert transactions(saved) == transactions(german)
    for saved in (b"\xef\xbb\xbf" + xml, b"\r\n" + xml, xml.decode().replace("UTF-8", "UTF-16").encode("utf-16")):
        assert transactions(saved) == transactions(xml)


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (b"", "f: it is not a bank statement"),
        (b"day;amount\n2027-01-02;5\n", "f: it is not a bank statement"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "f: it is not a bank statement"),
        (FILES["camt.053.8"][:900], "f: it is damaged"),
        (FILES["camt.053.8"].replace(b">12.50<", b">NaN<"), "f: entry 1: amount cannot be NaN"),
        (FILES["camt.053.8"].replace(b"01-02<", b"02-30<"), "f: entry 1: BookgDt cannot be 2027-02-30"),
        (FILES["German"][:200], "f: :62: is missing"),
        (FILES["German"] + b":61:270102C5,NTRFNONREF", "f: :60: is missing"),
        (FILES["German"].replace(b"C30,00", b"X30,00"), "f: entry 2: :61: cannot be"),
        (zipped(a=FILES["German"], b=b"hello"), "f, b: it is not a bank statement"),
        (zipped(a=FILES["German"])[:-30], "f: this zip cannot be opened"),
        (zipped(a=bytes(2**24 + 1)), "f: it holds too much"),
        (b":20:1\n" + b":61:\n" * 20_001, "f: it holds too much"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_one_line(content, line):
    with pytest.raises(BadFile, match=f"^{line}[^\n]*$"):
        read_statements("f", content)


def test_a_spoilt_file_is_read_or_refused():
    rng, read = random.Random(1), 0
    for _ in range(300):
        content = bytearray(
            rng.choice([FILES["German"], FILES["Dutch"], FILES["camt.053.2"], zipped(a=FILES["Dutch"])])
        )
        place = rng.randrange(len(content))
        content[place : place + rng.randint(1, 3)] = rng.choice([b"", b"9", b",", b"\0", b"\n", b"?", b"/", b"\xff"])
        with contextlib.suppress(BadFile):
            read += bool(read_statements("f", bytes(content)))
    assert 50 < read < 250
