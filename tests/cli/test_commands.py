import asyncio
import csv
import json
import re
import shlex
import socket
import subprocess
import sys

import click
import pytest

from csms.cli.generate import generate
from csms.cli.main import root
from csms.cli.manifest import manifest
from csms.cli.output.tables import render
from csms.common.data_dir import default_path
from csms.settings import Settings
from docs.generate import pages
from tests.support.processes import BIN, csms, environment, one_line
from tests.support.virtual_time import outside


@pytest.fixture
def cli(alpha):
    return lambda line: outside(csms, *shlex.split(line), CSMS_DATA_DIR=alpha.data_dir)


def test_the_manifest_is_up_to_date():
    assert manifest() == generate(), "run: make manifest"


def test_the_reference_pages_are_up_to_date():
    assert [path.name for path, text in pages().items() if path.read_text("utf-8") != text] == [], "run: make manifest"


def test_the_reference_has_every_command_and_setting():
    commands, settings = pages().values()
    headings = re.findall(r"(?m)^##+ csms (.*)", commands)
    assert {*manifest()["commands"], "charger", "serve", "backup", "tariff price"} <= {*headings}
    assert re.findall(r"\| `CSMS_(\w+)` \|", settings) == [name.upper() for name in Settings.model_fields]
    assert "| `CSMS_HTTP_PORT` | `http_port` | `8080` |" in settings
    assert str(default_path()) not in commands + settings


def test_help_lists_every_command_by_task_with_the_everyday_ones_first():
    lines = root().get_help(click.Context(root())).splitlines()
    listed = [line.split()[0] for line in lines[lines.index("Start here:") :] if re.match(r"  [a-z]", line)]
    assert listed[:5] == ["demo", "serve", "status", "site", "charger"]
    assert {words.split()[0] for words in manifest()["commands"]} < {*listed}
    assert "..." not in (charger := root().get_command(None, "charger")).get_help(click.Context(charger))[50:]
    assert charger.list_commands(None)[:6] == ["add", "list", "show", "set", "import", "remove"]


def test_a_route_that_acts_on_one_thing_ends_in_its_verb():
    for words, spec in manifest()["commands"].items():
        if spec["method"] == "POST" and "{" in spec["path"] and words != "email test":  # which is done to a user
            assert spec["path"].endswith("}/" + words.split()[1])


@pytest.mark.parametrize("words", manifest()["commands"])
def test_each_commands_example_parses(words):
    command, context = root(), click.Context(root())
    for word in words.split():
        command = command.get_command(context, word)
    assert command.make_context(words, [*shlex.split(manifest()["commands"][words]["example"]), "--json"]).params[
        "as_json"
    ]


def test_nothing_slow_is_imported_for_an_everyday_command():
    script = "import sys, csms.cli.main, csms.client; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert "click" in modules
    assert {"aiohttp", "asyncio", "asyncpg", "pydantic", "segno"}.isdisjoint(modules)


def test_completion():
    assert "_CSMS_COMPLETE" in csms("completion", "zsh").stdout
    offered = csms(_CSMS_COMPLETE="bash_complete", COMP_WORDS="csms site add x --policy e", COMP_CWORD=5)
    assert offered.stdout == "plain,equal\n"


async def test_people_get_tables_and_scripts_get_json(alpha, cli, wire, tmp_path):
    await alpha.yard(limit_amps=32, per_kwh="0.30")
    assert "shown only now" in (await cli("charger add CP7 --site yard")).stdout
    await (await wire()).start("T0")
    header, row = (await cli("session list")).stdout.splitlines()
    assert (header.split()[:3], row.split()[3:5]) == (["ID", "STARTED", "AT"], ["CP0", "T0"])
    assert "Never connected, so counted as 0 A: CP7" in (await cli("status")).stdout
    assert json.loads((await cli("site set yard --phases 1 --json")).stdout)["phases"] == 1
    card = await cli(f"token card t0 --qr {tmp_path}/card.png")
    assert json.loads(card.stdout) == {"svr": alpha.ispcp_url, "id": "T0", "sp": "ALPHA", "inf": ""}
    assert (tmp_path / "card.png").read_bytes().startswith(b"\x89PNG")
    remote = await outside(csms, "token", "list", "--json", CSMS_URL=alpha.api_url, CSMS_API_KEY=alpha.key)
    assert json.loads(remote.stdout)[0]["driver"] == "Driver 0"


