import pytest

from csms.admin_modules import OPERATIONS
from csms.operations.changes import Changes, takes_empty
from tests.support.provider import Refused, upload

# What has no meaning when it is empty. A new field of a change must either take an empty value, or be listed here.
NEVER_EMPTY = {
    "charger set": {"site", "max_amps", "control", "security_profile", "connector"},
    "circuit set": {"limit_amps"},
    "fee set": {"amount", "from_month"},
    "feeder set": {"capacity", "site"},
    "journal datev": {"consultant", "client", "fiscal_year_start", "account_length"},
    "meter set": {"circuit", "solar", "model", "model_file", "worst_amps"},
    "owner add": {"invoice_prefix", "payment_days", "share", "fee", "fee_per_charger", "fee_currency"},
    "owner set": {"invoice_prefix", "payment_days", "share", "fee", "fee_per_charger", "fee_currency"},
    "peer set": {"url", "send_key", "accept_key"},
    "prices set": {"source"},
    "provider set": {"timezone", "payment_days"},
    "site costs": {"currency", "from"},
    "site set": {"phases", "voltage", "mode"},
    "tariff set": {"currency", "file", "from"},
    "token set": {"pin"},
    "user set": {"role"},
    "webhook set": {"url"},
}


def test_every_optional_value_of_a_change_can_be_emptied():
    for operation in OPERATIONS:
        if operation.method == "PATCH" or issubclass(operation.input, Changes):
            schema = operation.input.model_json_schema()
            refused = {
                name
                for name, field in schema["properties"].items()
                if name not in (*schema.get("required", ()), "rename", "owner")
                and field.get("anyOf", [field])[0].get("type") != "boolean"
                and not takes_empty(operation.input, name)
            }
            assert refused == NEVER_EMPTY.get(operation.command, set()), operation.command


async def test_an_emptied_value_is_as_if_it_had_never_been_set(alpha, gamma):
    await alpha.yard(limit_amps=63, per_kwh="0.30")
    await alpha.run("circuit add", name="garage", site="yard", limit_amps=32)
    await alpha.run("feeder add", name="north", capacity=10, site=["yard"])
    await alpha.run("meter set", site="yard", circuit="garage", worst_amps=5)
    site = {"reserve_amps": 5, "weekly": ["sat=20"], "policy": "equal", "allowed_peak_amps": 9, "turn_minutes": 5}
    site |= {"offline_sharing": True, "meter_seconds": 60, "timezone": "Asia/Tokyo", "address": "Quay 1"}
    charger = {"circuit": "garage", "dc_kw": 11, "min_amps": 8, "guaranteed_amps": 6, "shared_cap_amps": 20}
    charger |= {"wiring": "L2", "ocpp_version": "1.6", "timezone": "Asia/Tokyo", "meter_scale": 1000, "path": "/a"}
    card = {"valid_from": "2026-01-01", "valid_until": "2031-01-01", "max_concurrent": 2, "site": ["yard"], "note": "a"}
    tariff = {"night_per_kwh": "0.2", "night": ["23-07"], "start_fee": "1", "per_hour": "1", "idle_per_hour": "2"}
    tariff |= {"idle_after_minutes": 5, "min_price": "1", "max_price": "90", "priority_per_kwh": ["0.05"]}
    feeder = {
        "window": ["22-06"],
        "timezone": "Asia/Tokyo",
        "overload": 0.001,
        "interval_seconds": 60,
        "charge_hours": 2,
    }
    peer = {"offline_cap": "5", "credit_limit": "9", "invoicing": "daily", "payment_days": 7, "card_prefix": ["04"]}
    for command, keys, values in [
        ("site set", {"name": "yard"}, site),
        ("charger set", {"id": "CP0"}, charger),
        ("charger set-steering", {"id": "CP0"}, {"unit": "watts", "most_periods": 3, "tenths": False}),
        ("meter set", {"site": "yard", "circuit": "garage"}, {"field": ["a"], "margin_amps": 1, "stale_seconds": 99}),
        ("token set", {"id": "T0"}, card),
        ("tariff set", {"name": "day"}, tariff),
        ("feeder set", {"name": "north"}, feeder),
        ("peer set", {"id": "GAMMA"}, peer),
        ("driver need", {"name": "Driver 0"}, {"kwh": 9, "by": "07:00"}),
        ("provider set", {}, {"language": "de", "vat": "25"}),
    ]:
        anyway = {"anyway": True} if command in ("site set", "charger set") else {}
        before = await alpha.run(command, **keys)
        changed = await alpha.run(command, **keys, **values)
        assert await alpha.run(command, **keys, **dict.fromkeys(values)) == changed or command == "tariff set"
        after = await alpha.run(command, **keys, **dict.fromkeys(values, ""), **anyway)
        if command == "tariff set":
            before, changed, after = (each["prices"] for each in (before, changed, after))
        assert after == before != changed, command


