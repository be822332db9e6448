import asyncio
import json
from datetime import timedelta
from decimal import Decimal

import pytest

from tests.support.money import charge, page_text, picked
from tests.support.provider import Refused, upload
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until


@pytest.fixture
def clock():
    return LoopClock("2026-12-02T12:00")


@pytest.fixture
async def charger(alpha, wire):
    await alpha.run("provider set", timezone="Europe/Oslo", legal_name="Alpha <Estate>", payment_details="IBAN 1")
    await alpha.yard(2, per_kwh="0.25", timezone="Europe/Oslo")
    return await wire()


async def stated(alpha, month):
    return picked(await alpha.run("statement", month=month), "driver", "kwh", "net", "vat", "gross", "paid", "owes")


async def test_a_month_is_checked_frozen_and_followed_by_the_next(alpha, charger, clock):
    await alpha.run("token add", id="LOOSE")
    await charge(charger, "T0", 4000, "2026-11-03T10:00:00Z", "2026-11-03T12:00:00Z")
    await charge(charger, "LOOSE", 2000, "2026-11-04T10:00:00Z", "2026-11-04T12:00:00Z")
    await charge(charger, "T1", 900_000, "2026-11-05T10:00:00Z", "2026-11-05T11:00:00Z")
    await charge(charger, "T0", 8000, "2026-11-30T20:00:00Z", "2026-11-30T23:00:00Z")  # December, in Oslo
    await alpha.run("driver pay", name="Driver 0", amount="0,20", on="2026-11-20")
    assert picked(await alpha.run("month check", month="2026-11"), "session", "problem") == [
        (2, "no-driver"),
        (3, "flagged"),
    ]
    for month, cause in [("2026-11", "2 of its charging sessions"), ("2026-12", "not over yet")]:
        with pytest.raises(Refused, match=cause):
            await alpha.run("month close", month=month)
    await alpha.run("session correct", id=2, driver="Driver 1")
    closings = [alpha.run("month close", month="2026-11", anyway=True) for _ in range(2)]
    assert sorted(type(r).__name__ for r in await asyncio.gather(*closings, return_exceptions=True)) == [
        "Refused",
        "dict",
    ]
    november = [
        ("Driver 0", "4.000", "1.00", "0.20", "1.20", "0.20", "1.00"),
        ("Driver 1", "2.000", "0.50", "0.10", "0.60", "0.00", "0.60"),
    ]
    assert await stated(alpha, "2026-11") == november

    await charge(charger, "T0", 1000, "2026-11-06T10:00:00Z", "2026-11-06T12:00:00Z")
    await charge(charger, "LOOSE", 1000, "2026-11-07T10:00:00Z", "2026-11-07T12:00:00Z")
    await alpha.run("session correct", id=1, kwh=3)
    await alpha.run("session correct", id=3, kwh=9)
    await alpha.run("driver pay", name="Driver 1", amount="5", on="2026-11-29")
    await alpha.run("tariff set", name="day", per_kwh="2", **{"from": "2026-11-01"})
    repriced = await alpha.run("session reprice", **{"from": "2026-11-04", "to": "2026-11-04"})
    assert (repriced["in_closed_months"], repriced["changes"]) == (1, [])
    assert await stated(alpha, "2026-11") == november
    assert await stated(alpha, "2026-12") == [
        ("Driver 0", "8.000", "2.00", "0.40", "2.40", "0.00", "3.40"),
        ("Driver 1", "9.000", "2.25", "0.45", "2.70", "5.00", "-1.70"),
    ]
    assert await alpha.column("month check", "session", month="2026-12") == [6]
    balances = {row["account"]: row["balance"] for row in await alpha.run("ledger balances")}
    assert balances == {"bank": "5.20", "driver-receivable": "1.70", "revenue": "-5.75", "vat-charged": "-1.15"}
    assert sum(map(Decimal, await alpha.column("ledger list", "amount", month="2026-11"))) == Decimal("2.00")
    with pytest.raises(Refused, match="a statement must say who we are"):
        await alpha.run("month print", month="2026-12")
    await alpha.run("provider set", address="Road 1", vat_id="NO1")
    page = await page_text(alpha, "/statement/page", month="2026-12", driver="Driver 1")
    for text in ("Alpha <Estate>", "still open", "5 Nov 2026 11:00", "20% 2.25 0.45 2.70", "Your credit €1.70"):
        assert text in page


async def test_a_review_bills_once_and_a_correction_is_a_credit_and_a_new_bill(alpha, charger):
    await charge(charger, "T0", 100_000, "2026-12-01T10:00:00Z", "2026-12-01T11:00:00Z")
    assert (await alpha.run("bill list"), await alpha.column("session list", "id", flagged=True)) == ([], [1])
    await asyncio.gather(*(alpha.run("session approve", id=1) for _ in range(3)))
    await asyncio.gather(*(alpha.run("session correct", id=1, kwh="10,5") for _ in range(3)))
    await charger.report(50_000, at="2026-12-01T10:30:00Z")  # a late reading does not undo a person's word
    await until(alpha.billing_caught_up)
    await alpha.run("session correct", id=1, driver="Driver 1")
    assert (await alpha.run("session void", id=1))["cost"] is None
    assert picked((await alpha.run("bill list"))[::-1], "driver", "gross", "credits") == [
        ("Driver 0", "30.00", None),
        ("Driver 0", "-30.00", 1),
        ("Driver 0", "3.15", None),
        ("Driver 0", "-3.15", 3),
        ("Driver 1", "3.15", None),
        ("Driver 1", "-3.15", 5),
    ]
    assert {row["balance"] for row in await alpha.run("ledger balances")} == {"0.00"}