async def test_a_tariffs_terms_are_words_and_an_open_month_is_only_refused(alpha, cli, wire, clock):
    assert "currency EUR; per kwh 0.3" in (await cli("tariff add flat --currency EUR --per-kwh 0.30")).stdout
    await alpha.yard()
    await (await wire()).charge("T0", 5000)
    assert await alpha.column("month check", "problem", month="2099-01") == ["unpriced"]
    refused = await cli("month close 2099-01")
    assert (refused.stdout, "is not over yet" in refused.stderr) == ("", True)


@pytest.mark.slow
async def test_each_mistake_gets_one_line(cli, tmp_path):
    (tmp_path / "cards.csv").write_text("id,driver\nA,One\na,Two\n")
    for line, exit_code, cause in [
        ("site add yard --limit 3", 2, "No such option"),
        ("sight list", 2, "No such command"),
        ("site add", 2, "Missing argument"),
        ("site add yard --limit-amps lots", 2, "--limit-amps: must be a number"),
        ("site show ''", 2, "NAME is empty"),
        ("site show yard --json", 1, "there is no site yard"),
        ("charger call CP1 Reset {type", 2, "PAYLOAD is not JSON"),
        (f"token import {tmp_path}/cards.csv", 1, "cards.csv, row 3, column id"),
        (f"token import {tmp_path}/none.csv", 1, "No such file"),
    ]:
        assert cause in one_line(await cli(line), exit_code)


@pytest.mark.slow
async def test_the_doctor_warns_of_a_server_of_another_release(cli, monkeypatch):
    monkeypatch.setattr("csms.maintenance.doctor.host_checks.version", lambda _: "0.0.1")
    found = json.loads((await cli("doctor --json")).stdout)
    assert [each["check"] for each in found if "another release" in each["text"]] == ["versions"]


@pytest.mark.slow
async def test_the_doctor_does_not_warn_of_a_server_of_its_own_release(cli):
    found = json.loads((await cli("doctor --json")).stdout)
    assert {each["state"] for each in found if each["check"] == "versions"} == {"ok"}


def test_with_no_server_it_says_how_to_start_one(tmp_path):
    assert "start one with: csms serve" in one_line(csms("site", "list", CSMS_DATA_DIR=tmp_path), 1)


