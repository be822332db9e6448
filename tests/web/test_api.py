import json
import re

import pytest
from openapi_spec_validator import validate

from csms.app import OPERATIONS
from csms.operations.keys import Role, add_key
from tests.support.provider import PASSWORD, Refused, upload

PEER = {
    "id": "BETA",
    "url": "https://beta.example/ispcp",
    "send_key": "send-key-0123456789",
    "accept_key": "accept-key-0123456789",
}


async def test_every_route_but_the_document_needs_a_key(alpha):
    routes = [(operation.method, re.sub(r"\{\w+\}", "1", operation.path)) for operation in OPERATIONS]
    for method, path in [*routes, ("GET", "/no-such-route"), ("POST", "/openapi.json")]:
        for headers in ({}, {"Authorization": "Bearer wrong"}):
            async with alpha.http.request(method, f"/api/v1{path}", headers=headers) as response:
                assert (response.status, response.content_type) == (401, "application/problem+json"), path


async def test_the_openapi_document_is_valid_and_has_every_operation(alpha):
    async with alpha.http.get("/api/v1/openapi.json") as response:
        document = await response.json()
    validate(document)
    assert sum(map(len, document["paths"].values())) == len(OPERATIONS)


async def test_roles(alpha, clock):
    viewer, finance = [
        await add_key(alpha.db, alpha.services.hasher, role, role, clock.now()) for role in (Role.VIEWER, Role.FINANCE)
    ]
    assert await alpha.run("site list", api_key=viewer) == []
    await alpha.run("tariff add", api_key=finance, name="day", currency="eur", per_kwh="0.3")
    for key in (viewer, finance):
        with pytest.raises(Refused, match="needs the role operator"):
            await alpha.run("site add", api_key=key, name="yard")
    assert [o.command for o in OPERATIONS if o.changes_state and o.role is Role.VIEWER] == []


async def test_a_lost_admin_key_is_replaced_at_the_next_start(alpha):
    old = alpha.key
    await alpha.restart()
    assert alpha.key == old
    (alpha.data_dir / "admin.key").unlink()
    await alpha.restart()
    assert await alpha.run("site list") == []
    with pytest.raises(Refused, match="missing or unknown"):
        await alpha.run("site list", api_key=old)


async def test_each_change_is_audited_without_secrets_or_personal_details(alpha, caplog):
    caplog.set_level("INFO", "csms")
    await alpha.yard()
    await alpha.run("peer add", **PEER)
    await alpha.run("driver set", name="Driver 0", email="flat@example.org")
    await alpha.run("charger import", file=upload(f"id,password\nCP7,{PASSWORD}\n"))
    await alpha.run("priority grant", token="T0", level=1)
    await alpha.run("site list")
    entries = (await alpha.run("audit list"))[::-1]
    assert [entry["operation"] for entry in entries] == [
        "site add",
        "charger add",
        "token add",
        "peer add",
        "driver set",
        "charger import",
        "priority grant",
    ]
    assert (entries[-1]["by"], entries[-1]["details"]) == ("admin.key", {"token": "T0", "level": "1"})
    written = json.dumps(entries) + str([record.__dict__ for record in caplog.records])
    assert [text for text in (PASSWORD, "-key-0123", "Driver 0", "example.org", alpha.key) if text in written] == []


@pytest.mark.parametrize(
    ("command", "fields", "status", "field"),
    [
        ("site add", {"name": "YARD"}, 409, None),
        ("site add", {"name": "a\nb"}, 400, "name"),
        ("site add", {"name": "x", "limit_amps": "nan"}, 400, "limit_amps"),
        ("site add", {"name": "x", "timezone": "../../etc/passwd"}, 400, "timezone"),
        ("site add", {"name": "x", "tariff": "none such"}, 404, None),
        ("site add", {"name": "x", "colour": "red"}, 400, "colour"),
        ("site remove", {"name": "yard"}, 409, None),
        ("circuit add", {"name": "garage", "site": "yard", "limit_amps": 16}, 409, None),
        ("charger add", {"id": "a:b"}, 400, "id"),
        ("charger add", {"id": "x", "circuit": "garage"}, 400, "site"),
        ("charger add", {"id": "x", "password": "p", "no_password": True}, 400, "no_password"),
        ("driver remove", {"name": "Driver 0"}, 409, None),
        ("priority grant", {"token": "T0", "level": 6}, 400, "level"),
        ("priority revoke", {"token": "T0"}, 404, None),
        ("tariff add", {"name": "x", "currency": "EUR"}, 400, "per_kwh"),
        ("peer add", PEER | {"url": "http://beta.example/"}, 400, "url"),
        ("peer add", PEER | {"send_key": "short"}, 400, "send_key"),
        ("peer add", PEER | {"id": "alpha"}, 409, None),
        ("session show", {"id": 2**63}, 400, "id"),
        ("invoice pay", {"id": 1, "reference": "r"}, 404, None),
    ],
)
async def test_a_refusal_names_its_field_and_changes_nothing(alpha, command, fields, status, field):
    await alpha.yard()
    with pytest.raises(Refused) as refusal:
        await alpha.run(command, **fields)
    assert (refusal.value.status, refusal.value.field) == (status, field)
    assert (await alpha.column("site list", "name"), len(await alpha.run("audit list"))) == (["yard"], 3)


async def test_each_noun_is_added_shown_changed_and_removed_under_an_awkward_name(alpha):
    name = "a/b {c} 100%?'; --"
    for noun, key, fields, change in [
        ("site", {"name": name}, {}, {"timezone": "Europe/Oslo"}),
        ("charger", {"id": name}, {}, {}),
        ("driver", {"name": name}, {}, {"reference": "2-12"}),
        ("token", {"id": name}, {}, {"driver": "Flat 1"}),
        ("tariff", {"name": name}, {"currency": "EUR", "per_kwh": "0.3"}, {"currency": "NOK"}),
        ("peer", {"id": "BETA"}, PEER, {"trust_priority": True}),
    ]:
        await alpha.run(f"{noun} add", **fields | key)
        await alpha.run(f"{noun} set", **key | change)
        assert (key | change).items() <= (await alpha.run(f"{noun} show", **key)).items()
        await alpha.run(f"{noun} remove", **key)
        assert await alpha.run(f"{noun} list") == []
