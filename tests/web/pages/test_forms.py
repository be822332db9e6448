import re
from importlib.resources import files
from urllib.parse import urlencode

import aiohttp
import pytest

from chargepoint_sim.car import Car
from csms.admin_modules import OPERATIONS
from csms.metering.registry import shipped_text
from csms.web.pages.framework import forms
from csms.web.pages.generic import outcomes
from csms.web.pages.generic.pickers import MAX_OPTIONS
from csms.web.pages.generic.present import READERS
from tests.energy_prices.services import PriceServices
from tests.support.ports import closed_port
from tests.support.provider import upload
from tests.support.waiting import until

CHANGING = [o for o in OPERATIONS if o.changes_state and not o.takes_stream]
TEMPLATES = files("csms.web.pages") / "templates"
GERMAN = {"Accept-Language": "de"}

# For each form that edits: what names the thing, and a value for each field that is stored.
STORED = {
    "provider set": (
        {},
        {"name": "Quay", "legal_name": "Quay AS", "address": "Quay 1", "vat_id": "NO1", "vat": "25"}
        | {"payment_details": "NO93", "timezone": "Asia/Tokyo", "language": "nb", "country": "NO", "payment_days": "20"}
        | {"iban": "NO9386011117947", "creditor_id": "DE98ZZZ09999999999", "party_id": "QAY"},
    ),
    "site set": (
        {"name": "yard"},
        {"limit_amps": "80.5", "reserve_amps": "3", "weekly": "mon-fri 07-17=70", "phases": "3", "voltage": "235"}
        | {"policy": "equal", "allowed_peak_amps": "9", "turn_minutes": "20", "mode": "manage", "tariff": "day"}
        | {"offline_sharing": "no", "timezone": "Europe/Oslo", "address": "Quay 2", "meter_seconds": "0"}
        | {"measurands": "Current.Import,Voltage", "rename": "yard", "public": "yes", "city": "Oslo", "country": "NO"}
        | {"postal_code": "0150", "latitude": "59.913868", "longitude": "-10.752", "directions": "Gate 2"}
        | {"parking": "on-street", "opening_times": "mon-fri 07-17"},
    ),
    "journal datev": ({}, {"consultant": "1001", "client": "7", "fiscal_year_start": "7", "account_length": "5"}),
    "circuit set": ({"name": "garage", "site": "yard"}, {"limit_amps": "40", "reserve_amps": "2", "weekly": "sat=20"}),
    "meter set": (
        {"site": "yard", "circuit": "shed"},
        {"worst_amps": "7.5", "field": "load", "margin_amps": "1", "stale_seconds": "40", "excludes_cars": "yes"}
        | {"model": "mqtt", "host": "127.0.0.1", "port": "1884", "topic": "house", "username": "flat", "relay": "yes"}
        | {"reverse": "yes", "wiring": "L2,L3,L1", "poll_seconds": "2.5"},
    ),
    "charger set": (
        {"id": "CP1"},
        {"wiring": "L2,L3,L1", "shared_cap_amps": "20", "guaranteed_amps": "6", "control": "on-off", "site": "yard"}
        | {"circuit": "garage", "max_amps": "16", "dc_kw": "7.4", "min_amps": "8", "reports_supply_phases": "yes"}
        | {"note": "by the gate", "free": "yes", "local_list": "yes", "security_profile": "1", "serial_number": "S1"}
        | {"path": "/own", "ocpp_version": "1.6", "timezone": "Europe/Paris", "pings": "yes", "meter_scale": "0.001"}
        | {"plug": "ccs", "dc_volts": "920", "evse_id": "NO*QUA*E1"},
    ),
    "charger set-steering": (
        {"id": "CP1"},
        {"unit": "watts", "profile_kind": "relative", "steer_by": "default", "most_periods": "3", "tenths": "no"}
        | dict.fromkeys(("pauses", "resumes_gently", "keeps_profiles", "keeps_time", "shows_schedule"), "no")
        | dict.fromkeys(("never_pause", "ends_at_zero", "takes_recurring", "takes_periods", "switches_phases"), "yes"),
    ),
    "group set": ({"name": "staff"}, {"rename": "staff"}),
    "driver set": (
        {"name": "Driver 1"},
        {"email": "one@example.org", "reference": "2-12", "prepaid": "yes", "group": ["night", "staff"]}
        | {"language": "fr", "rename": "Driver 1", "employer_email": "fleet@example.org", "paid_by": "Driver 0"}
        | {"address": "Quay 2", "country": "NO", "vat_id": "NO2", "iban": "NO9386011117947", "bic": "DNBANOKK"}
        | {"mandate": "M1", "mandate_date": "2020-01-31", "with_rent": "yes", "legal_name": "Quay AS"},
    ),
    "driver need": ({"name": "Driver 1"}, {"kwh": "12.5", "by": "07:30"}),
    "driver notices": ({"name": "Driver 1"}, {"wanted": "yes"}),
    "session need": ({"id": "1"}, {"kwh": "20", "by": "06:15"}),
    "token set": (
        {"id": "T1"},
        {"valid_from": "2026-01-01T08:00", "valid_until": "2031-01-01T00:00", "parent": "P", "site": "yard"}
        | {"max_concurrent": "2", "note": "blue", "driver": "Driver 1"},
    ),
    "priority cap": ({"site": "yard"}, {"level": "3"}),
    "tariff set": (
        {"name": "day"},
        {"currency": "EUR", "per_kwh": "1.125", "vat": "25", "night_per_kwh": "0.2", "night": "23-07", "hourly": "yes"}
        | {"start_fee": "1", "per_hour": "0.5", "idle_per_hour": "2", "idle_after_minutes": "30", "min_price": "2"}
        | {"max_price": "90", "priority_per_kwh": "6.1=0.10", "series": "spot"},
    ),
    "prices set": ({"name": "nord"}, {"source": "energy-charts", "rate": "11.5"}),
    "site costs": (
        {"name": "yard"},
        {"currency": "EUR", "vat": "19", "series": "spot", "per_kwh": "", "surcharge": "0.015", "grid_fee": "22-06=0.1"}
        | {"feed_in": "0.08", "feed_in_series": "", "peak_fee": "5.5", "peak_step": "0=9", "peak_minutes": "60"}
        | {"peak_days": "2", "charge_for_less": "no"},
    ),
    "peer set": (
        {"id": "GAMMA"},
        dict.fromkeys(("trust_priority", "priority_authority", "allow_offline", "reverse_charge"), "yes")
        | {"driver_page": "https://gamma.example/me/", "offline_cap": "50", "credit_limit": "500.5"}
        | {"invoicing": "daily", "payment_days": "14", "resale_vat": "25", "legal_name": "Gamma AS", "address": "Dock"}
        | {"vat_id": "DE1", "card_prefix": "04", "url": "https://gamma.example/ispcp/"},
    ),
    "user set": ({"name": "keeper"}, {"role": "operator", "site": "yard", "email": "k@example.org", "alerts": "yes"}),
    "webhook set": (
        {"name": "crm"},
        {"url": "http://127.0.0.1:9/hook", "type": ["invoice", "session.ended"], "site": "yard", "enabled": "no"},
    ),
    "fee set": ({"id": "1"}, {"rename": "Rent", "amount": "5.50", "vat": "7.5", "last_month": "2099-01"}),
    "reminder set": ({}, {"day": "10", "block_days": "45"}),
    "feeder set": (
        {"name": "north"},
        {"capacity": "50", "site": "depot", "window": "22-06", "timezone": "Europe/Berlin", "overload": "0.0000001"}
        | {"interval_seconds": "60", "charge_hours": "4.5", "rename": "north"},
    ),
    "owner set": (  # last, since other forms then ask for the owner
        {"name": "elm"},
        {"rename": "elm", "legal_name": "Elm AS", "address": "Elm 1", "country": "NO", "vat_id": "NO2", "vat": "25"}
        | {"iban": "NO9386011117947", "creditor_id": "DE98ZZZ09999999999", "payment_details": "NO93"}
        | {"payment_days": "20", "invoice_prefix": "ELM", "share": "7.5", "fee": "20.00", "fee_per_charger": "2.00"}
        | {"fee_currency": "EUR", "roaming": "yes", "guests": "no", "email": "elm@example.org", "mandate": "M1"}
        | {"mandate_date": "2026-01-01"},
    ),
}
# Fields that ask for an action or a secret, or that a meter on MQTT lacks.
NOT_STORED = {"pin", "is_pin", "send_key", "accept_key", "no_overlap", "allow_http", "every_site", "forget", "file"}
NOT_STORED |= {"key", "rate_url", "clear", "from", "switched_off", "new_key", "url"}
NOT_STORED |= {"password", "model_file", "unit", "rtu", "from_month"}
LISTS = {"day", "weekly", "field", "night", "priority_per_kwh", "window"}


