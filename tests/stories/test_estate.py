"""24 chargers share a 63 A fuse with a metered building: from the spreadsheets to the accountant's file."""

import asyncio
import csv
from decimal import ROUND_HALF_UP, Decimal

import pytest

from chargepoint_sim.car import Car
from tests.support.clients.terminal import Terminal
from tests.support.clients.wire import VERSIONS
from tests.support.estate import Estate
from tests.support.provider import PASSWORD
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

FUSE_AMPS, WORST_AMPS, USUAL_AMPS = 63, 40, (22, 15, 19)
FLATS = {f"P{n:02}": n for n in range(1, 25)}  # by their chargers
LATECOMER = "P24"
NIGHT_PRICE, START_FEE, WITH_VAT = Decimal("0.1837"), Decimal("0.50"), Decimal("1.25")


@pytest.fixture
def clock():
    return LoopClock("2026-11-26T22:30")  # times are in UTC, an hour behind the estate's


@pytest.fixture
def estate(alpha, clock):
    return Estate(alpha, clock, FUSE_AMPS)


@pytest.fixture
def typed(alpha, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Terminal(alpha)


def wiring(flat):
    return [(flat + terminal) % 3 for terminal in range(3)]


def rating(flat):
    return 32 if flat % 4 else 16


def card(flat):
    return f"04A1B2{flat:02}"


def car(flat):
    """Some use one phase, and some are soon full."""
    return Car(phases=3 if flat % 5 < 3 else 1, max_amps=16 if flat % 2 else 32, soc_percent=20 if flat % 7 else 95)


def save_spreadsheets(folder):
    def save(name, *rows):
        (folder / name).write_text("".join(";".join(map(str, row)) + "\r\n" for row in rows), encoding="cp1252")

    def phases(flat):
        return ",".join(f"L{phase + 1}" for phase in wiring(flat))

    chargers = ([name, phases(flat), rating(flat), PASSWORD] for name, flat in FLATS.items())
    save("chargers.csv", ["Charger", "Wiring", "Max amps", "Password"], *chargers)
    save("residents.csv", ["Name", "Reference"], *([f"Flat {flat}", f"Høgda {flat}"] for flat in FLATS.values()))
    save("cards.csv", ["Id", "Driver"], *([card(flat), f"Flat {flat}"] for flat in FLATS.values()))


async def commission(typed, estate, simulated, stack):
    await typed("provider set --legal-name Høgda --address Trondheim --vat-id NO999999999MVA --timezone Europe/Oslo")
    prices = f"--per-kwh 0.30 --night-per-kwh {NIGHT_PRICE} --night 22-06 --start-fee {START_FEE}"
    await typed(f"tariff add standard --currency EUR --vat 25 {prices}")
    await typed(f"site add estate --limit-amps {FUSE_AMPS} --tariff standard")
    meter = await typed.json(f"meter set estate --worst-amps {WORST_AMPS} --stale-seconds 300")
    estate.meter_key, estate.building_amps = meter["key"], [*USUAL_AMPS]
    encoding = "residents.csv is not UTF-8, and is read as Windows-1252; if letters look wrong, give --encoding\n"
    for line, names, note in [
        ("charger import chargers.csv --site estate", [*FLATS], "id is read from Charger\n"),
        ("driver import residents.csv", [f"Flat {flat}" for flat in FLATS.values()], encoding),
        ("token import cards.csv", [*map(card, FLATS.values())], ""),
    ]:
        assert await typed(line) == f"New: {', '.join(names[:20])}, ...\n\nAdded 24.\n{note}"
    assert "Not verified" in await typed("site check estate")

    for name, flat in FLATS.items():
        charger = simulated(name, VERSIONS[flat // 3 % 3], max_amps=rating(flat), register_wh=1000 * flat)
        await stack.enter_async_context(charger.connected())
        estate.chargers[name], estate.wiring[name] = charger, wiring(flat)
    hardware = [charger.hardware for charger in estate.chargers.values()]
    await until(lambda: all(each.profiles.held and len(each.local_list) == 24 for each in hardware), seconds=60)
    await estate.step()
    await estate.step()
    assert "the supply carries at most" in " ".join((await typed("site check estate")).split())


async def live_until(estate, moment):
    """The building's load wanders, more slowly than the meter's margin allows."""
    steps = 0
    while estate.is_before(moment):
        steps += 1
        if estate.has_server and steps % 6 == 0:
            phase = steps // 6 % 3
            estate.building_amps[phase] += 1 if steps // 18 % 2 == 0 else -1
        await estate.step()


async def an_hour_without_the_server(alpha, estate):
    await alpha.stop()
    estate.has_server = False
    await until(estate.online, 0)
    for _ in range(3):
        await estate.step()
    # Cars have had their 6 minutes to fall, so the building may now draw its worst.
    estate.building_amps, before = [WORST_AMPS] * 3, sum(estate.metered_wh().values())
    flat = FLATS[LATECOMER]
    assert await estate.chargers[LATECOMER].plug_in(car(flat), card(flat)) == "Accepted"
    await live_until(estate, "2026-11-27T01:00")
    assert sum(estate.metered_wh().values()) - before > 500
    await alpha.start()
    estate.has_server, estate.building_amps = True, [*USUAL_AMPS]
    await until(estate.online, 23, seconds=60)


async def night(alpha, typed, estate):
    """It gives the charger that died."""
    for name, flat in FLATS.items():
        if name != LATECOMER:
            assert await estate.chargers[name].plug_in(car(flat), card(flat)) == "Accepted"
        if flat % 4 == 0:
            await estate.step()
    await live_until(estate, "2026-11-26T23:20")

    # The worst death: it says no more, and its car goes on charging.
    hungry = [charger for name, charger in estate.chargers.items() if FLATS[name] % 7]
    dead = await estate.steps_until(lambda: next((each for each in hungry if each.connector().drawn_amps), None))
    dead.go_offline()
    await live_until(estate, "2026-11-26T23:56")
    await an_hour_without_the_server(alpha, estate)
    await live_until(estate, "2026-11-27T02:00")

    assert "23 of 24 chargers online" in await typed("status")
    await dead.unplug()  # the caretaker cuts its power
    await typed(f"charger set {dead.id} --switched-off")
    await live_until(estate, "2026-11-27T03:00")
    await asyncio.gather(*(charger.unplug() for charger in estate.chargers.values()))
    await until(lambda: sum(len(each.uplink.queue) for each in estate.chargers.values() if each is not dead), 0)
    return dead.id


def owed(flat, wh):
    """A line of the accountant's file, by the rule in the manual."""
    exact = START_FEE + NIGHT_PRICE * wh / 1000
    net, gross = (amount.quantize(Decimal("0.01"), ROUND_HALF_UP) for amount in (exact, exact * WITH_VAT))
    about = {"month": "2026-11", "driver": f"Flat {flat}", "reference": f"Høgda {flat}", "currency": "EUR"}
    amounts = {"sessions": 1, "kwh": f"{Decimal(wh) / 1000:.3f}", "net": net, "vat": gross - net, "gross": gross}
    nothing = dict.fromkeys(("roaming", "brought_forward", "paid", "written_off", "fees"), "0.00")
    invoiced = (net * WITH_VAT).quantize(Decimal("0.01"), ROUND_HALF_UP)
    amounts |= {"rounding": invoiced - gross, "owes": invoiced}
    return {name: str(value) for name, value in (about | amounts | nothing).items()}


def rows(text):
    return [*csv.DictReader(text.removeprefix("\ufeff").splitlines())]


async def close_the_month(alpha, typed, dead, taken_wh):
    await until(lambda: alpha.column("session list", "state"), ["ended"] * 24)
    await until(lambda: alpha.column("month check", "problem", month="2026-11"), ["flagged"])
    assert "1 of its charging sessions cannot be billed" in await typed("month close 2026-11", exit_code=1)
    (loose,) = await typed.json("month check 2026-11")
    assert (loose["charger"], loose["detail"]) == (dead, "stop-missing")
    assert loose["energy_wh"] < taken_wh[dead]
    await typed(f"session correct {loose['session']} --kwh {taken_wh[dead] / 1000} --note 'read from its meter'")
    assert (await typed.json("month close 2026-11"))["loose_ends"] == 0

    expected = sorted((owed(flat, taken_wh[name]) for name, flat in FLATS.items()), key=lambda line: line["driver"])
    assert rows(await typed("statement --month 2026-11 --csv")) == expected
    ledger = rows(await typed("ledger list --month 2026-11 --csv"))
    for account, columns in (("revenue", ["net"]), ("vat-charged", ["vat", "rounding"])):
        booked = sum(Decimal(e["amount"]) * ((e["credit"] == account) - (e["debit"] == account)) for e in ledger)
        assert booked == sum(Decimal(line[column]) for line in expected for column in columns)


async def test_an_estate(alpha, clock, estate, typed, simulated, stack, tmp_path):
    save_spreadsheets(tmp_path)
    await commission(typed, estate, simulated, stack)

    dead = await night(alpha, typed, estate)
    taken_wh = {name: wh - 1000 * FLATS[name] for name, wh in estate.metered_wh().items()}
    assert min(estate.peak_amps) > FUSE_AMPS - 10  # so the fuse was really in use
    assert all(taken_wh.values())
    assert sum(taken_wh.values()) > 50_000

    await clock.go_to("2026-12-01T08:00")
    await close_the_month(alpha, typed, dead, taken_wh)

    # Would 80 A be worth buying, for four times the cars?
    asked = "replay --site estate --building-amps 22 --max-amps 16 --scale 4 --policy fair --sweep 63:80:17"
    answer = await typed.json(f"{asked} --report board.html")
    at_63, at_80 = (limit["policies"][0] for limit in answer["sweep"]["limits"])
    assert (at_63["peak_amps"], at_80["peak_amps"]) == (63 - 22, 80 - 22)
    assert at_63["demand_met"] < at_80["demand_met"]
    assert "beside a building that takes 22 A" in (tmp_path / "board.html").read_text()
