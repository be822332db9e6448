"""Every route, as everybody."""

import re

import pytest

from chargepoint_sim.car import Car
from csms.admin_modules import OPERATIONS
from csms.web.pages.framework.navigation import RECORDS, SECTIONS
from csms.web.pages.framework.request import Audience
from csms.web.pages.routes import ROUTES
from tests.support.provider import PASSWORD
from tests.support.waiting import until

TABS = [tab for tabs in SECTIONS.values() for tab in tabs]
ROLES = {operation.command: operation.role for operation in OPERATIONS}
KEYS = {"sites": "yard", "chargers": "CP0", "drivers": "Driver%200", "cards": "T0", "tariffs": "day", "peers": "GAMMA"}
KEYS |= {"users": "admin"}
LEAD_ELSEWHERE = ("/do/meter.test", "/", "/do/invoice.credit", "/do/invoice.accept", "/do/month.close")
LEAD_ELSEWHERE += ("/do/site.savings", "/do/peer.tokens", "/do/invoice.reject")
ABSENT = ("/invoices/", "/webhooks/", "/feeders/", "/prices/", "/alerts/", "/chargers/{key}/log")
ABSENT += ("/owners/", "/sessions/{key}/signed", "/debits/", "/settlements/", "/visits/", "/bills/{key}/cdr")
AFTER_CLOSING = [f"/months/{{month}}/{name}" for name in ("journal", "datev", "rent")]
ONLY_FOR_OCPI = ["/peers/{key}/messages"]
OPEN_TO_ALL = {
    "/me/manifest.json",
    "/sign-in",
    "/sign-in/{secret}",
    "/password/{secret}",
    "/me",
    "/me/link/{secret}",
    "/ispcp/charger",
}
OPEN_TO_ALL |= {"/me/sign-in", "/me/sign-in/code", "/me/sign-in/link/{secret}"}
OPEN_TO_ALL |= {"/language/{code}"}
OPEN_TO_ALL |= {f"/pay/{{secret}}{part}" for part in ("", "/checkout", "/back", "/stop", "/receipt", "/signed")}


def path_of(route):
    key = KEYS.get(route.path.split("/")[1], "1")
    path = route.path + "?bill=B1" * (route.path == "/invoices/{key}/cdr")
    return path.format(key=key, id=1, secret="wrong", command="site.add", month="2026-11", code="en")


@pytest.fixture
async def in_use(alpha, gamma, simulated, stack, clock):
    """Driver 0 has charged there once, and is charging again."""
    await alpha.yard(2, per_kwh="0.30")
    await stack.enter_async_context((charger := simulated()).connected())
    await charger.plug_in(Car(), "T0")
    await clock.jump(60)
    await charger.unplug()
    await charger.plug_in(Car(), "T0")
    await until(lambda: alpha.run("bill list"))
    return charger


def test_the_menu_names_only_operations_that_exist():
    named = {command for tab in TABS for command in (tab.command, *tab.actions, *tab.row_actions)}
    for record in RECORDS.values():
        named |= {record.command, *record.others, *(f"{record.noun} {verb}" for verb in record.shown)}
    assert named - ROLES.keys() == set()


async def test_without_a_sign_in_or_with_the_other_kind_every_route_is_closed(alpha, in_use, new_visitor, user, driver):
    assert {route.path for route in ROUTES if route.audience is Audience.ANYBODY} == OPEN_TO_ALL
    outsiders = {Audience.OPERATOR: await driver("Driver 0"), Audience.DRIVER: await user()}
    stranger, audited = new_visitor(), await alpha.run("audit list")
    for route in ROUTES:
        for visitor in filter(None, (stranger, outsiders.get(route.audience))):
            page = await visitor.request(route.method, path_of(route), data={"csrf": visitor.csrf, "name": "new"})
            assert not re.search("yard|CP0|Driver 0", page.text), route
            assert "default-src 'none'" in page.headers["Content-Security-Policy"]
            if route.audience is Audience.OPERATOR:
                assert (page.status, page.headers["Location"].partition("?")[0]) == (303, "/sign-in"), route
            elif route.audience is Audience.DRIVER:
                assert (page.status, "Open your personal link" in page.text) == (403, True), route
    assert await alpha.run("audit list") == audited