async def test_repricing_mends_a_wrong_or_missing_tariff(alpha, charger):
    await alpha.run("tariff unassign", site="yard", **{"from": "2026-11-10"})
    for day in ("05", "15"):
        await charge(charger, "T0", 4000, f"2026-11-{day}T10:00:00Z", f"2026-11-{day}T12:00:00Z")
    assert picked(await alpha.run("month check", month="2026-11"), "session", "problem") == [(2, "unpriced")]
    await alpha.run("tariff assign", name="day", site="yard", **{"from": "2026-11-10"})
    await alpha.run("tariff set", name="day", per_kwh="0.5", **{"from": "2026-11-01"})
    span, changes = {"from": "2026-11-01", "to": "2026-11-30"}, [(1, "1.20", "2.40"), (2, None, "2.40")]
    for dry_run, expected in [(True, changes), (False, changes), (False, [])]:
        done = await alpha.run("session reprice", dry_run=dry_run, **span)
        assert picked(done["changes"], "session", "cost_before", "cost") == expected
    assert await stated(alpha, "2026-11") == [("Driver 0", "8.000", "4.00", "0.80", "4.80", "0.00", "4.80")]


async def test_a_charging_session_waits_for_its_hourly_prices(alpha, charger):
    await alpha.run("tariff set", name="day", hourly=True, per_kwh="0.05", **{"from": "2026-10-01"})
    await charger.start("T0", at="2026-10-24T23:00:00Z")
    for hour, wh in enumerate((4000, 7000)):
        await charger.report(wh, at=f"2026-10-25T0{hour}:00:00Z")
    await charger.stop(10_000, at="2026-10-25T02:00:00Z")
    assert "no hourly price for 2026-10-25 01:00" in (await alpha.run("month check", month="2026-10"))[0]["detail"]
    rows = "start;price\n25.10.2026 01:00;0,10\n25.10.2026 02:00;0,20\n25.10.2026 02:00;-0,05\n"
    await alpha.run("tariff import", name="day", file=upload(rows))
    await until(lambda: alpha.column("bill list", "gross"), ["1.44"])
    await alpha.run("tariff import", name="day", file=upload(rows))
    with pytest.raises(Refused, match="changes 1 loaded price, from 2026-10-25 01:00"):
        await alpha.run("tariff import", name="day", file=upload(rows.replace("0,10", "0,11")))


async def test_prepaid_credit(alpha, charger, clock):
    await alpha.run("driver set", name="Driver 0", prepaid=True)
    assert await charger.authorize("T0") != "Accepted"
    with pytest.raises(Refused, match="more decimals than EUR"):
        await alpha.run("driver pay", name="Driver 0", amount="1.005")
    await alpha.run("driver pay", name="Driver 0", amount="1.50")
    assert await charger.start("T0") == "Accepted"
    await charger.report(5900)
    await alpha.run("driver pay", name="Driver 1", amount="1")  # has all running ones looked at again
    await asyncio.sleep(5)
    assert charger.sent("RemoteStopTransaction") == []
    await charger.report(6100)
    await clock.jump(61)
    await until(lambda: charger.sent("RemoteStopTransaction"))
    await charger.stop(6200)
    await until(lambda: alpha.column("statement", "owes", driver="Driver 0"), ["0.06"])
    assert await charger.authorize("T0") != "Accepted"
    await alpha.run("priority grant", token="T0", level=1)
    assert await charger.authorize("T0") == "Accepted"


async def test_a_display_gets_the_price_and_the_cost(alpha, charger, wire, clock):
    modern, price = await wire("CP1", "2.0.1"), "0.30 EUR a kWh"
    reply = await modern.call("Authorize", {"idToken": modern.id_token("T0")})
    assert reply["idTokenInfo"]["personalMessage"]["content"] == price
    await modern.start("T0")
    await modern.report(3000)
    await until(lambda: [each["totalCost"] for each in modern.sent("CostUpdated")][:1], [0.6])
    assert (await until(lambda: modern.sent("SetDisplayMessage")))[0]["message"]["message"]["content"] == price
    assert (await modern.stop(5000))["totalCost"] == 1.2


async def test_the_time_for_which_we_pause_a_car_is_free(alpha, wire, clock):
    by_the_hour = [{"type": kind, "price": 1, "step_size": 3600} for kind in ("TIME", "PARKING_TIME")]
    tariff = {"currency": "EUR", "elements": [{"price_components": by_the_hour}]}
    await alpha.run("tariff add", name="time", file=upload(json.dumps(tariff)))
    await alpha.yard(tariff="time", limit_amps=5)
    charger, began = await wire(), clock.now()
    await charger.start("T0", at=began.isoformat())
    await until(lambda: alpha.db.fetchval("select count(*) from pauses"))
    await clock.jump(3 * 3600)
    await charger.report(1000, at=(began + timedelta(hours=2)).isoformat())
    await charger.stop(1000)
    await until(lambda: alpha.column("bill list", "gross"), ["0.00"])


async def test_a_statement_is_paged_by_driver_and_currency(alpha):
    lines = [("a", "EUR"), ("B b", "EUR"), ("B b", "JPY"), ("B b", "KWD"), ("c", "EUR")]
    for name in ("c", "B b", "a", "b"):
        await alpha.run("driver add", name=name)
    for name, currency in lines:
        await alpha.run("driver pay", name=name, amount=1, currency=currency)
    url, found = "/api/v1/statement?limit=2", []
    while url:
        async with alpha.http.get(url, headers={"Authorization": f"Bearer {alpha.key}"}) as response:
            found += await response.json()
            url = response.links and response.links["next"]["url"].relative()
    assert picked(found, "driver", "currency") == lines
    assert await alpha.column("statement", "owes", search="b B") == ["-1.00", "-1", "-1.000"]
