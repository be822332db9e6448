import json
import os
from pathlib import Path

import pytest

from csms.analysis.replay.demand import from_file
from csms.tabular.columns import FileHints
from csms.tabular.export import as_csv
from tests.support.provider import PASSWORD, Refused, upload


def counts(result):
    return result["added"], result["changed"], result["unchanged"]


def changes(result):
    return [(each["name"], each["field"], each["was"], each["now"]) for each in result["changes"]]


async def test_drivers_and_cards_are_updated_and_nothing_is_lost(alpha):
    await alpha.run("driver import", file=upload("name,email,group\nAda,a@example.org,staff\nBo,b@example.org,\n"))
    again = upload("name,email,reference,group\nADA,,12,Staff\nCy,,,\n")
    tried = await alpha.run("driver import", file=again, dry_run=True)
    assert (counts(tried), tried["additions"], changes(tried)) == ((1, 1, 0), ["Cy"], [("ADA", "reference", "", "12")])
    assert tried["first_rows"][0] == {"row": "2", "name": "ADA", "reference": "12", "group": "Staff"}
    assert await alpha.column("driver list", "reference") == [None, None]
    await alpha.run("driver import", file=again)
    assert await alpha.column("driver list", "email") == ["a@example.org", "b@example.org", None]
    assert counts(await alpha.run("driver import", file=again)) == (0, 0, 2)

    await alpha.run("token import", file=upload("id,driver,valid_until\n5AC3E19B,Ada,2030-06-13\nB,Bo,\n"))
    await alpha.run("token block", id="B")
    result = await alpha.run("token import", file=upload("id,driver,blocked,note\n5a:c3:e1:9b,Cy,yes,\nB,,,lost\n"))
    assert counts(result) == (0, 2, 0)
    tokens = await alpha.run("token list")
    assert [(t["driver"], t["state"], bool(t["valid_until"])) for t in tokens] == [
        ("Cy", "blocked", True),
        ("Bo", "blocked", False),
    ]
    assert counts(await alpha.run("token import", file=upload(as_csv(tokens)))) == (0, 0, 2)
    with pytest.raises(Refused, match="row 2, column blocked: would unblock"):
        await alpha.run("token import", file=upload("id,blocked\nB,no\n"))
    await alpha.run("token import", file=upload("id,blocked\nB,no\n"), anyway=True)
    assert await alpha.column("token list", "state") == ["blocked", "active"]

    await alpha.run("token import", file=upload("id,driver\nC,Per O'Neil\n"))
    for noun, heading in (("token", "id,driver"), ("driver", "card,name")):
        curly = upload(f"{heading}\nC,Per O\u2019Neil\n")
        assert counts(await alpha.run(f"{noun} import", file=curly)) == (0, 0, 1)

    pins = upload("pin,driver\n73519046,Ada\n")
    results = [await alpha.run("token import", file=pins, dry_run=dry_run) for dry_run in (True, False, True)]
    results.append(await alpha.run("token import", file=upload("id,note\n73519046,gate\n"), dry_run=True))
    assert [*map(counts, results)] == [(1, 0, 0), (1, 0, 0), (0, 0, 1), (0, 1, 0)]
    assert "73519046" not in json.dumps([results, await alpha.run("audit list")])
    with pytest.raises(Refused, match="this PIN is held by Ada"):
        await alpha.run("token import", file=upload("pin,driver\n73519046,Bo\n"))


