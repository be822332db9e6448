"""A partner who prices our CDR gets our total, and never more than the published tariff gives."""

import math
import os
import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest

from csms.billing.model import Bill
from csms.common.money import round_money
from csms.roaming.ocpi.cpo.cdrs.prices import amounts_of, with_prices
from csms.roaming.ocpi.cpo.tariffs.terms import bare_tariff, in_ocpi_terms
from csms.roaming.ocpi.emsp.cdrs.pricing import price_cdr
from csms.roaming.ocpi.objects.cdrs import Cdr
from csms.roaming.ocpi.objects.tariffs import OcpiTariff
from csms.roaming.ocpi.objects.types import Party
from csms.tariffs.ocpi import DAYS, Tariff
from csms.tariffs.pricing.calculation import price, totals
from csms.tariffs.pricing.rounding import rounded_cost
from csms.tariffs.pricing.usage import HOUR, KWH, SECOND, WH, ChargingPeriod, PriceInterval, Usage, instant, micros
from csms.tariffs.simple_tariffs import tariff_from

US, BERLIN = Party("DE", "ALP"), ZoneInfo("Europe/Berlin")
EVE_OF_WINTER_TIME, EVE_OF_SUMMER_TIME = datetime(2026, 10, 24, 19, tzinfo=UTC), datetime(2026, 3, 28, 19, tzinfo=UTC)
BARE = bare_tariff(US, "T1", "EUR", EVE_OF_WINTER_TIME)
PLACE = dict.fromkeys(("id", "address", "city", "country", "evse_uid", "evse_id", "connector_id"), "1")
PLACE |= dict.fromkeys(("connector_standard", "connector_format", "connector_power_type"), "X")
FACTS = US._asdict() | {
    "cdr_token": {"country_code": "NL", "party_id": "BET", "uid": "U", "type": "RFID", "contract_id": "C"},
    "auth_method": "WHITELIST",
    "cdr_location": PLACE | {"coordinates": {"latitude": "0", "longitude": "0"}},
    "last_updated": EVE_OF_WINTER_TIME,
}


def by_the_letter(cdr, tariff, zone):
    """Prices a CDR's JSON as plainly as the specification reads. It shares no code with the server."""

    def number(value):
        return Fraction(str(value))

    def holds(rule, at, kwh, volumes):
        local, seconds = at.astimezone(zone), (at - datetime.fromisoformat(cdr["start_date_time"])).total_seconds()
        start, end, now = rule.get("start_time", "00:00"), rule.get("end_time", "00:00"), f"{local:%H:%M}"
        return (
            (start <= now < end if start < end else now >= start or now < end)
            and rule.get("start_date", "0") <= f"{local:%F}" < rule.get("end_date", "9")
            and DAYS[local.weekday()] in rule.get("day_of_week", DAYS)
            and rule.get("min_duration", 0) <= seconds < rule.get("max_duration", math.inf)
            and number(rule.get("min_kwh", 0)) <= kwh < number(rule.get("max_kwh", 10**9))
            and number(rule.get("min_power", 0)) <= volumes.get("MIN_POWER", 0)
            and volumes.get("MAX_POWER", 0) < number(rule.get("max_power", 10**9))
        )

    used, kwh = {kind: [] for kind in ("FLAT", "ENERGY", "TIME", "PARKING_TIME")}, 0
    for period in cdr["charging_periods"]:
        volumes = {each["type"]: number(each["volume"]) for each in period["dimensions"]} | {"FLAT": 1}
        at = datetime.fromisoformat(period["start_date_time"])
        active = [each for each in tariff["elements"] if holds(each.get("restrictions", {}), at, kwh, volumes)]
        for kind, found in used.items():
            component = next((c for each in active for c in each["price_components"] if c["type"] == kind), None)
            if component and volumes.get(kind) and not (kind == "FLAT" and found):
                found.append((component, volumes[kind]))
        kwh += volumes["ENERGY"]
    for kind, per_unit in (("ENERGY", 1000), ("PARKING_TIME" if used["PARKING_TIME"] else "TIME", 3600)):
        if used[kind]:
            last = used[kind][-1][0]
            used[kind].append((last, -sum(volume for _, volume in used[kind]) % Fraction(last["step_size"], per_unit)))
    costs = [(number(c["price"]) * volume, number(c.get("vat", 0))) for found in used.values() for c, volume in found]
    sums = {"excl_vat": sum(net for net, _ in costs), "incl_vat": sum(net * (100 + vat) / 100 for net, vat in costs)}
    for limit, keep_within in (("min_price", max), ("max_price", min)):
        sums |= {name: keep_within(sums[name], number(value)) for name, value in tariff.get(limit, {}).items()}
    return [round_money(each, "EUR") for each in sums.values()]