def address(command, **given):
    return f"/do/{command.replace(' ', '.')}?{urlencode(given)}"


def names(page, *tags):
    return [each["name"] for tag, each in page.tags if tag in tags and each.get("type") != "hidden" and "name" in each]


def faulty(page):
    return [each["name"] for _, each in page.tags if "aria-invalid" in each and "autofocus" in each]


def offered(page, name):
    select = re.search(rf'<select [^>]*name="{name}".*?</select>', page.html, re.DOTALL)[0]
    return dict(re.findall(r'<option value="([^"]*)"[^>]*>([^<]*)', select))


async def send(visitor, path, /, headers=None, **changes):
    form = (await visitor.get(path, headers=headers)).form | changes
    return await visitor.request("POST", path, data={k: v for k, v in form.items() if v is not None}, headers=headers)


async def next_page(visitor, answer):
    assert answer.status == 303, answer.text
    return await visitor.get(answer.headers["Location"])


async def test_every_edit_form_shows_what_is_stored_and_saving_it_unchanged_changes_nothing(
    alpha, gamma, simulated, stack, user
):
    assert STORED.keys() == READERS.keys() >= {o.command for o in OPERATIONS if o.method == "PATCH"}
    await alpha.yard(2, per_kwh="0.30", limit_amps=63)
    await alpha.run("site add", name="depot", limit_amps=32)
    for circuit in ("garage", "shed"):
        await alpha.run("circuit add", name=circuit, site="yard", limit_amps=32)
    services = await PriceServices(today := alpha.clock.now().date(), today).start(stack)
    for series in ({"name": "spot"}, {"name": "nord", "currency": "NOK", "rate": "11"}):
        await alpha.run("prices add", source="energy-charts", zone="NO3", url=services.url, **series)
    await alpha.run("group add", name="staff")
    await alpha.run("fee add", name="Rent", driver="Driver 0", amount="5")
    await alpha.run("user add", name="keeper", role="viewer")
    await alpha.run("webhook add", name="crm", url=f"http://127.0.0.1:{closed_port()}/")
    await alpha.run("webhook set", name="crm", enabled=False)
    await alpha.run("feeder add", name="north", capacity=10, site=["depot"])
    await stack.enter_async_context((charger := simulated()).connected())
    await charger.plug_in(Car(), "T0")
    await until(lambda: alpha.run("session list"))
    visitor = await user()
    for command, (keys, values) in STORED.items():
        if command == "owner set":
            await alpha.run("owner add", **keys)
        await alpha.run(command, **keys, **{n: [v] if n in LISTS or v == "depot" else v for n, v in values.items()})
        audited = await alpha.run("audit list")
        for headers, mark in [({"Accept-Language": "en"}, "."), (GERMAN, ",")]:
            page = await visitor.get(path := address(command, **keys), headers=headers)
            numbers = {
                f.name for f in forms.fields_of(next(o for o in CHANGING if o.command == command)) if f.kind == "number"
            }
            expected = {n: v.replace(".", mark) if n in numbers else v for n, v in values.items()}
            shown = {n: page.form.get(n, "no") for n in values}
            assert {n: v.removesuffix(f"{mark}0") if n in numbers else v for n, v in shown.items()} == expected, command
            assert {*names(page, "input", "select", "textarea")} - {"language", "owner"} <= {
                *values,
                *NOT_STORED,
                "new.group",
                "new.driver",
            }, command
            assert (await send(visitor, path, headers)).status == 303, command
        assert await alpha.run("audit list") == audited, command


