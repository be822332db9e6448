"""Each release's database opens, whole. `KEEP=1 pytest tests/release -k this_commit` adds this release's."""

import hashlib
import json
import os
import shutil
from importlib.metadata import version as version_of
from pathlib import Path

import pytest

from csms.db.migrate import migrations_folder
from csms.db.pool import connect
from csms.maintenance.backup.archive import open_archive
from csms.maintenance.backup.create import back_up
from csms.maintenance.backup.restore import restore
from tests.release.sample import QUESTIONS, fill
from tests.support.clients.wire import WireCharger
from tests.support.pdfs import attached_xml, xml_values
from tests.support.provider import Provider
from tests.support.virtual_time import LoopClock

FIXTURES = Path(__file__).with_name("fixtures")
NEEDED = ["Energy.Active.Import.Register", "Current.Import", "Power.Active.Import"]
RELEASES = sorted(FIXTURES.glob("database-*.zip"))


@pytest.fixture
def clock():
    return LoopClock("2026-10-20T12:00:00")


def checksums():
    return {file.stem: hashlib.sha256(file.read_bytes()).hexdigest() for file in migrations_folder().glob("*.sql")}


async def answers(provider):
    return {name: await provider.run(command, **fields) for name, (command, fields) in QUESTIONS.items()}


def as_far_as(old, new):
    """The new answer, without the fields that have been added since."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {name: as_far_as(value, new.get(name, "is gone")) for name, value in old.items()}
    if isinstance(old, list) and isinstance(new, list) and all(isinstance(e, dict) and "source" in e for e in old):
        new = [habit for habit in new if habit["name"] in {each["name"] for each in old}] if old else new
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [*map(as_far_as, old, new)]
    return new


@pytest.fixture
def serve(new_database, tmp_path, stack):
    async def start(file, clock):
        url = await new_database("template0")
        with open_archive(file) as (archive, manifest):
            await restore(url, archive, manifest, clock.now(), lambda *_: None, move=True)
        async with connect(url) as db:
            for name, table in manifest.tables.items():
                assert name == "nodes" or await db.fetchval(f"select count(*) from {name}") >= table.rows, name
        provider = Provider("ALPHA", url, tmp_path / "restored", clock)
        if file.with_suffix(".key").exists():  # the first release had none
            provider.data_dir.mkdir()
            shutil.copy(file.with_suffix(".key"), provider.data_dir / "secret.key")
        stack.push_async_callback(provider.stop)
        await provider.start()
        return provider

    return start


async def test_a_database_of_this_commit_opens_with_the_same_answers(alpha, beta, wire, serve, clock, tmp_path):
    await fill(alpha, beta, wire)
    said = await answers(alpha)
    await alpha.stop()
    await back_up(alpha.database_url, file := tmp_path / "database.zip", lambda *_: None)
    key = shutil.copy(alpha.data_dir / "secret.key", file.with_suffix(".key"))
    assert await answers(await serve(file, clock)) == said
    if os.environ.get("KEEP"):
        kept = Path(shutil.copy(file, FIXTURES / f"database-{version_of('fairamp')}.zip"))
        shutil.copy(key, kept.with_suffix(".key"))
        facts = {"at": f"{clock.now():%FT%T.%f}", "migrations": checksums(), "answers": said}
        kept.with_suffix(".json").write_text(json.dumps(facts, indent=1, sort_keys=True) + "\n")


def test_no_released_migration_has_been_edited():
    assert RELEASES
    for file in RELEASES:
        assert json.loads(file.with_suffix(".json").read_text())["migrations"].items() <= checksums().items()


@pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.stem)
async def test_a_released_database_opens_whole_and_goes_on(file, serve):
    kept = json.loads(file.with_suffix(".json").read_text())
    provider = await serve(file, LoopClock(kept["at"]))
    for site in kept["answers"]["site"]:  # what was left unset follows today's defaults
        site["offline_sharing"] = site["name"] != "garage"  # which is under a feeder
        if site["limit_amps"] and site["mode"] == "manage":
            site["meter_seconds"], site["measurands"] = site["meter_seconds"] or 10, site["measurands"] or NEEDED
    assert as_far_as(kept["answers"], await answers(provider)) == kept["answers"]

    sent = [invoice for invoice in await provider.run("invoice list") if invoice["direction"] == "sent"]
    assert sent
    await provider.run("provider set", address="Road 1", vat_id="NO1")
    await provider.run("peer set", id=sent[0]["peer"], legal_name="Beta GmbH", address="Weg 2")
    for invoice in sent:
        xml = attached_xml(await provider.download("invoice print", id=invoice["id"]))
        assert xml_values(xml, "DuePayableAmount", "RoundingAmount") == [invoice["amount"].lstrip("-")]

    # Its charger's password still fits, and the car that was charging is billed by the tariff of its start.
    (running,) = await provider.run("session list", active=True)
    charger = await WireCharger(provider, "CP0", "1.6").connect(boot=False)
    charger.transaction = int(await provider.db.fetchval("select transaction_id from sessions where occupies"))
    await charger.stop(1000 + 8000)
    await charger.drop()
    ended = await provider.run("session show", id=running["id"])
    assert (ended["energy_wh"], ended["cost"], ended["flags"]) == (8000, "2.88", [])