def random_tariff(rng):
    usual_vat, mixed, has_steps = rng.choice([None, 0, 19, 21, 7.7]), rng.random() < 0.15, rng.random() < 0.3

    def amount(most):
        return round(rng.uniform(0, most), rng.choice([2, 2, 4, 6]))

    def component(kind):
        step = rng.choice([1, 100, 1000] if kind == "ENERGY" else [1, 60, 600, 900]) if has_steps else 1
        vat = rng.choice([7, 19]) if mixed else usual_vat
        return {"type": kind, "price": amount(0.9 if kind == "ENERGY" else 6), "vat": vat, "step_size": step}

    rules = [
        {"start_time": "22:00", "end_time": rng.choice(["02:30", "06:00", "00:00", "22:00"])},
        {"day_of_week": ["SUNDAY"]},
        {"start_date": "2026-10-25"},
        {rng.choice(["min_kwh", "max_kwh"]): rng.randint(1, 30)},
        {rng.choice(["min_power", "max_power"]): 11},
        *({rng.choice(["min_duration", "max_duration"]): 1800 * rng.randint(1, 6)} for _ in range(2)),
        {"min_idle_duration": 600 * rng.randint(1, 6)},
    ]

    def element(restricted):
        kinds = rng.sample(["ENERGY", "FLAT", "TIME", "PARKING_TIME"], rng.randint(1, 3))
        rule = rng.choice(rules) | rng.choice([{}, {}, rng.choice(rules)])
        return {"price_components": [*map(component, kinds)], "restrictions": rule if restricted else None}

    def limit(net):
        return {"excl_vat": net, "incl_vat": rng.choice([None, round(net * (100 + (usual_vat or 0)) / 100, 2)])}

    extras = {
        "min_price": limit(5),
        "max_price": limit(20),
        "hourly_prices": True,
        "priority_surcharges": [{"price": amount(0.2), "vat": usual_vat}],
    }
    elements = [element(True) for _ in range(rng.randint(0, 3))] + [element(False)]
    chosen = {name: value for name, value in extras.items() if rng.random() < 0.15}
    return Tariff.model_validate({"currency": "EUR", "elements": elements, **chosen})