async def test_a_fee_that_is_set_is_not_folded_away(alpha, user):
    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.30", vat="0", start_fee="1")
    shown, _, folded = (await (await user()).get(address("tariff set", name="day"))).html.partition("More settings")
    assert ('name="start_fee"' in shown, 'name="per_hour"' in folded) == (True, True)


async def test_connectors_that_differ_are_shown_each_and_changed_each(alpha, user):
    await alpha.run("charger add", id="CP1", connectors=2, wiring="L1")
    await alpha.run("charger set", id="CP1", connector=2, max_amps=16, wiring="L2")
    visitor, path = await user(), address("charger set", id="CP1")
    page = await visitor.get(path)
    assert "Connector 1: 32. Connector 2: 16." in page.text
    assert (page.form["max_amps"], page.form["min_amps"]) == ("", "6")
    await next_page(visitor, await send(visitor, path, min_amps="8"))
    second = next(link for link in page.links if "connector=2" in link)
    assert [(await visitor.get(second)).form[name] for name in ("max_amps", "wiring")] == ["16", "L2"]
    await next_page(visitor, await send(visitor, second, wiring=""))
    connectors = (await alpha.run("charger show", id="CP1"))["connectors"]
    assert [(c["max_amps"], c["min_amps"], c["wiring"]) for c in connectors] == [(32, 8, "L1"), (16, 8, None)]


