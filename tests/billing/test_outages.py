"""With no server, a charger's limits pause cars by themselves, and nobody records it."""

import pytest

from tests.support.virtual_time import LoopClock
from tests.support.waiting import until


@pytest.fixture
def clock():
    return LoopClock("2026-11-03T10:00")


@pytest.mark.parametrize("arrives_during_it", [False, True])
@pytest.mark.parametrize(("limit", "idle_hours"), [({"limit_amps": 63}, 1), ({}, 3)])
async def test_a_standstill_in_an_outage_is_idling_only_where_we_set_no_limits(
    alpha, wire, clock, arrives_during_it, limit, idle_hours
):
    await alpha.run("tariff add", name="idle", currency="EUR", per_kwh="1", idle_per_hour="10")
    await alpha.yard(tariff="idle", **limit)
    await alpha.run("charger set", id="CP0", control="none")  # so that no pause is recorded
    charger = await wire()
    await clock.go_to("2026-11-03T11:00")
    if not arrives_during_it:
        await charger.start("T0", wh=0, at="2026-11-03T11:00:00Z")
    await charger.call("Heartbeat", {})
    await charger.drop()
    await until(lambda: alpha.column("charger list", "online"), [False])
    await alpha.stop()

    await clock.go_to("2026-11-03T14:00")
    await alpha.start()
    await charger.connect(boot=False)
    if arrives_during_it:
        await charger.start("T0", wh=0, at="2026-11-03T11:00:00Z")
    await charger.report(7001, at="2026-11-03T12:00:00Z")
    await clock.go_to("2026-11-03T15:00")
    await charger.stop(7001, at="2026-11-03T15:00:00Z")
    (net,) = await until(lambda: alpha.column("bill list", "net"))
    # The real seconds that a restart takes are part of the outage.
    assert float(net) == pytest.approx(7 + 10 * idle_hours, abs=2)
