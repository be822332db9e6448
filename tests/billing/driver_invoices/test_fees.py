from decimal import Decimal

import pytest

from tests.support.money import charge, page_text, picked
from tests.support.provider import Refused
from tests.support.virtual_time import LoopClock

DAY = 86_400


@pytest.fixture
def clock():
    return LoopClock("2026-10-20T12:00")


async def refused(alpha, why, command, **fields):
    with pytest.raises(Refused, match=why):
        await alpha.run(command, **fields)


async def test_fees_go_by_the_month_however_late_it_is_closed_and_every_sum_agrees(alpha, wire, clock):
    await alpha.yard(3, per_kwh="0.30")
    await alpha.run("provider set", legal_name="Alpha", address="Street 1", country="DE", vat_id="DE1", vat="20")
    await alpha.run("driver set", name="Driver 0", group=["flats", "shops"])
    await alpha.run("driver set", name="Driver 1", group=["flats"], prepaid=True)
    await alpha.run("driver pay", name="Driver 1", amount="8")
    rent = await alpha.run("fee add", name="Rent", group="flats", amount="5")
    await alpha.run("fee add", name="rent", group="shops", amount="5", last_month="2026-10")
    await refused(alpha, "already have the fee Rent", "fee add", name="RENT", group="flats", amount="5")
    await refused(alpha, "only with --once", "fee add", name="Back", driver="Driver 0", amount="-1")
    await refused(alpha, "pay the fee Rent", "group remove", name="flats")

    await clock.jump(45 * DAY)  # to December
    await alpha.run("driver set", name="Driver 1", group=[""])
    await alpha.run("driver set", name="Driver 2", group=["flats"])
    await alpha.run("driver set", name="Driver 0", group=["flats"])
    await alpha.run("fee set", id=rent["id"], amount="6")
    charger = await wire()
    for day in (1, 2, 3):  # each is billed 3.01 net and 3.62 gross
        await charge(charger, "T0", 10_045, f"2026-12-0{day}T10:00:00Z", f"2026-12-0{day}T12:00:00Z")
    await alpha.run("month close", month="2026-11")
    assert picked(await alpha.run("invoice to-drivers"), "driver", "month", "kind", "amount", "owed") == [
        ("Driver 1", "2026-11", "invoice", "6.00", "4.00"),
        ("Driver 0", "2026-11", "invoice", "6.00", "6.00"),
        ("Driver 1", "2026-10", "receipt", "6.00", "0.00"),
        ("Driver 0", "2026-10", "invoice", "6.00", "6.00"),
    ]
    await refused(alpha, "2026-11 is closed", "fee set", id=rent["id"], amount="1", from_month="2026-11")
    await refused(alpha, "2026-11 is closed", "fee set", id=rent["id"], last_month="2026-10")
    await refused(alpha, "2026-11 is closed", "fee add", name="Late", group="flats", amount="1", first_month="2026-11")
    await alpha.run("fee add", name="Rent of November", driver="Driver 1", amount="-5", once=True)

    await alpha.run("fee add", name="First month free", driver="Driver 2", amount="-6", once=True)
    await clock.jump(30 * DAY)
    await alpha.run("month close", month="2026-12")
    assert picked(await alpha.run("invoice to-drivers", month="2026-12"), "driver", "kind", "amount") == [
        ("Driver 2", "invoice", "0.00"),
        ("Driver 1", "credit-note", "-6.00"),
        ("Driver 0", "invoice", "18.04"),
    ]
    assert await alpha.column("invoice to-drivers", "month", overdue=True) == ["2026-11", "2026-10"]
    lines = await alpha.run("statement", month="2026-12")
    assert picked(lines, "gross", "fees", "rounding", "owes")[0] == ("10.86", "7.20", "-0.02", "30.04")
    for line in lines + await alpha.run("driver statements", name="Driver 1"):
        billed = sum(Decimal(line[name]) for name in ("brought_forward", "gross", "fees", "rounding"))
        assert billed - Decimal(line["paid"]) - Decimal(line["written_off"]) == Decimal(line["owes"])
    totals = (await alpha.run("month show", month="2026-12"))["totals"]
    assert picked(totals, "drivers_gross", "fees", "rounding") == [("10.86", "1.20", "-0.02")]
    assert (await alpha.download("invoice print", id="ALPHA-000007")).startswith(b"%PDF")
    sheet = await page_text(alpha, "/statement/page", month="2026-12", driver="Driver 0")
    assert "not an invoice. See ALPHA-000005." in sheet
    assert "This month 10.86 Fees 7.20 Rounding of VAT -0.02" in sheet


async def test_an_invoice_is_paid_and_written_off_by_its_number(alpha, clock):
    await alpha.yard(2, per_kwh="0.30")
    await alpha.run("fee add", name="Rent", driver="Driver 0", amount="10", vat="0", first_month="2026-08")
    assert await alpha.column("month list", "month", loose_ends=True) == ["2026-10", "2026-09", "2026-08"]
    await alpha.run("month close", month="2026-09")
    august, september = "ALPHA-000001", "ALPHA-000002"

    async def states():
        return picked(await alpha.run("driver invoices", name="Driver 0"), "owed", "state")[::-1]

    await refused(alpha, "has no invoice", "driver pay", name="Driver 1", amount="10", invoice=september)
    await refused(alpha, "more than was paid", "driver pay", name="Driver 0", amount="-1", invoice=september)
    await refused(alpha, "is to a driver", "invoice credit", id=august, all=True)
    await alpha.run("driver pay", name="Driver 0", amount="10", invoice=september.lower())
    await alpha.run("invoice write-off", id=august, reason="moved away")
    assert await states() == [("0.00", "written-off"), ("0.00", "paid")]
    paid = await alpha.run("driver pay", name="Driver 0", amount="10", invoice=august)
    assert (paid["balances"][0]["owes"], await states()) == ("0.00", [("0.00", "paid")] * 2)
    await alpha.run("driver pay", name="Driver 0", amount="-3")
    assert await states() == [("0.00", "paid"), ("3.00", "open")]
    await alpha.run("driver pay", name="Driver 0", amount="3", write_off=True)
    shown = await alpha.run("invoice show", id=september)
    assert (shown["state"], picked(shown["items"], "description", "net")) == ("written-off", [("Rent", "10.00")])
    events = await alpha.db.fetch("select kind from events where kind like 'driver-invoice.%' order by id")
    assert [kind.partition(".")[2] for (kind,) in events] == ["issued", "issued", "paid", "paid"]