async def test_a_charger_moves_to_a_circuit_of_the_same_name_at_another_site(alpha, user):
    for site in ("yard", "depot"):
        await alpha.run("site add", name=site, limit_amps=63)
        await alpha.run("circuit add", name="garage", site=site, limit_amps=32)
    await alpha.run("circuit add", name="shed", site="depot", limit_amps=16)
    await alpha.run("charger add", id="CP1", site="yard", circuit="garage")
    visitor = await user()
    assert [*offered(await visitor.get(address("circuit add", site="yard")), "parent")] == ["", "garage"]
    await next_page(visitor, await send(visitor, address("charger set", id="CP1"), site="depot"))
    assert [(await alpha.run("charger show", id="CP1"))[name] for name in ("site", "circuit")] == ["depot", "garage"]


@pytest.mark.parametrize(
    ("headers", "readings"),
    [
        (None, {"7.400": 7.4, "1,500": None, "16,5": 16.5, "1,500.5": 1500.5, "1 500": 1500}),
        (GERMAN, {"7.400": None, "1,500": 1.5, "16.5": 16.5, "1.500,5": 1500.5, "0.125": 0.125}),
    ],
)
async def test_a_number_is_read_by_the_languages_decimal_sign_or_refused_as_ambiguous(alpha, user, headers, readings):
    await alpha.run("site add", name="yard", limit_amps=63)
    visitor = await user()
    for typed, amps in readings.items():
        answer = await send(visitor, address("site set", name="yard"), headers, limit_amps=typed)
        if amps is None:
            assert (faulty(answer), answer.form["limit_amps"]) == (["limit_amps"], typed)
        else:
            assert (await alpha.run("site show", name="yard"))["limit_amps"] == amps, typed


async def test_an_error_stays_by_its_field(alpha, user):
    await alpha.yard(limit_amps=63)
    await alpha.run("site add", name="depot")
    await alpha.run("meter set", site="yard", worst_amps=10)
    visitor = await user()
    for path, changes, field in [
        (address("site add"), {"name": "Yard"}, "name"),
        (address("site set", name="yard"), {"rename": "depot"}, "rename"),
        (address("site set", name="yard"), {"reserve_amps": "5"}, "reserve_amps"),
        (address("site set", name="yard"), {"voltage": ""}, "voltage"),
        (address("site set", name="yard"), {"tariff": "gone"}, "tariff"),
        (address("charger add"), {"id": "CP0"}, "id"),
        (address("token add"), {"id": "T0"}, "id"),
        (address("circuit add"), {"name": "a", "site": "depot", "limit_amps": "6"}, "site"),
        (address("circuit add", site="yard"), {"name": "a", "parent": "gone", "limit_amps": "6"}, "parent"),
        (address("priority grant"), {"new.token": "T9", "level": "1"}, "token"),
        (address("feeder add"), {"name": "north", "capacity": "9", "site": "depot"}, "site"),
    ]:
        page = await send(visitor, path, **changes)
        assert faulty(page) == [field], (path, page.text)
        assert page.form.items() >= changes.items()


