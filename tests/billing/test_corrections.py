"""A correction, a payment or a change of prices does what it says, and no more."""

import pytest

from tests.support.money import charge, page_text, picked
from tests.support.provider import PASSWORD, Refused
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until

NOVEMBER = {"from": "2026-11-01", "to": "2026-11-30"}


def on(day):
    return f"2026-11-{day:02}T10:00:00Z", f"2026-11-{day:02}T12:00:00Z"


@pytest.fixture
def clock():
    return LoopClock("2026-12-02T12:00")


@pytest.fixture
async def charger(alpha, wire):
    await alpha.yard(2, per_kwh="0.25", timezone="UTC")
    return await wire()


async def refusal(provider, command, **fields):
    with pytest.raises(Refused) as refused:
        await provider.run(command, **fields)
    return str(refused.value)


async def test_a_correction_approves_only_the_flags_that_it_answers(alpha, charger):
    await charge(charger, "T0", 500_000, *on(3))
    session = await alpha.run("session correct", id=1, driver="Driver 1")
    assert (session["driver"], session["flags"], session["bill"]) == ("Driver 1", ["meter-jump"], None)
    assert "faster than the charger can deliver" in (await alpha.session())["held_because"][0]
    await alpha.run("session void", id=1)
    assert (await alpha.run("session correct", id=1, driver="Driver 0"))["flags"] == ["meter-jump"]
    assert "more than the charger can deliver" in await refusal(alpha, "session correct", id=1, kwh=12400)
    assert await alpha.run("bill list") == []
    await alpha.run("session correct", id=1, kwh="12.4")
    assert picked(await alpha.run("bill list"), "driver", "gross") == [("Driver 0", "3.72")]


async def test_a_tariff_that_a_person_gave_and_the_groups_of_the_day_outlast_a_repricing(alpha, charger):
    await alpha.run("tariff add", name="staff", currency="EUR", per_kwh="0.10", vat="20")
    await alpha.run("driver set", name="Driver 1", group=["staff"])
    await alpha.run("tariff assign", name="staff", group="staff")
    await charge(charger, "T0", 10_000, *on(3))
    await charger.start("T1", wh=11_000, at=on(4)[0])
    await charger.stop(21_000, at=on(4)[1])
    await until(alpha.billing_caught_up)
    await alpha.run("session correct", id=1, tariff="staff")
    assert (await alpha.run("session correct", id=1, start="2026-11-03 09:00"))["cost"] == "1.20"
    await alpha.run("driver set", name="Driver 1", group=[])
    assert (await alpha.run("session reprice", **NOVEMBER))["changes"] == []

    assert "csms tariff unassign --group staff" in await refusal(alpha, "group remove", name="staff")
    await alpha.run("tariff unassign", group="staff")
    assert "bills of 2026-11" in await refusal(alpha, "group remove", name="staff")
    changes = (await alpha.run("session reprice", present_groups=True, **NOVEMBER))["changes"]
    assert picked(changes, "session", "cost") == [(2, "3.00")]
    assert (await alpha.run("session correct", id=1, tariff=""))["cost"] == "3.00"
    await alpha.run("group remove", name="staff")


async def test_a_payment_is_booked_once_on_its_own_day(alpha, charger):
    await charge(charger, "T0", 10_000, *on(3))
    pay = {"name": "Driver 0", "amount": "3", "reference": "rent"}
    await alpha.run("driver pay", **pay, on="2026-11-20")
    for again in ({}, {"on": "2026-11-20"}, {"reference": "RENT", "amount": "4"}):
        assert "booked already, with 3.00 EUR of 2026-11-20" in await refusal(alpha, "driver pay", **pay | again)
    for wrong, cause in [
        ({"amount": "4250"}, "4250.00 EUR in credit"),
        ({"amount": "-4250"}, "4250.00 EUR in debt"),
        ({"currency": "EUE"}, "not a currency"),
        ({"currency": "NOK"}, "nothing is converted"),
    ]:
        assert cause in await refusal(alpha, "driver pay", **pay | {"reference": "new"} | wrong)
    await alpha.run("driver pay", **pay, on="2026-12-01")  # a standing order
    await alpha.run("driver pay", **pay | {"amount": "-3"})  # which was a mistake
    await alpha.run("driver pay", **pay)
    account = await alpha.run("driver pay", **pay, anyway=True)
    assert account["balances"] == [{"currency": "EUR", "owes": "-6.00"}]
    entries = await alpha.run("ledger list", **NOVEMBER)
    assert picked(entries, "day", "amount", "site") == [
        ("2026-11-03", "2.50", "yard"),
        ("2026-11-03", "0.50", "yard"),
        ("2026-11-20", "3.00", None),
    ]


async def test_loose_ends_stay_listed_until_they_are_mended(alpha, charger, clock):
    await charge(charger, "T0", 500_000, *on(3))
    await alpha.run("month close", month="2026-11", anyway=True)
    await clock.go_to("2027-01-02T12:00")
    for month in ("2026-11", "2026-12"):
        assert picked(await alpha.run("month check", month=month), "session", "passed_over") == [(1, True)]
    assert (await alpha.run("month close", month="2026-12"))["loose_ends"] == 1
    await alpha.run("session correct", id=1, kwh=10)
    assert await alpha.run("month check", month="2026-12") == []
    assert picked(await alpha.run("bill list"), "month", "gross") == [("2027-01", "3.00")]


