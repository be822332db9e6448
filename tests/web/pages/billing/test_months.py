import pytest

from tests.support.money import charge, picked
from tests.support.virtual_time import LoopClock


@pytest.fixture
def clock():
    return LoopClock("2026-11-30T12:00")


async def test_the_checklist_names_all_that_is_open_and_no_link_is_dead(alpha, gamma, wire, user, clock):
    await alpha.run("provider set", timezone="UTC")
    await alpha.yard(2)
    await alpha.run("peer set", id="GAMMA", invoicing="monthly")
    charger = await wire()
    await charge(charger, "T0", 1000, "2026-10-05T10:00:00Z", "2026-10-05T11:00:00Z")
    assert await alpha.run("month list") == []
    listed = await alpha.run("month list", loose_ends=True)
    assert picked(listed, "month", "currency", "loose_ends") == [("2026-10", "", 1)]
    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.25", vat="20")
    await alpha.run("site set", name="yard", tariff="day")
    await clock.jump(120)
    await charge(charger, "GAMMA*U1", 4000, clock.stamp(60), clock.stamp())
    await gamma.bill("b1", amount="-1")
    await gamma.invoice("G-1", ["b1"], "-1")
    await (await wire("CP1")).start("T1")

    for visitor in (await user(), await user("reader", role="viewer")):
        page = await visitor.get("/months/2026-11")
        for text in (
            "without these: Legal name, Address, VAT id.",
            "You need not wait for them. today 11:02 at CP1",
            "5 Oct 11:00 at CP0 1.000 kWh · it has no tariff",
            "GAMMA We allowed 1 charge that it has not billed.",
            "Invoice G-1 It is from GAMMA, and we dispute it.",
            "GAMMA 1 bill for €1.20",
            "You can close it when it is over",
        ):
            assert text in page.text
        for link in page.links:
            assert link.startswith("#") or (await visitor.get(link)).status < 400, link
    assert "2026-10" in (await visitor.get("/months?export=csv")).html
    assert (await visitor.get("/months/soon")).status == 400
    refused = await (await user()).post("/do/month.close?month=2026-10")
    assert (refused.status, "The month was not closed." in refused.text) == (409, True)


async def test_what_is_unpaid_follows_later_payments_and_not_later_bills(alpha, wire, clock):
    async def unpaid():
        return picked((await alpha.run("month show", month="2026-10"))["unpaid_drivers"], "driver", "owes")

    await alpha.yard(per_kwh="0.25")
    charger = await wire()
    await charge(charger, "T0", 4000, "2026-10-05T10:00:00Z", "2026-10-05T11:00:00Z")
    await alpha.run("month close", month="2026-10")
    await charge(charger, "T0", 8000, clock.stamp(60), clock.stamp())
    assert await unpaid() == [("Driver 0", "1.20")]
    await alpha.run("driver pay", name="Driver 0", amount="1")
    assert await unpaid() == [("Driver 0", "0.20")]
    await alpha.run("driver pay", name="Driver 0", amount="0.50")
    assert await unpaid() == []


async def test_the_lists_with_pages_of_their_own_are_searched_and_exported(alpha, gamma, wire, user):
    await alpha.yard(per_kwh="0.25")
    await alpha.run("token add", id="LOOSE")
    await charge(await wire(), "LOOSE", 1000, "2026-10-05T10:00:00Z", "2026-10-05T11:00:00Z")
    viewer = await user("reader", role="viewer")
    for path, search in (("/peers", "GAMMA"), ("/months", "2026-10"), ("/assignments", "yard")):
        assert f"{path}?export=csv" in (await viewer.get(path)).links
        (export,) = [link for link in (await viewer.get(f"{path}?search={search}")).links if "export" in link]
        assert f"search={search}" in export
        assert search in (await viewer.get(export)).html.splitlines()[1]
        assert "Nothing was found." in (await viewer.get(f"{path}?search=absent")).text


async def test_a_checklist_lists_some_of_each_problem_and_counts_all(alpha, wire, user, monkeypatch):
    monkeypatch.setattr("csms.billing.admin.month_end._MAX_LOOSE_ENDS", 1)
    await alpha.yard()
    await alpha.run("token add", id="LOOSE")
    charger = await wire()
    for day, card in enumerate(("T0", "T0", "T0", "LOOSE"), 1):
        await charge(charger, card, 1000, f"2026-10-0{day}T10:00:00Z", f"2026-10-0{day}T11:00:00Z")
    end = await alpha.run("month show", month="2026-10")
    assert picked(end["loose_ends"], "session", "problem") == [(1, "unpriced"), (4, "no-driver")]
    text = (await (await user()).get("/months/2026-10")).text
    assert "4 charging sessions cannot be billed" in text
    assert "2 more charging sessions are listed here" in text
