"""Jobs' progress and the reasons for refused connections are stored as messages, and older rows as plain text."""

import pytest

from csms.common.messages import Message
from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from csms.fleet.fault_log import FaultLog, RefusedAttempt
from tests.support.provider import Provider
from tests.support.waiting import until

RELEASED = [file.stem for file in migrations_folder().glob("000[1-6]_*.sql")]


@pytest.fixture
async def upgraded(new_database, tmp_path, clock, stack):
    url = await new_database("template0")
    async with connect(url) as db:
        await migrate(db, migrations_folder(), RELEASED)
        await db.execute(
            """insert into chargers (ocpp_id, security_profile, protocol)
               values ('CP0', 0, 'ocpp1.6'), ('CP1', 0, 'ocpp2.0.1'), ('CP2', 0, null);
               insert into attempts values ('CP9', '192.0.2.1', 'wrong "password"', '/', true, null, 3, now())"""
        )
        await db.execute(
            """insert into jobs (charger_id, kind, state, progress, changed_at, due_at, expires_at)
               values (1, 'firmware', 'running', 'Downloading', $1, $1, $1::timestamptz + interval '1 hour')""",
            clock.now(),
        )
    provider = Provider("ALPHA", url, tmp_path / "upgraded", clock)
    stack.push_async_callback(provider.stop)
    await provider.start()
    return provider


async def test_older_rows_are_read_searched_and_quoted(upgraded, clock):
    assert await upgraded.column("charger attempts", "reason") == ['wrong "password"']
    assert await upgraded.column("job list", "progress", search="download") == ["Downloading"]
    assert await upgraded.db.fetchval("select array_agg(ocpp_id) from chargers where shows_costs") == ["CP1"]
    await clock.jump(3601)
    expired = ["nothing more was heard after: Downloading"]
    await until(lambda: upgraded.column("job list", "progress", search="was heard"), expired)
    assert await upgraded.column("job list", "progress", search="went-silent") == []


async def test_an_older_refusal_goes_on_counting_and_gets_the_latest_password(upgraded):
    reason = Message("handshake-unknown-id")
    await upgraded.db.execute("update attempts set reason = to_jsonb($1::text)", str(reason))
    fault_log = FaultLog(upgraded.services)
    fault_log.record_refusal(RefusedAttempt("CP9", "192.0.2.1", reason, "/", True, b"new"))
    await fault_log._write()
    stored = await upgraded.db.fetch("select reason->>'code', times, password_hash from attempts")
    assert [tuple(row) for row in stored] == [("handshake-unknown-id", 4, b"new")]


async def test_a_reason_keeps_its_code_unless_it_must_be_escaped_or_cut(alpha):
    fault_log = FaultLog(alpha.services)
    for claimed_id, quoted in {"plain": "x", "odd": "\0\n", "long": "x" * 9000}.items():
        fault_log.record_refusal(RefusedAttempt(claimed_id, "192.0.2.1", Message("tls-failed", reason=quoted)))
    await fault_log._write()
    stored = await alpha.db.fetch("select claimed_id, reason from attempts")
    assert {claimed_id: (reason["code"], reason["text"]) for claimed_id, reason in stored} == {
        "plain": ("tls-failed", "TLS failed: x"),
        "odd": ("verbatim", "TLS failed: \\x00\\n"),
        "long": ("verbatim", "TLS failed: ".ljust(200, "x")),
    }


@pytest.mark.parametrize("boot", [True, False])
async def test_only_a_charger_on_ocpp_2_can_show_costs(alpha, wire, version, boot):
    await alpha.yard()
    await wire(version=version, boot=boot)
    assert await alpha.db.fetchval("select shows_costs from chargers") is (version != "1.6")
