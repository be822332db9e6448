import resource
import shutil
from datetime import UTC, datetime, timedelta
from importlib.metadata import version
from types import SimpleNamespace

import pytest

from csms.common.messages import catalogue
from csms.fleet.security.ca import as_pem, load_authority, new_curve_key
from csms.maintenance.doctor.host_checks import check_host
from csms.settings import Settings
from tests.support.provider import PASSWORD
from tests.support.waiting import until


def troubles(found):
    """Without what depends on the machine that runs the tests."""
    found = [each for each in found if each["state"] != "ok" and each["code"] != "doctor-ntp-off"]
    return [f"{each['check']} {each['state']}: {each['text']}" for each in found]


def assert_says(found, *starts):
    said = troubles(found)
    assert [line[: len(start)] for line, start in zip(said, starts, strict=False)] == [*starts], said
    assert len(said) == len(starts), said


@pytest.mark.real_time
async def test_the_doctor_names_each_trouble(alpha, wire, backed_up, clock, monkeypatch):
    no_fsync = "disk problem: The database runs with fsync off"
    assert_says(await alpha.run("doctor"), no_fsync, "backup warning: None is known")
    found = {each["code"]: each for each in await alpha.run("doctor")}
    assert {"doctor-ready", "doctor-fsync-off", "doctor-no-backup"} <= found.keys() <= catalogue().keys()
    assert {code: each["release"] for code, each in found.items() if each["release"]} == {
        "doctor-release": version("fairamp")
    }
    await backed_up(alpha)
    assert_says(await alpha.run("doctor"), no_fsync)

    await alpha.yard(limit_amps=16)
    await alpha.run("charger add", id="OPEN", no_password=True)
    await alpha.run(
        "peer add", id="GONE", url=f"{alpha.api_url}/nothing/", send_key=PASSWORD, accept_key=PASSWORD + "2"
    )
    await wire(answer=lambda _action, _payload: (3, {"status": "Rejected"}) if _action.startswith("SetCh") else None)
    await until(lambda: alpha.db.fetchval("select true from held_limits"))
    await alpha.db.execute("insert into certificates values ('x', 1, $1)", clock.now() + timedelta(days=5))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (100, 100))
    monkeypatch.setattr(clock, "now", lambda: datetime.now(UTC) + timedelta(seconds=60))
    assert_says(
        await alpha.run("doctor"),
        no_fsync,
        "clock problem: Ours and the database's are",
        "files problem: The server may have 100 files open",
        "certificates warning: Chargers' certificates expire soon: CP0.",
        "peers problem: No roaming service seems to be there",
        "chargers warning: With no password, anybody can pass for: OPEN.",
        "chargers warning: These may send their passwords without TLS: CP0.",
        "chargers warning: No limit is kept for: OPEN.",
        "chargers problem: With no server, a circuit can be overloaded at: yard.",
    )


async def test_with_no_server_the_machine_is_examined(alpha, tmp_path, clock, monkeypatch):
    authority = await load_authority(alpha.db, "ALPHA", clock.now())
    (file := tmp_path / "chain.pem").write_text(as_pem(authority.certify_server(["a"], new_curve_key(), clock.now())))
    (tmp_path / "postgres").mkdir()
    (tmp_path / "postgres/PG_VERSION").write_text("99\n")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**8))
    settings = Settings(data_dir=tmp_path, tls_cert=file, tls_client_ca=tmp_path / "none.pem")
    assert_says(
        [each.model_dump() for each in check_host(settings, clock.now() + timedelta(days=800))],
        f"versions problem: {tmp_path}/postgres was made by PostgreSQL 99",
        "disk problem: 0.1 GiB are free",
        f"certificates problem: {file} expired on",
        f"certificates problem: Cannot read {tmp_path}/none.pem",
    )