async def test_no_form_speaks_of_a_flag_that_it_lacks_or_of_a_shells_quotes(alpha, user):
    visitor = await user()
    for operation in CHANGING:
        fields = forms.fields_of(operation)
        for text in (operation.description, *(field.help for field in fields)):
            flags = {flag.replace("-", "_") for flag in re.findall(r"--([a-z\d-]+)", text)}
            assert flags <= {field.name for field in fields} - {"anyway"}, (operation.command, text)
            assert not re.search("''|May be repeated|flags? of", text), (operation.command, text)
        if operation.command not in ("invoice credit", "invoice accept", "invoice reject", "month close"):
            assert "anyway" not in names(await visitor.get(address(operation.command)), "input"), operation.command


def test_no_operation_has_a_field_that_every_form_sends_for_itself():
    sent = re.findall(r'name="([^"]+)"', re.search(r"macro csrf.*", (TEMPLATES / "parts.html").read_text())[0])
    assert len(sent) == 2
    assert [o.command for o in CHANGING if o.input.model_fields.keys() & {*sent, "again", "back"}] == []


def test_each_form_that_removes_something_says_what_is_lost():
    assert (
        {o.command for o in CHANGING if o.method == "DELETE"} <= outcomes.LOSSES.keys() <= {o.command for o in CHANGING}
    )


async def test_a_long_list_is_searched_in_place_of_being_shown(alpha, user):
    rows = "".join(f"C{n:04},Flat {n % 3}\n" for n in range(MAX_OPTIONS + 1))
    await alpha.run("token import", file=upload(f"id,driver\n{rows}"))
    visitor = await user()
    page = await visitor.get(address("priority grant"))
    assert ("token" in names(page, "input"), "C0200" in page.html) == (True, False)
    assert (await visitor.get(address("priority grant", suggest="token", search="c020"))).html == (
        '[["C0200", "C0200 \\u00b7 Flat 2"]]'
    )
    finance = await user("finance", role="finance")
    assert (await finance.get(address("priority grant", suggest="token"))).status == 403


async def test_a_refused_file_is_kept_for_the_next_try(alpha, user):
    await alpha.run("site add", name="yard", limit_amps=32)
    visitor, form = await user(), aiohttp.FormData()
    form.add_field("csrf", visitor.csrf)
    form.add_field("file", b"name,limit_amps\nyard,63\n", filename="sites.csv")
    refused = await visitor.request("POST", path := address("site import"), data=form)
    assert (faulty(refused), "anyway" in names(refused, "input")) == (["file"], True)
    done = await next_page(visitor, await visitor.post(path, **refused.form, anyway="yes"))
    assert "The file has been imported" in done.text
    assert (await alpha.run("site show", name="yard"))["limit_amps"] == 63


async def test_the_next_page_says_what_was_done(alpha, user):
    await alpha.yard()
    visitor = await user()
    for path, changes, said in [
        (address("group add"), {"name": "staff"}, "Added: staff"),
        (address("group set", name="staff"), {}, "Nothing was changed"),
        (address("group set", name="staff"), {"rename": "nurses"}, "Saved: nurses"),
        (address("group remove", name="nurses"), {}, "Removed: nurses"),
        (address("token block", id="t0"), {}, "T0 is blocked"),
        (address("charger add"), {"id": "CP9"}, "Added: CP9"),
    ]:
        page = await next_page(visitor, await send(visitor, f"{path}&back=/groups", **changes))
        assert said in page.text, path


async def test_a_meters_form_keeps_its_own_model_and_its_password(alpha, user):
    await alpha.yard(0, limit_amps=63)
    own = upload(shipped_text("shelly-3em"))
    await alpha.run("meter set", site="yard", model_file=own, host="meter", password="hunter2", relay=True)
    before = await alpha.db.fetchrow("select model, model_file, password, config, key_fingerprint from meters")
    visitor, path = await user(), address("meter set", site="yard")
    assert "hunter2" not in (await visitor.get(path)).html
    assert (await send(visitor, path, worst_amps="30")).status == 303
    assert await alpha.column("meter list", "worst_amps") == [30]
    assert await alpha.db.fetchrow("select model, model_file, password, config, key_fingerprint from meters") == before
