"""Every route of the API, with no key, with each role, and with the key of another site."""

import json
import re
import shlex

import click
import pytest

from csms.accounts.payer_accounts import visitors_account
from csms.admin_modules import OPERATIONS
from csms.cli.manifest import manifest
from csms.cli.parameters import click_parameter, given_fields
from csms.common.messages import Message
from csms.db.pool import transaction
from csms.events import alerts
from csms.events.alert_types import AlertType
from csms.operations import scope
from csms.operations.principal import Role
from csms.operations.scope import SiteFiltered, SiteScoped
from tests.support.ports import closed_port
from tests.support.provider import PASSWORD, Refused
from tests.support.waiting import until

MAY_DO_THE_WORK_OF = {
    "viewer": {"viewer"},
    "operator": {"viewer", "operator", "grid"},
    "finance": {"viewer", "finance"},
    "admin": {"viewer", "operator", "finance", "admin", "grid"},
    "grid": {"grid"},
}
SCOPED = [operation for operation in OPERATIONS if operation.scope and operation.scope is not scope.SHARED]


async def knock(alpha, method, path, key=None):
    """With a field that no operation has, so that whoever is let in gets 400 and nothing is done."""
    given = {"json" if method in ("POST", "PATCH") else "params": {"no-such-field": "x"}}
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    async with alpha.http.request(method, re.sub(r"\{\w+\}", "1", path), headers=headers, **given) as response:
        assert response.content_type == "application/problem+json", path
        return response.status


async def test_every_route_but_the_document_needs_a_key(alpha):
    routes = [(operation.method, f"/api/v1{operation.path}") for operation in OPERATIONS]
    for route in [*routes, ("GET", "/api/v1/no-such-route"), ("POST", "/api/v1/openapi.json"), ("GET", "/metrics")]:
        assert [await knock(alpha, *route, key) for key in (None, "wrong")] == [401, 401], route


async def test_each_role_gets_into_its_own_routes_alone(alpha):
    await alpha.yard(0)
    for role, site in [*((role, None) for role in MAY_DO_THE_WORK_OF), ("admin", ["yard"])]:
        key = (await alpha.run("key add", name=f"{role} {site}", role=role, site=site))["key"]
        for o in OPERATIONS:
            is_let_in = (o.role in MAY_DO_THE_WORK_OF[role] or o.or_role == role) and (o.scope or not site)
            assert await knock(alpha, o.method, f"/api/v1{o.path}", key) == (400 if is_let_in else 403), o.command


def test_what_the_declarations_may_not_say():
    for o in OPERATIONS:
        assert o.role is not Role.DRIVER
        assert not (o.changes_state and (o.role is Role.VIEWER or (o.scope and not isinstance(o.scope, SiteScoped))))
        if o.command.split()[0] in ("user", "key", "webhook", "email", "audit"):
            assert (o.role, o.scope) == (Role.ADMIN, None), o.command
        if o.scope:
            fields = o.input.model_fields.keys()
            assert fields & {"site", "charger", "session"} <= o.scope.resources.keys() <= fields, o.command


async def furnish(alpha, wire, site, number):
    """One of everything that is at a site. Each has the site's name in it, and `number` as its id."""
    charger = f"{site}-charger"
    await alpha.run("tariff add", name=f"t{number}", currency="EUR", per_kwh=number)
    await alpha.run("site add", name=site, limit_amps=32, tariff=f"t{number}")
    await alpha.run("circuit add", name="garage", site=site, limit_amps=16)
    await alpha.run("meter set", site=site, worst_amps=1)
    await alpha.run("charger add", id=charger, site=site, password=PASSWORD, connectors=3)
    await alpha.run("token add", id=f"{site}-card", driver=f"{site}-driver")
    await alpha.run("priority grant", token=f"{site}-card", level=1)
    await alpha.run("priority cap", site=site, level="3")
    await alpha.run("site cap", name=site, kw=50)
    await alpha.run("site costs", name=site, currency="EUR", per_kwh=["0.30"])
    await alpha.run("group add", name=site)
    await alpha.run("bay add", charger=charger, connector=3, group=site)
    line = await wire(charger)
    await line.charge(f"{site}-card", 1000)
    await until(alpha.billing_caught_up)
    await line.start(f"{site}-card", wh=2000)
    await alpha.run("reservation add", charger=charger, token=f"{site}-card", connector=2)
    await alpha.run("charger reset", id=charger, daily="03:00")
    async with transaction(alpha.db) as db:
        await db.execute("insert into files values (default, $1, $2, now(), 1, '')", f"{site}.log", number)
        config = {"host": "127.0.0.1", "port": closed_port(), "coil": 0, "kw": 50}
        await db.execute("insert into grid_cap_inputs (site_id, name, config) values ($1, 'box', $2)", number, config)
        await db.execute("update sessions set signed_values = '{AP;0;3}' where id = $1", 2 * number)
        await db.execute("insert into file_parts values ($1, 0, 'x')", number)
        await db.execute("insert into charger_tests values ($1, 1, now(), now(), null, '[]')", number)
        spans = "insert into uptime_spans values (default, $1, $1, 1, true, 1, $2, $2::timestamptz + '1 minute')"
        await db.execute(spans, number, alpha.clock.now())
        await db.execute("update sites set visitor_reserve = 20, visitor_currency = 'EUR' where id = $1", number)
        paid = """insert into card_payments (reference, page, owner_id, driver_id, amount, currency, created_at, state,
                                             paid_at) values ($1, $2, 1, $3, 20, 'EUR', now(), 'closed', now())"""
        await db.execute(paid, site, site.encode(), await visitors_account(db, 1))
        await db.execute("insert into visits (id, site_id, charger, connector) values ($1, $1, $2, 1)", number, charger)
        await alerts.sync_alerts(
            db, number, {(AlertType.OFFLINE, site): Message.of("text")}, alpha.clock.now(), among=[]
        )
    alert = await alpha.db.fetchval("select id from alerts where subject = $1", site)
    ids = dict.fromkeys([scope.BILL, scope.JOB, scope.RESERVATION, scope.VISIT], number) | {scope.SESSION: 2 * number}
    return {scope.SITE: site, scope.CHARGER: charger, scope.ALERT: alert, **ids}