async def test_a_bill_far_outside_the_usual_or_with_unknown_vat_is_held(alpha, charger):
    async def load_prices(per_kwh):  # as an earlier release let in
        await alpha.db.execute("delete from hourly_prices")
        await alpha.db.execute(
            """insert into hourly_prices select t.id, at, at + '1 hour', $1::int from tariffs t,
               generate_series(timestamptz '2026-11-03 10:00Z', '2026-11-03 11:00Z', '1 hour') at""",
            per_kwh,
        )

    await alpha.run("tariff set", name="day", hourly=True, **{"from": "2026-11-01"})
    await load_prices(81)
    await charge(charger, "T0", 10_000, *on(3))
    assert picked(await alpha.run("session list", flagged=True), "flags", "bill") == [(["unusual-amount"], None)]
    assert (await alpha.run("session approve", id=1))["cost"] == "975.00"
    assert (await alpha.run("session reprice", **NOVEMBER))["held"] == 0
    await load_prices(810)
    repriced = await alpha.run("session reprice", **NOVEMBER)
    assert (repriced["held"], repriced["changes"]) == (1, [])
    await load_prices(0)
    assert picked((await alpha.run("session reprice", **NOVEMBER))["changes"], "cost") == [("3.00",)]


async def test_a_tariff_without_vat_is_held_once_we_have_a_vat_id(alpha, wire):
    added = await alpha.run("tariff add", name="plain", currency="EUR", per_kwh="0.25")
    assert added["notes"] == ["No VAT is charged. If you must charge it, give --vat."]
    await alpha.yard(tariff="plain")
    await alpha.run("provider set", vat_id="NO1")
    assert "give 0 for none" in await refusal(alpha, "tariff add", name="other", currency="EUR", per_kwh="1")
    await charge(await wire(), "T0", 10_000, *on(3))
    assert picked(await alpha.run("month check", month="2026-11"), "detail") == [("vat-unknown",)]
    await alpha.run("tariff set", name="plain", vat="20", **{"from": "2026-11-01"})
    await alpha.run("session reprice", **NOVEMBER)
    assert await alpha.column("bill list", "gross") == ["3.00"]
    await alpha.run("provider set", vat="25")
    assert (await alpha.run("tariff add", name="other", currency="EUR", per_kwh="1"))["per_kwh_gross"] == "1.25"


async def test_prepaid_credit_counts_only_in_the_currency_of_the_charger(alpha, charger, gamma):
    async def at_peer(currency):
        return (await gamma.post("authorize-req", userid="T0", tariff={"currency": currency}))["status"]

    await alpha.run("driver set", name="Driver 0", prepaid=True)
    await alpha.run("driver pay", name="Driver 0", amount="500", currency="NOK", anyway=True)
    assert await charger.authorize("T0") != "Accepted"
    assert [await at_peer("EUR"), await at_peer("NOK")] == ["no-credit", "accepted"]
    await alpha.run("driver pay", name="Driver 0", amount="5", currency="EUR")
    await alpha.run("driver pay", name="Driver 0", amount="-501", currency="NOK")
    assert await charger.authorize("T0") == "Accepted"


async def test_the_books_by_site_and_by_days_also_for_a_sites_own_finance_user(alpha, charger, wire):
    await alpha.run("provider set", legal_name="Alpha AS", address="Road 1", vat_id="NO1")
    await alpha.run("site add", name="east", tariff="day", timezone="Asia/Tokyo")
    await alpha.run("charger add", id="E", site="east", password=PASSWORD)
    await charge(charger, "T0", 10_000, *on(3))
    await charge(await wire("E"), "T0", 20_000, "2026-11-09T14:00:00Z", "2026-11-09T16:00:00Z")  # the 10th there
    key = (await alpha.run("key add", name="east", role="finance", site=["east"]))["key"]

    for chosen in ({"site": "east"}, {"from": "2026-11-10"}, {"api_key": key}):
        assert await alpha.column("session list", "id", **chosen) == [2]
        assert picked(await alpha.run("bill list", **chosen), "site", "gross") == [("east", "6.00")]
        assert await alpha.column("ledger list", "amount", **chosen) == ["5.00", "1.00"]
        lines = await alpha.run("statement", month="2026-11", **chosen)
        assert picked(lines, "driver", "kwh", "gross", "owes") == [("Driver 0", "20.000", "6.00", None)]
    for command in ("session list", "bill list", "statement"):
        assert len(await alpha.run(command, to="2026-11-09")) == 1
    assert await alpha.column("statement", "month", **NOVEMBER) == ["2026-11-01..2026-11-30"]
    assert await alpha.column("ledger balances", "debits", api_key=key) == ["6.00", "0.00", "0.00"]
    assert await alpha.run("bill list", api_key=key, driver="nobody") == []
    assert "have no bill 1" in await refusal(alpha, "bill show", api_key=key, id=1)
    page = await page_text(alpha, "/statement/page", site="east", **NOVEMBER)
    assert "First day 1 Nov 2026 Last day 30 Nov 2026 Site east" in page
    assert "Total, EUR 5.00 1.00 6.00" in page
    assert "To pay" not in page
