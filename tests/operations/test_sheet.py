from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from csms.authorization.admin.token_imports import TOKENS
from csms.common.errors import BadFile
from csms.common.messages import Message
from csms.fleet.admin.charger_imports import CHARGERS
from csms.operations.imports.rows import MAX_ROWS, DatedSheetInput, read_sheet
from tests.support.provider import Refused, upload

CLEAN = "id,site,max_amps\nCP1,Gården,16.5\n007,,32\n"


def read(content, layout=CHARGERS, **hints):
    sheet = read_sheet(DatedSheetInput(file=upload(content), **hints), layout, ZoneInfo("Europe/Berlin"))
    for row, fault in sheet.errors.items():
        raise BadFile(Message.of(f"row {row}{f', column {fault.field}' if fault.field else ''}: {fault}"))
    return [entry.item for entry in sheet.entries]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("å", "a\u030a").replace("16.5", "1.65E+01"),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "sep=;\nID;Site;Max Amps\nCP1;Gården;16,5\n007;;32",
        'Our chargers, 2026\n\n"id", "site", "max-amps",\n CP1 , Gården ,"16,5",\n,,,\n\n007\n',
        "Charger;Site;Max amps (A)\nCP1;Gården;16,5 A\n007;-;32\nTotal;;48,5\n",
        "id,site,max_amps\n,,A\nCP1,Gården,16.5\n'007,,32\n",
        "notes,maxAmps,site,id\nby the gate,16.5,Gården,CP1\n,32,,007\n",
    ],
)
def test_files_as_people_save_them(content):
    assert [(new.id, new.site, new.max_amps) for new in read(content)] == [
        ("CP1", "Gården", 16.5),
        ("007", None, 32),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,max_amps\nA,16\n\nB,lots\n", "row 4, column max_amps: must be a number"),
        ("id;max_amps\nA;1,600\n", "row 2, column max_amps: 1,600 could be 1600 or 1.600"),
        ("id;dc_kw\nA;1.200\n", "1.200 could be 1200 or 1.2000"),
        ("id,max_amps\nA,16,5\n", "row 2: a cell has no heading"),
        ("id,site\nA,x\na,x\n", "row 3, column id: is the same as in row 2"),
        ("id,site\n,x\n", "row 2, column id: is empty"),
        ("id\n1.23457E+13\n", "a spreadsheet has rounded this number"),
        ("id\nA\x1b[2J\n", "control characters"),
        ('id,site\nA,"x\nB,y\n', "row 2: the quotes do not pair up"),
        ("id,pasword\nA,x\n", "did you mean password"),
        ("id,site,Site\nA,x,y\n", "site could be site or Site"),
        ("id,max_amps\nA,16\nTotal,16\nB,16\n", "row 3: this looks like a row of totals"),
        ("A,x\nB,y\n", "--column id=HEADING. The headings are: A, x"),
        ("id,max amps (kW)\nA,11\n", "column max_amps: is in kW, and must be in A"),
        ("id,site\nA,#N/A\n", "column site: holds the spreadsheet's error"),
        ("", "no header row"),
        ("id,site\n", "no rows"),
        (b"PK\x03\x04", "a damaged workbook"),
        (b"id\n\x81\x00", "save it as UTF-8"),
    ],
)
def test_a_bad_file_names_its_cause(content, message):
    with pytest.raises(BadFile, match=message):
        read(content)


def test_too_many_rows():
    with pytest.raises(BadFile, match="more than 100,000 rows"):
        read("id\n" + "\n".join(map(str, range(MAX_ROWS + 1))), TOKENS)


async def test_a_failed_import_changes_nothing(alpha):
    await alpha.yard()
    before = [await alpha.run(f"{noun} list") for noun in ("charger", "token", "driver", "audit")]
    for command, content, message in [
        ("charger import", "id,site\nCP7,yard\nCP8,moon\n", "row 3, column site: there is no site moon"),
        ("charger import", "id,note,password\nCP7,,\ncp0,new,another\n", "row 3, column password: differs"),
        ("token import", "id,driver,site\nt0,New,\nT7,Newer,moon\n", "row 3, column site: there is no site"),
    ]:
        with pytest.raises(Refused, match=message):
            await alpha.run(command, file=upload(content))
    assert [await alpha.run(f"{noun} list") for noun in ("charger", "token", "driver", "audit")] == before


