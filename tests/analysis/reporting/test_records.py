from datetime import datetime

import pytest

from csms.analysis.reporting.records import reading
from csms.analysis.reporting.records.columns import ARRIVAL, DEPARTURE, ENERGY_KWH, SESSION_ID, USER_ID
from csms.analysis.reporting.records.reading import read_records
from csms.common.errors import BadFile, Failure, Invalid
from csms.tabular.columns import FileHints

COLUMNS = SESSION_ID, USER_ID, ARRIVAL, DEPARTURE, ENERGY_KWH
HEADER = "session_id,user_id,arrival,departure,energy_kwh\n"
CLEAN = HEADER + "s1,Åse,2027-01-02T18:05:00+01:00,2027-01-13T07:00:00+01:00,12.345\n"
VALUES = {
    "session_id": "s1",
    "user_id": "Åse",
    "arrival": datetime.fromisoformat("2027-01-02T18:05:00+01:00"),
    "departure": datetime.fromisoformat("2027-01-13T07:00:00+01:00"),
    "energy_kwh": 12.345,
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **hints):
        (tmp_path / "r.csv").write_bytes(text.encode(encoding))
        return read_records(tmp_path / "r.csv", COLUMNS, FileHints(**hints))

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "Charging, January\n\n" + CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n\r\n"),
        "sep=\t\n" + CLEAN.replace(",", "\t"),
        "user_id;session_id;plugin_time;plugout_time;connection_time;energy_session\n"
        "Åse;s1;2027-01-02 18:05:00;2027-01-13 07:00:00;252,9;12,345",
        "session_ID;User_ID;User_type;Start_plugin;Start_plugin_hour;End_plugout;El_kWh\n"
        "s1;Åse;Private;02.01.2027 18:05;18;13.01.27 07.00;12,345",
        "sessionID,userID,connectionTime,disconnectTime,doneChargingTime,kWhDelivered\n"
        's1,Åse,"Sat, 02 Jan 2027 17:05:00 GMT","January 13, 2027 7:00 AM",,12.345 kWh',
        "Id,Driver,Start Date,Start Time,End Date,End Time,Energy (Wh)\n"
        's1,Åse,1/2/2027,6:05 PM,1/13/2027,7:00 AM,"12,345"',
        "TransactionId,StartCard,UTCTransactionStart,UTCTransactionStop,TotalEnergy\n"
        "s1,Åse,02/01/2027 17:05,13/01/2027 06:00,12 345",
        "id,token,driver,started_at,ended_at,energy_wh\ns1,04A1,Åse,1798909500,46400.2916667,12345.0",
        CLEAN.replace("12.345", "\uff11\uff12\uff0e\uff13\uff14\uff15"),
        HEADER + '="s1",Åse,20270102T180500+0100,2027-01-13 07:00 CET,1.2345E+01',
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, text):
    records = read(text, timezone="europe/oslo")
    assert [row.values for row in records.rows] == [VALUES]
    assert not records.left_out.rows


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, encoding):
    assert read(CLEAN, encoding).rows[0].values == VALUES


def test_guesses_are_told(read):
    assert read(CLEAN.replace("energy_kwh", "Energy").replace("12.345", "12345")).notes == [
        "energy_kwh is read from Energy, in Wh"
    ]


def test_energy_is_the_difference_of_two_meter_readings(read):
    text = "start,end,start_value,stop_value\n2027-01-02 18:05Z,2027-01-03 07:00Z,100000,112345\n"
    for hints in ([], ["energy_kwh=stop_value"]):
        records = read(text, column=hints)
        assert records.rows[0].values["energy_kwh"] == 12.345
        assert "energy_kwh is read from stop_value less start_value, in Wh" in records.notes
    with pytest.raises(BadFile, match="--column meter_start=HEADING"):
        read(text.replace("start_value", "before"))


def test_an_encoding_other_than_utf_8_is_told(read):
    assert "is read as Windows-1252" in read(CLEAN, "cp1252").notes[0]
    assert read(CLEAN).notes == read(CLEAN.replace("Å", "A")).notes == []


def test_hints_settle_what_the_file_does_not(read):
    text = "Title\nNr;Hvem;Dag;Kl;Ut;Mengde\ns1;Åse;02/01/27;18:05;13/01/27 07:00;12345"
    named = ["session_id=1", "User ID=hvem", "arrival=Dag+Kl", "departure=Ut", "energy_kwh=Mengde"]
    records = read(text, column=named, timezone="Europe/Oslo", date_order="day-first", energy_unit="Wh")
    assert records.rows[0].values == VALUES


def test_rows_that_are_left_out_are_counted_with_reasons(read):
    good = CLEAN.splitlines()[1]
    rows = [
        good,
        good.replace("12.345", "NA"),
        good.replace("12.345", "-1"),
        good.replace("-01-13", "-02-30"),
        "Sum,,,,9",
    ]
    records = read(CLEAN + "\n".join([*rows, good.replace(".", ","), good[:-1], good[2:], good[2:]]))
    assert records.left_out.rows == {
        "repeats an earlier row": [3],
        "no energy_kwh": [4],
        "energy_kwh is not between 0 and 2,000 kWh": [5],
        "departure is not a date and time": [6],
        "no arrival": [7],
        "more cells than headings": [8],
    }
    assert [row.values["session_id"] for row in records.rows] == ["s1", "s1 (row 9)", "row 10", "row 11"]


def test_a_stay_across_a_change_of_the_clocks_has_its_true_length(read):
    records = read(
        HEADER + "a,,2026-10-24 22:00,2026-10-25 06:00,1\nb,,2026-10-25 02:30,2026-10-25 06:00,1", timezone="CET"
    )
    stays = [row.values["departure"] - row.values["arrival"] for row in records.rows]
    assert [stay.total_seconds() / 3600 for stay in stays] == [9, 4.5]
    assert "came twice" in records.notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            HEADER + "a,b,01/02/2027 18:00Z,02/02/2027 07:00Z,1",
            "row 2, column arrival: 01/02/2027 could have the",
        ),
        (HEADER + "a,b,27/01/13 18:00Z,27/01/14 07:00Z,1", "--date-order"),
        (HEADER + "a,b,13/01/2027 18:00Z,01/14/2027 07:00Z,1", "use one order"),
        (CLEAN.replace("+01:00", ""), "has no time zone; give one with --timezone"),
        (HEADER + "a,b,2027-01-01,2027-01-02,1", "has no time of day"),
        (CLEAN.replace("12.345", "12345"), "--energy-unit"),
        (CLEAN.replace("12.345", "nan1"), "column energy_kwh: nan1 is not a number"),
        (CLEAN.replace("12.345", "12,345"), "more cells than headings"),
        (CLEAN.replace("departure", "when"), "--column departure=HEADING. The headings are: session_id, user_id"),
        ("start,end,energy,kWh\n1,2,3,4", "energy_kwh could be energy or kWh"),
        (HEADER, "a header but no rows"),
        ("", "no header row"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_a_file_that_would_take_a_guess_is_refused_by_name(read, text, cause):
    with pytest.raises(BadFile, match=cause):
        read(text)


def test_wrong_hints_and_missing_files(read, tmp_path):
    for hints in ({"timezone": "Oslo"}, {"column": ["when=x"]}, {"column": ["arrival"]}):
        with pytest.raises(Invalid):
            read(CLEAN, **hints)
    with pytest.raises(Failure, match="No such file"):
        read_records(tmp_path / "none.csv", COLUMNS)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_RECORDS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(reading, limit, 0)
    with pytest.raises(BadFile, match="split it"):
        read(CLEAN)
