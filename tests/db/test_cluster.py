import json
import os
import signal

import pytest

from csms.common.errors import Failure
from csms.db.embedded import programs
from csms.db.embedded.cluster import private_cluster
from tests.support.processes import csms, one_line, processes_using, serving


@pytest.mark.slow
def test_data_survives_kills_and_a_stop_leaves_nothing_running(folder):
    data_dir = folder / ("a long name " * 9).strip()
    with serving(data_dir, "--provider-id", "ALPHA") as server:
        csms("token", "add", "T0", CSMS_DATA_DIR=data_dir)
        assert "another csms serve is using" in one_line(csms("serve", CSMS_DATA_DIR=data_dir), 1)
        server.kill()  # PostgreSQL lives on
        server.wait()
    assert "no server is running" in one_line(csms("status", CSMS_DATA_DIR=data_dir), 1)
    with serving(data_dir) as server:
        server.send_signal(signal.SIGHUP)
        csms("token", "add", "T1", CSMS_DATA_DIR=data_dir)
        os.kill(int((data_dir / "postgres/postmaster.pid").read_text().split()[0]), signal.SIGKILL)
        server.kill()
    with serving(data_dir, "--log-format", "json") as server:
        tokens = json.loads(csms("token", "list", "--json", CSMS_DATA_DIR=data_dir).stdout)
        server.terminate()
        log = [json.loads(line) for line in server.stderr]
        assert server.wait() == 0
    assert [token["id"] for token in tokens] == ["T0", "T1"]
    assert [(line["event"], line.get("provider")) for line in log] == [("ready", "ALPHA"), ("stopped", None)]
    assert (data_dir / "admin.key").stat().st_mode & 0o077 == 0
    assert processes_using(folder) == []


def test_a_cluster_of_another_major_version_is_explained(folder):
    (folder / "postgres").mkdir()
    (folder / "postgres/PG_VERSION").write_text("99\n")
    with (
        pytest.raises(Failure, match=r"made by PostgreSQL 99, but \d+ is installed"),
        private_cluster(folder / "postgres"),
    ):
        pass


def test_missing_programs_come_with_the_line_that_installs_them(monkeypatch):
    monkeypatch.setattr(programs, "_candidates", list)
    monkeypatch.setattr(programs.shutil, "which", lambda name: name == "dnf")
    with pytest.raises(Failure, match=r"install it with: (sudo )?dnf install"):
        programs.require_programs()