async def test_sites_and_chargers_are_updated_by_the_rules_of_set(alpha, wire):
    sites = "Site;Limit (A);Policy;Weekly\nyard;63;Round robin;mon-fri 07-17=32|sat 08-12=40\nroof;32;;\n"
    assert counts(await alpha.run("site import", file=upload(sites))) == (2, 0, 0)
    assert counts(await alpha.run("site import", file=upload(as_csv(await alpha.run("site list"))))) == (0, 0, 2)
    lowered = await alpha.run("site import", file=upload("name,limit_amps\nRoof,25\n"))
    assert changes(lowered) == [("Roof", "limit_amps", "32", "25")]

    chargers = upload(f"id,password,max_amps,wiring\nCP0,{PASSWORD},32,L2 L3 L1\n")
    assert PASSWORD not in json.dumps(await alpha.run("charger import", file=chargers, site="yard", dry_run=True))
    await alpha.run("charger import", file=chargers, site="yard")
    assert counts(await alpha.run("charger import", file=chargers, site="roof")) == (0, 0, 1)
    result = await alpha.run("charger import", file=upload("id,site,password,max_amps,connectors\ncp0,roof,,16,2\n"))
    assert (counts(result), result["generated_passwords"]) == ((0, 1, 0), [])
    shown = await alpha.run("charger show", id="CP0")
    assert (shown["site"], [(each["max_amps"], each["wiring"]) for each in shown["connectors"]]) == (
        "roof",
        [(16, "L2,L3,L1"), (16, None)],
    )
    await wire()  # its password is still the same

    for command, content, cause in [
        ("site", "name,limit_amps\nroof,32", "would raise the limit from 25 A"),
        ("site", "name,mode\nroof,observe", "can draw 32 A, and it has 25 A"),
        ("charger", "id,guaranteed_amps\nCP0,16", "32 A would be held at all times"),
        ("charger", "id,no_password\nCP0,yes", "would lower its security profile"),
        ("charger", "id,wiring\nCP0,L1", "its connectors differ"),
        ("charger", "id,connectors\nCP0,1", "none can be removed"),
    ]:
        with pytest.raises(Refused, match=f"row 2.*{cause}"):
            await alpha.run(f"{command} import", file=upload(content))
    replaced = await alpha.run("charger import", file=upload(f"id,password\nCP0,{PASSWORD}2\n"), anyway=True)
    assert changes(replaced) == [("CP0", "password", "(hidden)", "(hidden)")]


@pytest.fixture
def users_files():
    folder = Path(__file__).parents[3] / "shared/data/users_files"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("the shared files are absent")
    return folder


async def test_files_in_the_forms_of_real_exports(alpha, users_files):
    async def load(command, file, **fields):
        return await alpha.run(command, file=upload((users_files / file).read_bytes(), file), dry_run=True, **fields)

    await alpha.run("provider set", timezone="Europe/Berlin")
    await alpha.run("tariff add", name="spot", currency="EUR", vat="19", hourly=True)
    for file, fields, expected in [
        ("unit-in-heading", {}, (6, "2026-11-15T23:00:00Z", "0.06933", "0.0956")),
        ("hour-ranges", {}, (6, "2026-11-15T23:00:00Z", "0", "0.05")),
        ("entsoe", {}, (5, "2026-03-28T23:00:00Z", "0.06933", "0.0956")),
        ("energinet", {}, (6, "2026-11-16T00:00:00Z", "0.06933", "0.0956")),
        ("smard", {"column": ["price=Deutschland"]}, (6, "2026-11-15T23:00:00Z", "0.06933", "0.0956")),
        ("mwh-no-flag", {"per_mwh": True}, (6, "2026-11-15T23:00:00Z", "0.06933", "0.0956")),
    ]:
        result = await load("tariff import", f"prices-{file}.csv", name="spot", **fields)
        assert (result["prices"], result["since"], result["lowest"], result["highest"]) == expected
    for file, cause in [("mwh-no-flag", "--per-mwh"), ("smard", "Deutschland/Luxemburg .* or Belgien")]:
        with pytest.raises(Refused, match=cause):
            await load("tariff import", f"prices-{file}.csv", name="spot")
    for file in ("cards-month-name.csv", "cards-two-line-note.csv"):
        assert (await load("token import", file))["added"] == 5
    assert from_file(users_files / "replay-steve-registers.csv", FileHints()).wanted_wh == pytest.approx(65_816)
    assert len(from_file(users_files / "replay-workbook.xlsx", FileHints(timezone="Europe/Berlin")).visits) == 5