@pytest.mark.slow
def test_a_port_in_use(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = csms("serve", "--ocpp-port", 0, "--http-port", port, CSMS_DATA_DIR=tmp_path)
    assert f"port {port} on 127.0.0.1 is in use; stop what uses it, or give --http-port" in one_line(done, 1)


@pytest.mark.slow
def test_an_unreachable_database_is_named_without_its_password(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{unused.getsockname()[1]}/csms"
        flags = "--ocpp-port", 0, "--http-port", 0, "--database-url", f"postgresql://me:hunter2@{place}"
        line = one_line(csms("serve", *flags, CSMS_DATA_DIR=tmp_path), 1)
    assert (f"cannot reach the database at {place}" in line, "hunter2" in line) == (True, False)


def test_a_chargers_text_cannot_steer_the_terminal():
    assert (
        render([{"model": "\x1b[2J\nfake row", "count": 7}]) == "MODEL              COUNT\n\\x1b[2J\\nfake row      7"
    )


def test_a_number_is_shown_with_few_decimals_however_large_or_small_it_is():
    shown = render({"starts_per_interval": 3.171612345678912, "a": 0.000519712345, "b": 1e-10, "c": 1234567.5})
    assert [line.split()[-1] for line in shown.splitlines()] == ["3.1716", "0.0005197", "1e-10", "1234567.5"]


def test_sentences_are_joined_by_spaces_and_names_by_commas():
    shown = render({"held_because": ["It ran backwards.", "It has a gap."], "drivers": ["Acme Inc.", "Bolt Ltd."]})
    assert shown == "held because  It ran backwards. It has a gap.\ndrivers       Acme Inc., Bolt Ltd."


@pytest.mark.slow
async def test_lists_export_as_csv_that_no_spreadsheet_runs(alpha, cli):
    for name in ("=1+1", "Åse; @SUM(A1)", "-1"):
        await alpha.run("driver add", name=name)
    rows = list(csv.DictReader((await cli("driver list --csv")).stdout.removeprefix("\ufeff").splitlines()))
    assert [row["name"] for row in rows] == ["-1", "'=1+1", "Åse;' @SUM(A1)"]


@pytest.mark.slow
async def test_a_command_that_fails_exits_1_and_names_the_cause(alpha, cli, wire):
    await alpha.yard(2)
    await wire(answer=lambda *_: (4, "NotImplemented", "", {}))
    assert "NotImplemented" in one_line(await cli("charger reset CP0"), 1)
    assert "CP1 is offline" in one_line(await cli("charger unlock CP1 --json"), 1)
    assert "either a charger or a site" in one_line(await cli("charger unlock"), 2)
    done = await cli("charger clear-cache --site yard")
    assert (done.returncode, len(done.stdout.splitlines()), "2 of 2 chargers failed" in done.stderr) == (1, 3, True)


@pytest.mark.slow
async def test_firmware_and_logs_from_the_command_line(alpha, cli, simulated, tmp_path):
    await alpha.yard(2)
    (tmp_path / "fw.bin").write_bytes(b"firmware")
    async with simulated("CP0").connected(), simulated("CP1", "2.1").connected():
        await cli(f"file add {tmp_path}/fw.bin")
        done = await cli("charger update-firmware --site yard --file fw.bin")
        assert (done.returncode, done.stdout.count("Installed"), "CP1: Installed" in done.stderr) == (0, 2, True)
        (result,) = json.loads((await cli("charger get-log CP1 --json")).stdout)
    await cli(f"file get {result['reply']['file']} --out {tmp_path}/saved.log")
    assert (tmp_path / "saved.log").read_text().startswith("CP1 runs")
    assert "there is no file" in one_line(await cli(f"file get nothing --out {tmp_path}/none"), 1)


@pytest.mark.slow
async def test_a_log_is_followed(alpha, wire):
    await alpha.yard()
    charger = await wire()
    command, variables = (BIN / "csms", "charger", "log", "CP0", "--follow"), environment(CSMS_DATA_DIR=alpha.data_dir)
    follower = await asyncio.create_subprocess_exec(*command, env=variables, stdout=subprocess.PIPE)
    try:
        assert [b"Boot" in await follower.stdout.readline() for _ in range(2)] == [True, False]
        await charger.authorize("T0")
        assert b"Authorize" in await follower.stdout.readline()
    finally:
        follower.terminate()
        await follower.wait()


async def test_a_meter_that_pushes_is_told_how_often(alpha, cli):
    await alpha.yard(0, limit_amps=40)
    said = (await cli("meter set yard --worst-amps 30")).stdout
    assert said.startswith("Have the meter send JSON more often than every 30 s.")
    assert "Bearer" not in (await cli("meter set yard --worst-amps 35")).stdout
    assert "Bearer" in (await cli("meter set yard --new-key --url ''")).stdout
    await alpha.run("driver add", name="Flat")
    await cli("driver need Flat --kwh 20")
    assert "20" in (await cli("driver show-need Flat")).stdout


async def test_an_empty_value_removes_a_number_a_choice_and_a_list(alpha, cli):
    await alpha.yard(0, limit_amps=40, policy="equal", weekly=["sat=20"])
    await cli("site set yard --limit-amps '' --policy '' --weekly '' --anyway")
    site = await alpha.run("site show", name="yard")
    assert (site["limit_amps"], site["policy"], site["weekly"]) == (None, "fair", [])


def test_a_position_keeps_all_its_digits():
    assert render({"longitude": 13.40495, "kw": 13.400001}).split() == ["longitude", "13.40495", "kw", "13.4"]
