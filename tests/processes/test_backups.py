"""`csms backup`, `restore` and `doctor` on a private cluster."""

import asyncio
import json
import shutil
import subprocess

import pytest

from csms.db.embedded.cluster import private_cluster, running_url
from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from tests.support.processes import BIN, csms, environment, one_line, processes_using
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.real_time, pytest.mark.timeout(400)]


async def test_backups_from_an_upgrade_to_a_move(new_server, new_database, folder, tmp_path):
    def run(*words):
        return csms(*words, CSMS_DATA_DIR=data)

    (data := folder / "data").mkdir()
    (newest := max(shutil.copytree(migrations_folder(), tmp_path / "old").iterdir())).unlink()
    with private_cluster(data / "postgres") as url:
        async with connect(url) as db:
            await migrate(db, tmp_path / "old")
    server = await new_server(data)
    assert (data / f"backups/before-migration-{newest.stem}.zip").stat().st_mode & 0o077 == 0

    await server.run("token add", id="KEPT")
    file = json.loads(run("backup", "--json").stdout)["file"]
    await server.run("token add", id="LATER")
    assert "is not a backup, so it is not replaced" in one_line(run("backup", data / "admin.key"), 1)
    assert "another csms serve is using" in one_line(run("restore", file, "--replace"), 1)
    assert "The latest is of" in run("doctor").stdout
    await server.seconds_to_stop()
    doctor = run("doctor")
    assert (doctor.returncode, "no server is running" in doctor.stdout, "are free" in doctor.stdout) == (1, True, True)

    assert "give --replace" in one_line(run("restore", file), 1)
    with subprocess.Popen([BIN / "csms", "restore", file, "--replace"], env=environment(CSMS_DATA_DIR=data)) as cut_off:  # noqa: ASYNC220
        await until(lambda: running_url(data / "postgres-draft"), seconds=60)
        cut_off.kill()
    await server.restart()
    assert await server.column("token list", "id") == ["KEPT", "LATER"]
    assert not (data / "postgres-draft").exists()
    await server.seconds_to_stop()

    former = json.loads(run("restore", file, "--replace", "--json").stdout)["former_database"]
    assert processes_using(folder) == []
    # As if it had been cut off between its two last renames.
    (data / "postgres").rename(data / "postgres-restored")
    await server.restart()
    assert await server.column("token list", "id") == ["KEPT"]
    assert [str(path) for path in data.glob("postgres-*/")] == [former]
    await server.seconds_to_stop()

    outside = await new_database("template0")
    assert run("backup", file).returncode == 0
    done = await asyncio.to_thread(csms, "restore", file, "--move", CSMS_DATABASE_URL=outside)
    assert done.returncode == 0, done.stderr
    async with connect(outside) as db:
        assert await db.fetchval("select uid from tokens") == "KEPT"