async def test_a_cap_and_a_night_price_go_when_they_are_emptied(alpha):
    await alpha.yard(0, per_kwh="0.30")
    await alpha.run("priority cap", site="yard", level="3")
    await alpha.run("priority cap", site="yard", level="")
    assert await alpha.run("priority caps") == []
    prices = (await alpha.run("tariff show", name="day"))["prices"]
    await alpha.run("tariff set", name="day", night_per_kwh="0.1", night=["23-07"])
    assert (await alpha.run("tariff set", name="day", night_per_kwh=""))["prices"] == prices


async def test_what_cannot_be_empty_says_so(alpha):
    await alpha.yard()
    await alpha.run("user add", name="keeper", role="viewer", site=["yard"])
    for command, given, field, reason in [
        ("site set", {"name": "yard"}, "voltage", "must not be empty"),
        ("charger set", {"id": "CP0"}, "max_amps", "must not be empty"),
        ("site add", {"name": "depot"}, "limit_amps", "must not be empty"),
        ("user set", {"name": "keeper"}, "site", "give --every-site"),
    ]:
        with pytest.raises(Refused, match=reason) as refusal:
            await alpha.run(command, **given, **{field: ""})
        assert refusal.value.field == field


async def test_a_sites_limit_stays_while_something_needs_it(alpha):
    await alpha.yard(0, limit_amps=63, weekly=["sat=20"])
    await alpha.run("circuit add", name="garage", site="yard", limit_amps=32)
    await alpha.run("feeder add", name="north", capacity=10, site=["yard"])
    await alpha.run("meter set", site="yard", worst_amps=5)
    for reason, command, given in [
        ("the circuit garage needs", "circuit remove", {"name": "garage", "site": "yard"}),
        ("the feeder north needs", "feeder remove", {"name": "north"}),
        ("meter needs", "meter remove", {"site": "yard"}),
        ("is needed for a reserve", "site set", {"name": "yard", "reserve_amps": ""}),
        ("is needed for a reserve", "site set", {"name": "yard", "weekly": ""}),
    ]:
        with pytest.raises(Refused, match=reason) as refusal:
            await alpha.run("site set", name="yard", limit_amps="", anyway=True)
        assert refusal.value.field == "limit_amps"
        await alpha.run(command, **given, **{"anyway": True} if command == "site set" else {})
    assert (await alpha.run("site set", name="yard", limit_amps="", anyway=True))["limit_amps"] is None


async def test_an_empty_variable_or_cell_takes_away_nothing_that_a_fuse_or_a_bill_needs(alpha):
    await alpha.yard(limit_amps=63, reserve_amps=5, weekly=["sat=50"], per_kwh="0.30")
    await alpha.run("tariff set", name="day", vat="25")
    await alpha.run("site add", name="depot", limit_amps=32)
    await alpha.run("circuit add", name="garage", site="yard", limit_amps=32, reserve_amps=2, weekly=["sat=20"])
    await alpha.run("charger set", id="CP0", circuit="garage", dc_kw=11, shared_cap_amps=20, guaranteed_amps=6)
    for command, file in [
        ("site import", "name,limit_amps,reserve_amps,weekly\nyard,, ,\ndepot,\u00a0,,\n"),
        ("charger import", "id,site,circuit,dc_kw,shared_cap_amps,guaranteed_amps\nCP0,yard, ,,\u00a0,\n"),
    ]:
        assert (await alpha.run(command, file=upload(file), anyway=True))["changed"] == 0
    for command, keys, fields in [
        ("site set", {"name": "depot"}, ["limit_amps"]),
        ("site set", {"name": "yard"}, ["reserve_amps", "weekly"]),
        ("circuit set", {"name": "garage", "site": "yard"}, ["reserve_amps", "weekly"]),
        ("charger set", {"id": "CP0"}, ["dc_kw", "shared_cap_amps", "guaranteed_amps"]),
        ("charger set", {"id": "CP0", "site": "yard"}, ["circuit"]),
    ]:
        for field in fields:
            with pytest.raises(Refused, match="give --anyway") as refusal:
                await alpha.run(command, **keys, **{field: ""})
            assert refusal.value.field == field
            await alpha.run(command, **keys, **{field: ""}, anyway=True)
            await alpha.run(command, **keys, **{field: ""})  # now there is nothing to lose
    for field in ("per_kwh", "vat"):
        with pytest.raises(Refused, match="is required"):
            await alpha.run("tariff set", name="day", **{field: ""})
