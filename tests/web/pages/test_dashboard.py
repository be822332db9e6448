import csv
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import aiohttp
import numpy as np
import pytest

from chargepoint_sim.car import Car
from csms.common.quarters import QuarterSeries, quarter_of
from csms.languages.language import load_language
from csms.power.control.capacity import CapacityTracker
from csms.power.energy_history.past_power import store_past_power
from csms.web.pages.framework.charts import PowerSpan, power_chart
from tests.support.provider import PASSWORD, upload
from tests.support.waiting import until

SCRIPT = "<script>go()</script>"[:20]  # as much as OCPP 1.6 has room for
MARKUP = "\"'><img src=x>{y}/?#%"


@pytest.mark.slow
async def test_markup_from_chargers_and_people_is_text_on_every_page_that_links_lead_to(alpha, wire, user, driver):
    await alpha.run("tariff add", name=MARKUP, currency="EUR", per_kwh="0.30")
    await alpha.run("site add", name=MARKUP, tariff=MARKUP, address=SCRIPT)
    await alpha.run("charger add", id="CP0", site=MARKUP, password=PASSWORD, note=SCRIPT)
    await alpha.run("token add", id="T0", driver=MARKUP, note=SCRIPT)
    charger = await wire(boot=False)
    await charger.call("BootNotification", {"chargePointVendor": SCRIPT, "chargePointModel": MARKUP[:20]})
    fault = {
        "connectorId": 1,
        "status": "Faulted",
        "errorCode": "OtherError",
        "info": SCRIPT,
        "vendorErrorCode": SCRIPT,
    }
    await charger.call("StatusNotification", fault)
    await charger.call("Authorize", {"idTag": SCRIPT})
    start = {"connectorId": 1, "idTag": "T0", "meterStart": 0, "timestamp": alpha.clock.stamp()}
    await charger.call("StartTransaction", start)

    shown = set()
    for visitor, first in [(await user(), "/"), (await driver(MARKUP), "/me/")]:
        waiting, seen = [first], {first}
        while waiting:
            page = await visitor.get(path := waiting.pop())
            assert page.status < 500, path
            assert page.status in (200, 303) or path.startswith("/do/"), path
            if page.headers.get("Content-Disposition", "").startswith("attachment"):
                assert page.headers["Content-Type"] == "application/json", path
                continue
            for tag, attributes in page.tags:
                assert tag not in ("script", "img") or attributes["src"].startswith(("/static/", "data:")), path
                assert not any(name == "style" or name.startswith("on") for name in attributes), path
            shown |= {path} if SCRIPT in page.text.lower() else set()
            for link in [*page.links, page.headers.get("Location", "")]:
                if link.startswith("/") and "export" not in link and link.partition("?")[0] not in seen:
                    seen.add(link.partition("?")[0])
                    waiting.append(link)
    assert shown >= {"/chargers", "/chargers/CP0", "/unknown-cards", f"/sites/{quote(MARKUP, safe='')}"}


async def test_a_list_is_searched_paged_and_exported_whole(alpha, user):
    await alpha.run("driver import", file=upload("name\n=1+1\n" + "".join(f"Flat {n:04}\n" for n in range(1100))))
    visitor = await user()
    first = await visitor.get("/drivers?search=flat+00")
    second = await visitor.get(next(link for link in first.links if "cursor=" in link))
    names = [link for page in (first, second) for link in page.links if link.startswith("/drivers/")]
    assert names == [f"/drivers/Flat%20{n:04}" for n in range(100)]
    assert not any("cursor=" in link for link in second.links)

    rows = [*csv.DictReader((await visitor.get("/drivers?export=csv")).html.removeprefix("\ufeff").splitlines())]
    assert sorted(row["name"] for row in rows) == ["'=1+1", *(f"Flat {n:04}" for n in range(1100))]
    assert "There is no site nowhere." in (await visitor.get("/chargers?site=nowhere")).text


async def test_a_form_sends_only_what_was_changed_and_keeps_it_when_it_is_refused(alpha, user):
    await alpha.run("site add", name="yard", limit_amps=63, address="Quay 1", weekly=["mon-fri 07-17=32"])
    visitor, path = await user(), "/do/site.set?name=yard"
    form = (await visitor.get(path)).form | {"address": "", "reserve_amps": "12,5", "voltage": "9"}
    refused = await visitor.post(path, **form)
    assert (refused.status, refused.form | {"form-id": form["form-id"]}) == (400, form)
    assert [attributes["name"] for _, attributes in refused.tags if "aria-invalid" in attributes] == ["voltage"]

    saved = await visitor.post(path, **form | {"voltage": "230", "rename": "quay"})
    assert saved.headers["Location"] == "/sites/quay"
    latest = (await alpha.run("audit list"))[0]
    assert latest["by"] == "admin"
    assert latest["details"] == {"name": "yard", "address": "", "reserve_amps": 12.5, "rename": "quay"}


async def test_a_file_is_imported_and_its_passwords_are_shown(alpha, user):
    visitor, form = await user(), aiohttp.FormData()
    form.add_field("csrf", visitor.csrf)
    form.add_field("file", b"\xef\xbb\xbfId;Max amps\r\nCP1;16,5\r\n", filename="chargers.csv")
    page = await visitor.request("POST", "/do/charger.import", data=form)
    assert "Generated passwords" in page.text
    assert (await alpha.run("charger show", id="CP1"))["connectors"][0]["max_amps"] == 16.5