def example_of(operation, things):
    """The example in the command's help, about these things."""
    spec = manifest()["commands"][operation.command]
    command = click.Command("", params=[*map(click_parameter, spec["parameters"])])
    words = re.sub(r" --(follow|csv|out \S+)", "", spec["example"])
    values = command.make_context("", shlex.split(words)).params
    fields = given_fields([p for p in spec["parameters"] if p["kind"] != "file"], values)
    return fields | {name: things[kind] for name, kind in operation.scope.resources.items() if name in fields}


async def test_another_sites_key_can_neither_touch_nor_see_what_is_here(alpha, wire):
    theirs, ours = await furnish(alpha, wire, "theirs", 1), await furnish(alpha, wire, "ours", 2)
    key = (await alpha.run("key add", name="ours", role="admin", site=["ours"]))["key"]
    await alpha.clock.jump(1)
    await until(lambda: alpha.run("event list", site="ours"))
    meter = await alpha.run("meter set", site="ours", new_key=True)
    await alpha.http.post("/meter", json={"amps": [1, 1, 1]}, headers={"Authorization": f"Bearer {meter['key']}"})
    audited = await alpha.run("audit list")

    for operation in SCOPED:
        own, subjects = example_of(operation, ours), operation.scope.resources
        attempts = [own | {name: theirs[kind]} for name, kind in subjects.items()]
        if isinstance(operation.scope, SiteScoped) and not any(
            operation.input.model_fields[n].is_required() for n in subjects
        ):
            attempts.append({name: value for name, value in own.items() if name not in subjects})
        for fields in attempts:
            assert (await alpha.exchange(operation, key, fields))[0] == 403, (operation.command, fields)
    assert await alpha.run("audit list") == audited

    for operation in SCOPED:
        if operation.command in ("ledger balances", "month check"):  # they name no site; see below
            continue
        if isinstance(operation.scope, SiteFiltered) and operation.gives_list:
            everything, seen = [json.dumps(await alpha.run(operation.command, api_key=k)) for k in (alpha.key, key)]
            assert "theirs" in everything and "theirs" not in seen, operation.command
            assert "ours" in seen or operation.command == "priority log", operation.command
        elif isinstance(operation.scope, SiteScoped) and not operation.changes_state:
            fields = example_of(operation, ours)
            status, body = await alpha.exchange(
                operation, key, {k: v for k, v in fields.items() if k not in ("from", "to")}
            )
            names_card = operation.command == "session signed"  # which a site's key may not see
            assert status == (403 if names_card else 200) and b"theirs" not in body, operation.command
    assert await alpha.column("ledger balances", "debits", api_key=key) == ["2.00", "0.00"]
    await alpha.db.execute("update sessions set flags = '{meter-jump}' where ended_at is not null")
    assert await alpha.column("month check", "charger", api_key=key, month="2026-03") == ["ours-charger"]
    (getting,) = [operation for operation in SCOPED if operation.command == "file get"]
    assert [(await alpha.exchange(getting, key, {"name": name}))[0] for name in (1, "theirs.log", 2)] == [404, 404, 200]
    assert (await alpha.run("charger set", api_key=key, id="ours-charger", note="mine"))["note"] == "mine"
    with pytest.raises(Refused, match="path concerns every site"):
        await alpha.run("charger set", api_key=key, id="ours-charger", path="/ocpp/theirs-charger")