async def test_imports(alpha):
    await alpha.yard(0)
    result = await alpha.run(
        "charger import", file=upload("id,site,password,connectors,colour\nA,Yard,secret,2,red\nB,,,,\n")
    )
    assert (result["added"], result["ignored_columns"]) == (2, ["colour"])
    assert [(each["id"], len(each["password"])) for each in result["generated_passwords"]] == [("B", 40)]
    assert [(c["site"], len(c["connectors"])) for c in await alpha.run("charger list")] == [("yard", 2), (None, 1)]
    await alpha.run("token import", file=upload("id,driver\nA,Flat 1\nB,flat 1\nC,\n"))
    assert await alpha.column("token list", "driver") == ["Flat 1", "Flat 1", None]


def test_hints_settle_what_a_list_does_not():
    content = "Nr;Kto;Do;pasword\n1;Łukasz;01/02/2030;x\n".encode("cp1250")
    hints = {"column": ["id=Nr", "driver=2", "valid_until=Do"], "encoding": "cp1250", "date_order": "day-first"}
    (token,) = read(content, TOKENS, **hints)
    assert (token.id, token.driver) == ("1", "Łukasz")
    assert datetime.fromisoformat(str(token.valid_until)) == datetime.fromisoformat("2030-02-02T00:00+01:00")
    assert read("id,pasword\nA,x\n", column=["password="])[0].password is None
    assert read("id,DC kW (W)\nA,50000\n")[0].dc_kw == 50


@pytest.mark.parametrize(
    ("heading", "cell", "end"),
    [
        ("valid_until", "13 Jun 2030", "2030-06-13T22:00Z"),
        ("valid_until", "47647", "2030-06-13T22:00Z"),
        ("valid_until", "13.06.2030 18:00", "2030-06-13T16:00Z"),
        ("valid_until,time zone", "13.06.2030,Europe/London", "2030-06-13T23:00Z"),
        ("Valid until (UTC)", "13.06.2030 18:00", "2030-06-13T18:00Z"),
    ],
)
def test_a_last_day_lasts_until_midnight_in_the_files_zone(heading, cell, end):
    (token,) = read(f'id,note,{heading}\nA,"blue fob\nlost once",{cell}\n', TOKENS)
    assert datetime.fromisoformat(str(token.valid_until)) == datetime.fromisoformat(end)
    assert token.note == "blue fob lost once"


def test_an_exported_token_that_is_blocked_stays_so():
    assert [new.blocked for new in read("id,state\nA,Blocked\nB,active\n", TOKENS)] == [True, False]


@pytest.mark.parametrize("content", ["Charger;Site\nCP1;yard", "Charge point ID\nCP1", "Charger,Id\nBy the gate,CP1"])
async def test_a_chargers_id_may_have_another_heading(alpha, content):
    await alpha.yard(0)
    await alpha.run("charger import", file=upload(content))
    assert await alpha.column("charger list", "id") == ["CP1"]


async def test_one_sheet_serves_for_drivers_and_their_cards(alpha):
    sheet = upload("Resident;E-mail;Reference;Card\nFlat 1;flat1@example.org;1001;04A1\n")
    await alpha.run("driver import", file=sheet)
    await alpha.run("token import", file=sheet)
    assert await alpha.column("driver list", "email") == ["flat1@example.org"]
    assert [(token["id"], token["driver"]) for token in await alpha.run("token list")] == [("04A1", "Flat 1")]
    for command, header, rivals in [
        ("token", "id,name,card", "id or card"),
        ("driver", "name,driver,a", "name or driver"),
    ]:
        with pytest.raises(Refused, match=f"row 1: .* could be {rivals}; say which with --column"):
            await alpha.run(f"{command} import", file=upload(f"{header}\n1,2,3\n"))