async def test_the_days_chart_and_a_sessions_curve_show_what_the_meter_did(alpha, simulated, stack, clock, user):
    await alpha.yard(per_kwh="0.50")
    await alpha.run("priority grant", token="T0", level="1")
    await stack.enter_async_context((charger := simulated()).connected())
    await charger.plug_in(Car(max_amps=16, follow_seconds=0), "T0")
    await clock.jump(1800)
    await charger.unplug()
    await clock.jump(300)
    history = await alpha.run("site history", name="yard")
    assert round(history["energy_kwh"], 1) == 5.5
    assert max((step["kw"], step["emergency_kw"]) for step in history["steps"]) == (11.04, 11.04)
    await until(lambda: alpha.run("bill list"))
    text = (await (await user()).get("/sessions/1")).text
    assert "Duration 30 mins Peak 11 kW Price with VAT €3.31" in text


def test_a_chart_is_to_scale():
    noon, hour = datetime(2026, 6, 1, 12, tzinfo=UTC), timedelta(hours=1)
    spans = [PowerSpan(noon, noon + hour, 10), PowerSpan(noon + hour, noon + 4 * hour, 20)]
    chart = power_chart(load_language("en"), spans, UTC, limit_kw=20)
    heights = {mark.text: mark.percent for mark in chart.levels}
    assert chart.outline == f"M0 100V{heights['10']}H25.0V{heights['20']}H100.0V100"
    assert chart.limit.percent == heights["20"]
    assert [(mark.text, mark.percent) for mark in chart.times] == [("13:00", 25), ("14:00", 50), ("15:00", 75)]


async def test_each_row_leads_to_forms_that_work_as_they_are_filled_in(alpha, gamma, user):
    await alpha.yard(per_kwh="0.30", limit_amps=63)
    await alpha.run("circuit add", name="garage", site="yard", limit_amps=32)
    await alpha.run("meter set", site="yard", worst_amps=20)
    await alpha.run("group add", name="staff")
    await alpha.run("bay add", charger="CP0", group=["staff"])
    await alpha.run("priority grant", token="T0", level="1")
    visitor = await user()
    records = "/sites/yard", "/chargers/CP0", "/drivers/Driver%200", "/cards/T0", "/tariffs/day", "/peers/GAMMA"
    for path, verb in [
        *((path, ".set") for path in (*records, "/users/admin", "/circuits", "/months")),
        *((path, ".remove") for path in ("/circuits", "/meters", "/bays", "/groups")),
        ("/grants", ".revoke"),
    ]:
        links = [link for link in (await visitor.get(path)).links if f"{verb}?" in link and "meter.set" not in link]
        done = await visitor.post(links[0], **(await visitor.get(links[0])).form)
        assert done.status == 303, (links[0], done.text)
    for command in ("circuit list", "meter list", "bay list", "group list", "priority list"):
        assert await alpha.run(command) == []
    assert (await visitor.get("/do/tariff.set?name=day")).form["per_kwh"] == "0.3"


async def test_an_alert_names_its_subject_on_the_sites_page_and_in_the_list(alpha, wire, user):
    await alpha.yard(limit_amps=32)
    charger, visitor = await wire(), await user()
    await charger.call("StatusNotification", {"connectorId": 1, "status": "Faulted", "errorCode": "GroundFailure"})
    await until(lambda: alpha.run("alert list", search="ground-fault"))
    assert "Ground fault at CP0" in (await visitor.get("/sites/yard")).text
    assert "ground fault CP0" in (await visitor.get("/alerts")).text


async def test_only_an_unknown_charger_is_offered_for_adoption(alpha, user):
    await alpha.yard()
    for charger in ("CP0", "CP9"):
        with pytest.raises(aiohttp.WSServerHandshakeError):
            await alpha.http.ws_connect(f"{alpha.ocpp_url.rstrip('/')}/{charger}", protocols=["ocpp1.6"])
    await until(lambda: alpha.db.fetchval("select count(*) from attempts"), 2)
    page = await (await user()).get("/refused")
    assert [link.partition("&")[0] for link in page.links if "adopt" in link] == ["/do/charger.adopt?id=CP9"]


async def test_a_sites_charts_and_savings_show_only_what_it_has(alpha, clock, user):
    await alpha.yard(0, limit_amps=63)
    visitor, parts = await user(), ("Building", "Solar power", "Grid limit", "Price per kWh")
    plain = (await visitor.get("/sites/yard?period=week")).text.partition("30 days")[2]
    assert [part for part in parts if part in plain] == []
    await alpha.run("site costs", name="yard", currency="EUR", per_kwh=["0.30"])
    past = QuarterSeries(quarter_of(clock.now()) - 8, np.array([4, np.nan, -2, -2]))
    for solar in (None, "roof"):
        await alpha.run("meter set", site="yard", solar=solar)
        await store_past_power(alpha.db, 1, past._replace(values=past.values + 5) if solar else past, solar=solar)
    for period in ("day", "week", "month"):
        page = await visitor.get(f"/sites/yard?period={period}")
        assert "Building Solar power" in page.text
        assert "€0.30</title>" in page.html
    assert "Building 13.0 kW · Solar power 9.0 kW" in (await visitor.get("/sites/yard")).html
    assert "Cost if charged at once €0.00" in (await visitor.get("/do/site.savings?name=yard")).text
    assert (await visitor.get("/sites/yard?period=year")).status == 400


async def test_a_cap_has_one_banner_also_when_the_sun_adds_to_it(alpha, user, monkeypatch):
    monkeypatch.setattr(CapacityTracker, "surplus_watts", lambda *_: 3000)
    await alpha.yard(0, limit_amps=63)
    await alpha.run("site cap", name="yard", kw=8)
    html = (await (await user()).get("/sites/yard")).html
    assert (html.count("Grid limit: "), html.count("the sun adds 3 kW")) == (1, 1)
    assert '<p class="help">The grid operator limits' in html
