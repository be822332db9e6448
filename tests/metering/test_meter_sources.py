"""A new source of readings needs its class and a line in the registry, and nothing else."""

import pytest
from pydantic import BaseModel

from csms.common.errors import Invalid
from csms.metering.model import BUILDING_MEASURED, MeterReading
from csms.metering.registry import SOURCES
from csms.metering.source import MeterSource
from tests.support.provider import Refused

pytestmark = pytest.mark.usefixtures("slower_polls")


class DialConfig(BaseModel):
    volts: float = 230


@pytest.fixture
def dial(monkeypatch):
    class Dial(MeterSource[DialConfig]):
        """A second source, which shows what the test sets. It calls no address."""

        config_model, url_schemes = DialConfig, ("dial",)
        amps, connections, address = 4, set(), "dial://me:hunter2@127.0.0.1:1"

        async def read(self, http):
            assert self.url == self.address
            self.connections.add(self)
            if Dial.amps is None:
                raise Invalid("meter-timeout", seconds=1)
            amps = (Dial.amps,) * self.meter.phases
            return MeterReading(self.services.clock.now(), amps, tuple(each * self.config.volts for each in amps), 5000)

        async def aclose(self):
            self.connections.discard(self)

    monkeypatch.setitem(SOURCES, "dial", Dial)
    return Dial


async def test_cars_follow_a_second_source(alpha, yard, dial):
    await alpha.yard(1, limit_amps=40, policy="equal")
    await yard.connect()
    await yard.plug_in(0)
    heard, url = [], "dial://me:hunter2@127.0.0.1:1"
    alpha.services.bus.subscribe(BUILDING_MEASURED, heard.append, key=1)
    added = await alpha.run("meter set", site="yard", worst_amps=30, excludes_cars=True, url=url)
    assert (added["amps"], added["host"], added["key"]) == ([4] * 3, "127.0.0.1", None)
    kind, config, stored_url = await alpha.db.fetchrow("select kind, config, url from meters")
    assert (kind, config, "hunter2" in stored_url) == ("dial", {"volts": 230}, False)
    await yard.draws(32)

    dial.amps = -18  # export counts as load
    await yard.draws(20)
    assert heard[-1].reading[1:] == ((-18,) * 3, (-4140,) * 3, 5000, None)

    dial.amps = None
    await yard.draws(10)
    assert (await alpha.run("site watch", name="yard"))["circuits"][0]["meter"] == "the meter did not answer in 1 s"


async def test_a_source_lasts_until_its_meter_changes_and_is_then_closed(alpha, yard, dial):
    await alpha.yard(0, limit_amps=40)
    meter = {"site": "yard", "worst_amps": 30, "url": "dial://me:hunter2@127.0.0.1:1"}
    await alpha.run("meter set", **meter)
    (first,) = await yard.until(lambda: [*dial.connections])
    await alpha.run("site set", name="yard", limit_amps=50)
    await yard.passes(10)
    assert dial.connections == {first}
    await alpha.run("meter set", **meter, poll_seconds=5)
    await yard.until(lambda: [source.meter.poll_seconds for source in dial.connections], [5])
    await alpha.run("meter remove", site="yard")
    await yard.until(lambda: len(dial.connections), 0)
    await alpha.run("meter set", **meter)
    await yard.until(lambda: len(dial.connections), 1)
    await alpha.stop()
    assert dial.connections == set()


async def test_a_url_that_no_source_reads_is_refused(alpha):
    await alpha.yard(0, limit_amps=40)
    for url in ("dial://127.0.0.1:1", "//127.0.0.1:1"):
        with pytest.raises(Refused, match="must look like"):
            await alpha.run("meter set", site="yard", worst_amps=30, url=url)


async def test_a_meter_that_is_set_again_is_read_at_once(alpha, yard, dial):
    await alpha.yard(0, limit_amps=40)
    heard, dial.address = [], "dial://127.0.0.1:1"  # one with a password would be encrypted anew, and so differ
    meter = {"site": "yard", "url": dial.address, "poll_seconds": 1800, "stale_seconds": 3600}
    alpha.services.bus.subscribe(BUILDING_MEASURED, heard.append, key=1)
    for dial.amps, worst_amps in ((4, 30), (5, 25)):
        await alpha.run("meter set", **meter, worst_amps=worst_amps)
        await yard.until(lambda: heard and heard[-1].reading.amps, (dial.amps,) * 3)