def random_usage(rng):
    tick = rng.choice([60 * SECOND, SECOND, 1000])  # some chargers give milliseconds
    start = micros(rng.choice([EVE_OF_WINTER_TIME, EVE_OF_SUMMER_TIME])) + rng.randrange(0, 5 * HOUR, tick)
    periods = []
    for activity in rng.choices(["charging", "parking", "paused"], [3, 1, 1], k=rng.randint(1, 7)):
        length, kw = rng.randrange(tick, 2 * HOUR, tick), rng.choice([3.7, 11, 22]) * (activity == "charging")
        periods.append(ChargingPeriod(activity, length, int(kw * 1000 * length / HOUR) * WH, kw))
    hours = range(start // HOUR * HOUR, start + 15 * HOUR, HOUR)
    hourly = [PriceInterval(at, at + HOUR, Decimal(rng.randint(-3000, 40000)) / 10**5) for at in hours]
    return Usage(start, BERLIN, periods, rng.choice([None, "6.1"]), hourly)


def bill_for(tariff, usage):
    cost = rounded_cost(price(tariff, usage), "EUR")
    end, energy = usage.start + sum(p.length for p in usage.periods), sum(p.energy for p in usage.periods)
    facts = {"billid": "B1", "userid": "U", "cpid": "CP0", "start": instant(usage.start), "end": instant(end)}
    amounts = {"currency": "EUR", "amount_excl_vat": cost.net, "amount": cost.gross, "lines": cost.lines}
    return Bill(**facts, **amounts, energy_wh=energy // WH, tariff=tariff.as_json())


def cdr_for(bill, usage, zone_is_known=True):
    known = {"zone_is_known": zone_is_known, "may_have_priority": bool(usage.priority)}
    return with_prices(Cdr(**FACTS, **amounts_of(bill)), bill, usage, "T1", **known).as_json()


def numbers_in(value):
    if isinstance(value, dict | list):
        return [n for inner in (value.values() if isinstance(value, dict) else value) for n in numbers_in(inner)]
    return [value] if isinstance(value, float) else []


def test_a_partner_gets_our_total_to_the_cent():
    ways = Counter()
    for seed in [380, *range(int(os.environ.get("CASES", "120")))]:
        rng = random.Random(seed)
        tariff, usage, is_public = random_tariff(rng), random_usage(rng), rng.random() < 0.8
        bill, has_changed = bill_for(tariff, usage), rng.random() < 0.05
        cdr = cdr_for(bill, random_usage(rng) if has_changed else usage, is_public)
        zone, ours, (sent,) = BERLIN if is_public else UTC, [bill.amount_excl_vat, bill.amount], cdr["tariffs"]
        assert by_the_letter(cdr, sent, zone) == ours, seed
        assert [round_money(n, "EUR") for n in totals(price_cdr(Cdr(**cdr), zone))] == ours, seed
        assert all(round(n, 4) == n for n in numbers_in(cdr)), seed
        periods = cdr["charging_periods"]
        starts = [each["start_date_time"] for each in periods]
        assert starts == sorted({*starts, cdr["start_date_time"]}) and starts[-1] <= cdr["end_date_time"], seed
        kwh = [Decimal(str(d["volume"])) for each in periods for d in each["dimensions"] if d["type"] == "ENERGY"]
        assert sum(kwh) == Decimal(str(cdr["total_energy"])) == bill.energy_wh / 1000, seed
        is_held = sent.get("min_price") == sent.get("max_price") == cdr["total_cost"]
        ways["published" if sent["id"] == "T1" else "held" if is_held else "own"] += 1
        if has_changed:
            continue
        has_steps = any(each.step_size > 1 for each in tariff.components)
        if is_held and not (has_steps or tariff.hourly_prices or tariff.min_price or tariff.max_price):
            unheld = by_the_letter(cdr, {"elements": sent["elements"]}, zone)
            assert all(abs(a - b) <= Decimal("0.02") for a, b in zip(unheld, ours, strict=True)), seed
        published = in_ocpi_terms(BARE, tariff, may_have_priority=True, hourly=usage.hourly[:6], zone=BERLIN)
        promised = by_the_letter(cdr, published.as_json(), BERLIN)
        assert all(most + Decimal("0.01") >= billed for most, billed in zip(promised, ours, strict=True)), seed
    assert ways["published"] > ways["held"] and ways["own"] > ways["held"] / 2


def tariff_of(*elements, **more):
    listed = [
        {"price_components": [{"type": kind, "price": net, "vat": 19, "step_size": step}], "restrictions": rule}
        for kind, net, step, rule in elements
    ]
    return Tariff.model_validate({"currency": "EUR", "elements": listed, **more})


def test_neither_a_pause_nor_a_grace_time_is_billed_under_the_published_tariff():
    tariff = tariff_of(("TIME", 1, 1, None), ("PARKING_TIME", 6, 600, {"min_idle_duration": 1800}))
    lengths = ("charging", 60, 11 * KWH), ("paused", 30, 0), ("parking", 40, 0)
    periods = [ChargingPeriod(activity, minutes * 60 * SECOND, energy) for activity, minutes, energy in lengths]
    usage = Usage(micros(EVE_OF_WINTER_TIME), BERLIN, periods)
    cdr = cdr_for(bill_for(tariff, usage), usage)
    assert [{d["type"]: d["volume"] for d in each["dimensions"]} for each in cdr["charging_periods"]] == [
        {"ENERGY": 11, "TIME": 1},
        {"ENERGY": 0},
        {"ENERGY": 0},
        {"ENERGY": 0, "PARKING_TIME": 0.1666},  # 0.1667 would be a second step
    ]
    assert (cdr["total_time"], cdr["total_parking_time"]) == (2.1667, 1.1667)
    assert cdr["total_time_cost"] == cdr["total_parking_cost"] == {"excl_vat": 1, "incl_vat": 1.19}
    (sent,) = cdr["tariffs"]
    assert (sent["id"], sent["elements"][1].keys()) == ("T1", {"price_components"})
    assert sent["tariff_alt_text"][0]["text"].endswith("with VAT: 7.14 EUR an hour idle after 30 min")


def test_the_tariffs_that_flags_make_are_sent_as_they_were_published():
    prices = {"night_per_kwh": "0.18", "start_fee": "0.5", "per_hour": "1.2", "min_price": "2", "max_price": "25"}
    prices |= {"idle_after_minutes": 30, "hourly": True, "priority_per_kwh": ["0.1"]}
    for seed in range(int(os.environ.get("CASES", "60"))):
        rng = random.Random(seed)
        flags = {name: value for name, value in prices.items() if rng.random() < 0.4}
        if flags.get("hourly"):  # with a night price, only the most that an hour costs is published
            flags.pop("night_per_kwh", None)
        tariff = tariff_from({"currency": "EUR", "per_kwh": "0.4118", "vat": "19", "idle_per_hour": "6", **flags}, {})
        usage = random_usage(rng)._replace(priority=None)
        usage = usage._replace(hourly=[each._replace(per_kwh=round(each.per_kwh, 4)) for each in usage.hourly])
        bill = bill_for(tariff, usage)
        cdr, published = cdr_for(bill, usage), in_ocpi_terms(BARE, tariff, hourly=usage.hourly, zone=BERLIN).as_json()
        if flags.get("hourly") and instant(usage.start).month == 10:
            continue  # the hour that comes twice has one published price
        assert cdr["tariffs"] == [published], seed
        assert by_the_letter(cdr, published, BERLIN) == [bill.amount_excl_vat, bill.amount], seed


@pytest.mark.parametrize(
    "elements",
    [
        [("TIME", 6, 600, {"max_duration": 1800}), ("TIME", 5, 900, None)],
        [("TIME", 6, 900, {"max_duration": 1800})],
        [("TIME", 6, 900, None), ("PARKING_TIME", 0.1, 1, {"max_duration": 600})],
    ],
)
@pytest.mark.parametrize("minutes", [(11, 0, 0), (1, 40, 0), (11, 40, 1)])
def test_a_step_never_makes_a_bill_higher_than_a_raised_price_gives(elements, minutes):
    tariff, lengths = tariff_of(*elements), zip(("charging", "paused", "parking"), minutes, strict=True)
    periods = [ChargingPeriod(activity, length * 60 * SECOND) for activity, length in lengths if length]
    usage = Usage(micros(EVE_OF_WINTER_TIME), BERLIN, periods)
    bill = bill_for(tariff, usage)
    assert by_the_letter(cdr_for(bill, usage), in_ocpi_terms(BARE, tariff).as_json(), BERLIN)[1] >= bill.amount


def test_a_price_that_rises_with_the_duration_is_published_as_it_is():
    steps = [
        (0, {"max_duration": 1800}),
        (1, {"min_duration": 1800, "max_duration": 3600}),
        (2, {"min_duration": 3600}),
    ]
    tariff = tariff_of(*(("TIME", net, 1, rule) for net, rule in steps))
    published = in_ocpi_terms(BARE, tariff)
    assert (published.as_json()["elements"], published.tariff_alt_text) == (tariff.as_json()["elements"], None)


def test_the_hour_that_comes_twice_is_published_at_its_higher_price():
    first = micros(EVE_OF_WINTER_TIME + timedelta(hours=4))
    hourly = [
        PriceInterval(first + n * HOUR, first + (n + 1) * HOUR, Decimal(cents) / 100)
        for n, cents in enumerate((-30, 9, 5))
    ]
    tariff = tariff_of(("ENERGY", 0.2, 1, None), hourly_prices=True)
    elements = in_ocpi_terms(BARE, tariff, hourly=hourly, zone=BERLIN).elements
    assert [(e.restrictions and e.restrictions.start_time, float(e.price_components[0].price)) for e in elements] == [
        ("01:00", 0),
        ("02:00", 0.29),
        (None, 3.2),
    ]
    half_known = in_ocpi_terms(BARE, tariff, hourly=hourly[:2], zone=BERLIN).elements
    assert half_known == [elements[0], elements[2]]


@pytest.mark.parametrize("field", [{"hourly_prices": True}, {"priority_surcharges": [{"price": 1}]}, {"new": 1}])
def test_nothing_outside_the_specification_changes_a_peers_price(field):
    plain = in_ocpi_terms(BARE, tariff_of(("PARKING_TIME", 2, 1, {"min_duration": 60}))).as_json()
    elements = [plain["elements"][0] | {"restrictions": {"min_duration": 60, "min_idle_duration": 900}}]
    assert OcpiTariff(**plain | field | {"elements": elements}).prices() == OcpiTariff(**plain).prices()