@pytest.mark.slow
async def test_each_role_gets_the_pages_and_forms_of_its_operations_and_no_others(alpha, in_use, user):
    needs = {f"/{tab.path}": ROLES[tab.command] for tab in TABS}
    needs |= {f"/{record.path}/{{key}}": ROLES[f"{record.noun} show"] for record in RECORDS.values()}
    needs |= {"/": "viewer", "/password": "viewer", "/start": "operator", "/do/{command}": "operator"}
    needs |= {"/chargers/{key}/test": "viewer", "/sites/{key}/meters": "viewer"}
    needs |= {f"/do/{command.replace(' ', '.')}": role for command, role in ROLES.items()}
    needs |= {"/drivers/{key}/export": "admin", "/sessions/{key}/signed": "operator", "/debits/{key}/file": "finance"}
    needs |= {"/months/{month}": "viewer"} | dict.fromkeys(AFTER_CLOSING, "finance")
    needs |= {"/chargers/{key}/service": "viewer", "/chargers/{key}/log": "operator", "/firmware/install": "operator"}
    needs |= dict.fromkeys([*ONLY_FOR_OCPI, "/peers/{key}/tokens"], "operator")
    needs |= {"/bills/{key}/cdr": ROLES["bill cdr"], "/invoices/{key}/cdr": ROLES["invoice cdr"]}
    routes = [route for route in ROUTES if route.audience is Audience.OPERATOR and route.method == "GET"]
    changing = [o for o in OPERATIONS if o.changes_state and not o.takes_stream]
    for role in ("admin", "operator", "finance", "viewer"):
        visitor = await user(role, role=role)
        allowed = {"admin", "operator", "finance", "viewer"} if role == "admin" else {role, "viewer"}
        allowed |= {"grid"} if "operator" in allowed else set()
        usable = {o.command for o in OPERATIONS if allowed & {o.role, o.or_role}}
        for route in routes:
            page = await visitor.get(path_of(route))
            fine = 404 if route.path.startswith(ABSENT) else 303 if route.path in LEAD_ELSEWHERE else 200
            fine = 409 if route.path in (*AFTER_CLOSING, *ONLY_FOR_OCPI) else fine
            assert page.status == (fine if needs[route.path] in allowed else 403), (role, route.path)
            offered = [found[1] for link in page.links if (found := re.match(r"/do/([\w.-]+)", link))]
            assert {each.replace(".", " ") for each in offered} <= usable, (role, route.path)
        for operation in changing:
            path = f"/do/{operation.command.replace(' ', '.')}"
            if operation.command not in usable:
                assert (await visitor.post(path)).status == 403, (role, path)
            elif role == "admin":
                assert (await visitor.get(path)).status == (303 if path in LEAD_ELSEWHERE else 200), path


async def test_another_sites_user_sees_and_changes_nothing_of_this_site(alpha, in_use, user):
    await alpha.run("site add", name="depot")
    await alpha.run("charger add", id="D1", site="depot", password=PASSWORD)
    visitor = await user("keeper", role="operator", site=["depot"])
    audited = await alpha.run("audit list")
    for route in ROUTES:
        if route.audience is Audience.OPERATOR and route.method == "GET":
            for query in ("", "?export=csv"):
                page = await visitor.get(path_of(route) + query)
                if "{key}" in route.path and route.path != "/tariffs/{key}":
                    assert page.status == 403, route.path
                else:
                    assert not re.search("yard|CP0|Driver 0", page.html), route.path
    for command, fields in [
        ("site.set", {"name": "yard", "limit_amps": "6"}),
        ("charger.reset", {"id": "CP0"}),
        ("session.stop", {"id": "2"}),
        ("driver.link", {"name": "Driver 0"}),
    ]:
        assert (await visitor.post(f"/do/{command}", **fields)).status == 403
    assert (await visitor.get("/do/site.set?name=yard")).status == 403
    assert await alpha.run("audit list") == audited
    for path in ("/sites/depot", "/chargers/D1", "/sessions"):
        assert (await visitor.get(path)).status == 200


async def test_another_driver_sees_and_changes_nothing_of_this_one(alpha, in_use, driver):
    owner, other = await driver("Driver 0"), await driver("Driver 1")
    (month,) = await alpha.column("statement", "month")
    for path in ("/me/", "/me/history", "/me/cards", f"/me/statements/{month}"):
        assert re.search("CP0|T0", (await owner.get(path)).text), path
        assert not re.search("CP0|T0|Driver 0", (await other.get(path)).text), path
    for path in ("/me/stop", "/me/priority", "/me/stop-away"):
        assert (await other.post(path, id="2", level="6.9")).status == 404
    assert (await other.post("/me/charge?code=CP0", card="T0")).status == 409
    await other.post("/me/need", kwh="5", name="Driver 0", id="2")
    assert (await alpha.run("session need", id=2))["kwh"] is None
    assert await alpha.column("session list", "id", active=True) == [2]


async def test_every_form_needs_its_own_token_and_our_own_origin(alpha, in_use, user, driver, new_visitor):
    visitors = {Audience.OPERATOR: await user(), Audience.DRIVER: await driver("Driver 0")}
    visitors[Audience.ANYBODY], somebody_else = new_visitor(), await user("other")
    await visitors[Audience.ANYBODY].get("/sign-in")
    audited = await alpha.run("audit list")
    for route in (route for route in ROUTES if route.method == "POST"):
        visitor = visitors[route.audience]
        own = visitor.csrf
        for token, site in [("", "same-origin"), (somebody_else.csrf, "same-origin"), (own, "same-site")]:
            fields, headers = {"csrf": token, "name": "new", "id": "2"}, {"Sec-Fetch-Site": site}
            page = await visitor.request("POST", path_of(route), data=fields, headers=headers)
            assert (page.status, "out of date" in page.text) == (403, True), route.path
    assert await alpha.run("audit list") == audited
