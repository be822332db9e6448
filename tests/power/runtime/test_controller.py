import pytest

from csms.power.runtime.site_store import take_lease
from tests.support.provider import Refused
from tests.support.waiting import until


async def allotted(alpha):
    return (await alpha.run("status"))[0]["allotted_amps"]


@pytest.fixture
async def pair(alpha, wire, clock):
    """Two chargers on 40 A, and a car on the first that has its 32 A."""
    await alpha.yard(2, limit_amps=40, policy="equal")
    first, second = await wire("CP0"), await wire("CP1", "2.0.1")
    await until(
        lambda: alpha.db.fetchval("select count(*) from held_limits where state = 'confirmed' and boots = 1"), 2
    )
    await clock.jump(6)
    await until(lambda: allotted(alpha), 0)
    await first.start("T0")
    await until(
        lambda: alpha.db.fetchval(
            "select periods->0->'amps' from held_limits where state = 'confirmed' and session_id = 1"
        ),
        32,
    )
    return first, second


async def test_a_charger_is_cleared_once_and_gets_its_default_at_every_connection(alpha, wire, version):
    await alpha.yard(limit_amps=32)
    charger = await wire(version=version)
    await until(lambda: alpha.db.fetchval("select adopted from chargers"))
    await until(lambda: charger.limits("TxDefaultProfile"))
    clears = 3 if version == "2.1" else 2
    actions = [action for action, _ in charger.calls if action.endswith("ChargingProfile")]
    assert actions[: clears + 1] == ["ClearChargingProfile"] * clears + ["SetChargingProfile"]
    await alpha.restart()
    charger.calls.clear()
    await charger.connect(boot=False)
    await charger.call("Heartbeat", {})
    await until(lambda: charger.limits("TxDefaultProfile"), [0])
    assert charger.sent("ClearChargingProfile") == []


async def test_a_site_without_a_limit_is_left_alone_until_it_gets_one(alpha, wire, clock):
    await alpha.yard()
    charger = await wire()
    await charger.start("T0")
    assert (await allotted(alpha), charger.calls) == (None, [])
    await alpha.run("site set", name="yard", limit_amps=20)
    await until(lambda: charger.limit, 20)


async def test_lower_then_wait_then_raise(alpha, pair, clock):
    first, second = pair
    began = clock.monotonic()
    await second.start("T1")
    await until(lambda: (first.limit, second.limit), (20, 8))
    assert await allotted(alpha) == 40
    await until(lambda: second.limit, 20)
    assert clock.monotonic() - began > 5.06
    assert (first.limits(), second.limits()) == ([32, 20], [8, 20])


@pytest.mark.parametrize("fault", ["refuses", "is silent", "is offline"])
async def test_current_that_cannot_be_taken_back_is_not_given_out(alpha, pair, clock, fault):
    first, second = pair
    first.answer = lambda *_: (3, {"status": "Rejected"}) if fault == "refuses" else None
    if fault == "is offline":
        await first.drop()
    await second.start("T1")
    await until(lambda: second.limit, 8)
    await clock.sleep(40)
    assert max(second.limits()) == 8
    assert "CP0 is counted at 32 A" in (await alpha.run("status"))[0]["notes"][0]


async def test_limits_are_remembered_over_a_restart(alpha, pair, clock):
    first, second = pair
    await alpha.restart()
    await second.connect(boot=False)
    await second.start("T1")
    await until(lambda: second.limit, 8)
    await first.connect(boot=False)
    await until(lambda: (first.limit, second.limit), (20, 20))


async def test_a_raise_waits_for_the_database_and_a_decrease_does_not(alpha, pair):
    first, second = pair
    async with alpha.db.acquire() as db, db.transaction():
        await db.execute("lock table held_limits in exclusive mode")
        await second.start("T1")
        await until(lambda: first.limit, 20)
        await until(lambda: alpha.db.fetchval("select count(*) from pg_locks where not granted"))
        assert second.limits() == []
    await until(lambda: second.limit)


@pytest.mark.logs_faults
async def test_a_controller_that_has_lost_its_lease_raises_nothing(alpha, pair, caplog):
    _, second = pair
    await take_lease(alpha.db, 1)
    await second.start("T1")
    await until(lambda: second.limits(), [0])
    assert "LeaseLost" in caplog.text


async def test_a_meter_outranks_the_chargers_word(alpha, pair, clock):
    first, second = pair
    await second.start("T1")
    await until(lambda: second.limit, 20)
    await clock.jump(10)
    await first.report(2000, amps=32, at=clock.stamp(minutes_ago=10))  # history, from its queue
    assert await allotted(alpha) == 40
    await first.report(2000, amps=32)
    await until(lambda: second.limit, 8)
    await first.report(2100, amps=19.6)
    await until(lambda: second.limit, 20)


async def test_a_reading_that_a_backlog_has_held_up_is_not_judged_by_a_later_limit(alpha, pair, clock):
    first, second = pair
    await second.start("T1")
    taken = clock.stamp()
    await until(lambda: second.limit, 20)
    await clock.jump(15)
    await first.report(2000, amps=32, at=taken)
    assert await allotted(alpha) == 40
    assert (await alpha.run("status"))[0]["notes"] == []


async def test_a_circuit_below_the_supply_limits_its_chargers(alpha, pair):
    first, _ = pair
    await alpha.run("circuit add", name="garage", site="yard", limit_amps=16)
    await alpha.run("charger set", id="CP0", circuit="garage")
    await until(lambda: first.limit, 16)
    await alpha.run("circuit set", name="garage", site="yard", limit_amps=5.9)
    await until(lambda: first.limit, 0)


async def test_a_refused_transaction_is_held_at_nothing_and_stopped(alpha, pair, clock):
    _, second = pair
    assert await second.start("NOBODY") == "Invalid"
    await until(lambda: second.limits(), [0])
    await until(
        lambda: alpha.db.fetchval("select reason->>'text' from pauses where session_id = 2"), "no accepted token"
    )
    await clock.jump(60)
    await until(lambda: second.sent("RequestStopTransaction"))


async def test_a_dead_charger_can_be_declared_off(alpha, pair, clock):
    first, second = pair
    await first.drop()
    await second.start("T1")
    await until(lambda: alpha.column("charger list", "online"), [False, True])
    await alpha.run("charger set", id="CP0", switched_off=True)
    await until(lambda: second.limit, 32)
    assert (await alpha.run("status"))[0]["notes"] == ["Switched off, so counted as 0 A: CP0"]


async def test_a_charger_is_not_left_at_nothing_on_an_unmanaged_site(alpha, pair):
    _, second = pair
    await alpha.run("site add", name="street")
    with pytest.raises(Refused, match="charger release first"):
        await alpha.run("charger set", id="CP1", site="street")
    await alpha.run("charger release", id="CP1")
    assert second.calls[-1][0] == "ClearChargingProfile"
    assert (await alpha.run("charger set", id="CP1", site="street"))["site"] == "street"


async def test_the_status_says_why_more_is_allotted_than_the_limit(alpha, wire):
    await alpha.yard()
    (await wire()).answer = lambda *_: None
    await alpha.run("site set", name="yard", limit_amps=20)
    await until(lambda: allotted(alpha), 32)
    assert "or its rating, until it confirms less" in (await alpha.run("status"))[0]["notes"][-1]
