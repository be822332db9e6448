import asyncio
import json
import shlex
import socket
import subprocess
import sys

import click
import pytest

from csms.cli.generate import generate
from csms.cli.main import NOUNS, root
from csms.cli.manifest import manifest
from csms.cli.tables import render
from tests.support.processes import csms, one_line


@pytest.fixture
def cli(alpha):
    return lambda line: asyncio.to_thread(csms, *shlex.split(line), CSMS_DATA_DIR=alpha.data_dir)


def test_the_manifest_is_up_to_date():
    assert manifest() == generate(), "run: make manifest"
    assert {words.split()[0] for words in manifest()["commands"]} == {*NOUNS, "status"}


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
    remote = await asyncio.to_thread(csms, "token", "list", "--json", CSMS_URL=alpha.api_url, CSMS_API_KEY=alpha.key)
    assert json.loads(remote.stdout)[0]["driver"] == "Driver 0"


async def test_each_mistake_gets_one_line(cli, tmp_path):
    (tmp_path / "cards.csv").write_text("id,driver\nA,One\na,Two\n")
    for line, exit_code, cause in [
        ("site add yard --limit 3", 2, "No such option"),
        ("sight list", 2, "No such command"),
        ("site add", 2, "Missing argument"),
        ("site add yard --limit-amps lots", 2, "--limit-amps: Input should be a valid number"),
        ("site show ''", 2, "NAME is empty"),
        ("site show yard --json", 1, "there is no site yard"),
        ("charger call CP1 Reset {type", 2, "PAYLOAD is not JSON"),
        (f"token import {tmp_path}/cards.csv", 1, "cards.csv, row 3, column id"),
        (f"token import {tmp_path}/none.csv", 1, "No such file"),
    ]:
        assert cause in one_line(await cli(line), exit_code)


def test_with_no_server_it_says_how_to_start_one(tmp_path):
    assert "start one with: csms serve" in one_line(csms("site", "list", CSMS_DATA_DIR=tmp_path), 1)


def test_a_port_in_use(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = csms("serve", "--ocpp-port", 0, "--http-port", port, CSMS_DATA_DIR=tmp_path)
    assert f"port {port} on 127.0.0.1 is in use; stop what uses it, or give --http-port" in one_line(done, 1)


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
