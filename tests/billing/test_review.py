"""Which tariff counts, and the decisions of a person that would make the books wrong."""

import pytest

from csms.billing import service
from tests.support.money import charge, picked
from tests.support.provider import Refused
from tests.support.virtual_time import LoopClock

NOVEMBER = "2026-11-03T10:00:00Z", "2026-11-03T12:00:00Z"


@pytest.fixture
def clock():
    return LoopClock("2026-12-02T12:00")


@pytest.fixture
async def charger(alpha, wire):
    await alpha.yard(per_kwh="0.25", timezone="UTC")
    return await wire()


async def test_a_refused_decision_leaves_the_books_as_they_were(alpha, charger):
    await charge(charger, "T0", 4000, *NOVEMBER)
    await charger.start("T0", wh=5000)
    await alpha.run("tariff add", name="later", currency="EUR", per_kwh="2", vat="0", **{"from": "2026-12-01"})
    before = await alpha.run("ledger list"), await alpha.run("session show", id=1)
    for command, fields, cause in [
        ("session approve", {"id": 1}, "no flag to approve"),
        ("session correct", {"id": 1}, "give --kwh"),
        ("session correct", {"id": 1, "end": "2026-11-03 09:00"}, "must end after it began"),
        ("session correct", {"id": 1, "end": "2026-12-03 09:00"}, "not in the future"),
        ("session correct", {"id": 1, "kwh": 1, "tariff": "later"}, "no version for its start"),
        ("session void", {"id": 2}, "still running"),
        ("driver pay", {"name": "Driver 0", "amount": "1.21", "write_off": True}, "owes less than 1.21 EUR"),
        ("driver pay", {"name": "Driver 0", "amount": "1", "on": "2026-12-03"}, "in the future"),
    ]:
        with pytest.raises(Refused, match=cause):
            await alpha.run(command, **fields)
    assert (await alpha.run("ledger list"), await alpha.run("session show", id=1)) == before


async def test_a_groups_tariff_outranks_a_connectors_which_outranks_the_sites(alpha, charger):
    async def cost():
        await alpha.run("session reprice", present_groups=True, **{"from": "2026-11-01", "to": "2026-11-30"})
        return (await alpha.session())["cost"]

    await charge(charger, "T0", 4000, *NOVEMBER)
    await alpha.run("group add", name="staff")
    await alpha.run("driver set", name="Driver 0", group=["staff"])
    for name, per_kwh in (("fast", "1"), ("staff", "2")):
        await alpha.run("tariff add", name=name, currency="EUR", per_kwh=per_kwh, vat="0")
    await alpha.run("tariff assign", name="fast", charger="CP0", connector=1)
    assert await cost() == "4.00"
    await alpha.run("tariff assign", name="staff", group="staff")
    assert await cost() == "8.00"
    await alpha.run("tariff unassign", group="staff", **{"from": "2026-11-02"})
    assert await cost() == "4.00"
    assert await alpha.column("statement", "owes", month="2026-11") == ["4.00"]


@pytest.mark.logs_faults
async def test_a_fault_in_one_bill_holds_up_no_other_and_closing_the_month_makes_it_good(alpha, charger, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(service, "bill_sessions", lambda *_: 1 / 0)
        await charge(charger, "T0", 4000, *NOVEMBER)
    await charge(charger, "T0", 2000, "2026-11-04T10:00:00Z", "2026-11-04T12:00:00Z")
    assert await alpha.column("bill list", "gross") == ["0.60"]
    await alpha.run("month close", month="2026-11")
    assert picked(await alpha.run("statement", month="2026-11"), "sessions", "gross") == [(2, "1.80")]
