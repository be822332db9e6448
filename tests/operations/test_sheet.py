import pytest

from csms.access.token_records import ImportedToken, NewToken
from csms.errors import BadFile
from csms.fleet.registration import NewCharger
from csms.operations.dates import with_iso_date
from csms.operations.sheet import MOST_ROWS, read_sheet
from csms.operations.upload import Upload
from tests.support.provider import Refused, upload

CLEAN = "id,site,max_amps\nCP1,Gården,16.5\n007,,32\n"


def read(content, model=NewCharger):
    return read_sheet(Upload(**upload(content)), model)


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
        "notes,maxAmps,site,id\nby the gate,16.5,Gården,CP1\n,32,,007\n",
    ],
)
def test_files_as_people_save_them(content):
    assert [(new.id, new.site, new.max_amps) for new in read(content).items] == [
        ("CP1", "Gården", 16.5),
        ("007", None, 32),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,max_amps\nA,16\n\nB,lots\n", "file.csv, row 4, column max_amps: must be a number"),
        ("id;max_amps\nA;1,600\n", "row 2, column max_amps: 1,600 could be 1600 or 1.600"),
        ("id,max_amps\nA,16,5\n", "row 2: a cell has no heading"),
        ("id,site\nA,x\na,x\n", "row 3, column id: a is also in row 2"),
        ("id,site\n,x\n", "row 2, column id: is empty"),
        ("id\n1.23457E+13\n", "a spreadsheet has rounded this number"),
        ("id\nA\x1b[2J\n", "control characters"),
        ('id,site\nA,"x\nB,y\n', "row 2: the quotes do not pair up"),
        ("id,pasword\nA,x\n", "did you mean password"),
        ("id,site,Site\nA,x,y\n", "site appears twice"),
        ("id,max_amps\nA,16\nTotal,16\n", "row 3: this looks like a row of totals"),
        ("A,x\n", "no header row"),
        ("", "no header row"),
        ("id,site\n", "no rows"),
        (b"PK\x03\x04", "save it as CSV"),
        (b"id\n\x81\x00", "save it as UTF-8"),
    ],
)
def test_a_bad_file_names_its_cause(content, message):
    with pytest.raises(BadFile, match=message):
        read(content).conclude(None, None, {})


def test_too_many_rows():
    with pytest.raises(BadFile, match="more than 100,000 rows"):
        read("id\n" + "\n".join(map(str, range(MOST_ROWS + 1))), NewToken)


async def test_a_failed_import_changes_nothing(alpha):
    await alpha.yard()
    before = [await alpha.run(f"{noun} list") for noun in ("charger", "token", "driver", "audit")]
    for command, content, message in [
        ("charger import", "id,site\nCP7,yard\nCP8,moon\n", "row 3, column site: there is no site moon"),
        ("charger import", "id,site\nCP7,yard\ncp0,yard\n", "row 3, column id: there is already a charger cp0"),
        ("token import", "id,driver\nT7,New\nt0,Newer\n", "row 3, column id: there is already a token t0"),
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


@pytest.mark.parametrize("written", ["2027-01-31", "2027/1/31", "31.01.2027", "31/01/2027", "1/31/2027", "31-01-2027"])
def test_dates(written):
    assert with_iso_date(f"{written} 18:00") == "2027-01-31 18:00"


def test_an_exported_token_that_is_blocked_stays_so():
    assert [new.blocked for new in read("id,state\nA,Blocked\nB,active\n", ImportedToken).items] == [True, False]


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
        with pytest.raises(Refused, match=f"row 1: .* could be in the column {rivals}"):
            await alpha.run(f"{command} import", file=upload(f"{header}\n1,2,3\n"))
