"""Roaming with `extrawest-ocpi`, which we did not write.

It turns ids into lower case, sends each object in a list, breaks the link to a next page, and answers a bad token
with a bare 403.
"""

import asyncio
import base64
import socket
import sys
from pathlib import Path

import aiohttp
import pytest

from tests.support.provider import PUBLIC
from tests.support.sample_data.cdrs import CARD, PARTY, PLACE, cdr, credit_of, tariff
from tests.support.sample_data.partner_objects import STAMP, TAKES_COMMANDS, cdr_token, connector, evse, location
from tests.support.waiting import until

pytestmark = pytest.mark.slow

PYTHON = Path(sys.prefix) / "extrawest/bin/python"
SCRIPT = Path(__file__).parents[2] / "support/servers/extrawest.py"


class Extrawest:
    def __init__(self, url, http, provider):
        self.url, self.http, self.provider = url, http, provider

    async def ask(self, method, path, body=None, **headers):
        async with self.http.request(method, self.url + path, json=body, headers=headers) as response:
            assert response.status == 200, await response.text()
            return await response.json()

    async def has(self, module):
        return (await self.ask("GET", "/store"))[module]

    async def add(self, module, *objects):
        await self.ask("PUT", f"/store/{module}", objects)

    async def push(self, module, one):
        """Has the library's own client send an object."""
        await self.add(module, one)
        (its_key,), ours = await self.has("accepts"), (await self.has("credentials"))["credentials"]["token"]
        to = {"endpoints_url": f"{self.provider.api_url}/ocpi/2.2.1", "auth_token": ours}
        order = {"module_id": module, "object_id": one.get("id") or one["uid"], "receivers": [to]}
        header = f"Token {base64.b64encode(its_key.encode()).decode()}"
        (sent,) = (await self.ask("POST", "/push/2.2.1", order, Authorization=header))["receiver_responses"]
        assert sent["status_code"] in (200, 201) and sent["response"].get("status_code", 1000) == 1000, sent


@pytest.fixture
async def other(alpha, stack, tmp_path):
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    host, handle = f"127.0.0.1:{listener.getsockname()[1]}", listener.fileno()
    settings = {"PROTOCOL": "http", "OCPI_HOST": host, "COUNTRY_CODE": "FR", "PARTY_ID": "PAR"}
    process = await asyncio.create_subprocess_exec(
        PYTHON, "-I", SCRIPT, str(handle), env=settings, cwd=tmp_path, pass_fds=[handle]
    )
    stack.push_async_callback(process.wait)
    stack.callback(process.kill)
    other = Extrawest(f"http://{host}", await stack.enter_async_context(aiohttp.ClientSession()), alpha)
    await other.has("tokens")  # it has started
    await alpha.run("provider set", country="DE", party_id="ALP")
    return other


async def register(alpha, other):
    await alpha.run("peer register", id="OTHER", versions_url=f"{other.url}/ocpi/versions", token="token-A")
    assert (await alpha.run("peer check", id="OTHER"))["problems"] == []


async def failures(alpha):
    return await alpha.run("peer messages", id="OTHER", failed=True)


def token(uid, **fields):
    return cdr_token(uid) | {"issuer": "Partner", "valid": True, "whitelist": "NEVER"} | STAMP | fields


def numbered_location(number):
    plugs = [connector(tariff_ids=["T1"])]
    charger = evse("7", f"FR*PAR*E{number}", capabilities=TAKES_COMMANDS, connectors=plugs)
    return location(f"L{number}", charger, name=PLACE["name"])


async def test_its_drivers_charge_here_and_the_link_is_renewed_and_ended(alpha, other, wire):
    await alpha.yard(per_kwh="0.25", **PUBLIC)
    charger = await wire()
    await other.add("tokens", *(token(f"AA{n}") for n in range(4)), token("BAD", valid=False))
    await register(alpha, other)

    await until(lambda: alpha.column("peer tokens", "token", id="OTHER"), ["aa0", "aa1", "aa2", "aa3", "bad"])
    await other.push("tokens", token("AA4", whitelist="ALWAYS"))
    answers = [await charger.authorize(card) for card in ("AA4", "BAD", "AA3")]
    assert answers == ["Accepted", "Blocked", "Accepted"]

    async def statuses():
        return [evse["status"] for each in (await other.has("locations")).values() for evse in each["evses"]]

    for status in ("Available", "Charging"):
        await charger.call("StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": status})
        await until(statuses, [status.upper()])
    (offered,) = (await until(lambda: other.has("tariffs"))).values()
    assert offered["elements"][0]["price_components"] == [{"type": "ENERGY", "price": 0.25, "vat": 20, "step_size": 1}]

    async def costs(module):
        return [(each["total_cost"] or {}).get("incl_vat") for each in (await other.has(module)).values()]

    assert await charger.start("AA3") == "Accepted"
    await charger.stop(5000)
    await until(lambda: costs("sessions"), [1.2])
    await until(lambda: costs("cdrs"), [1.2])
    await alpha.run("session correct", id=1, kwh=3)
    await until(lambda: costs("cdrs"), [1.2, -1.2, 0.9])
    assert {each["authorization_reference"] for each in (await other.has("cdrs")).values()} == {"r1"}
    await until(lambda: alpha.run("outbox list"), [])
    assert await failures(alpha) == []

    before = await other.has("accepts")
    assert (await alpha.run("peer rotate", id="OTHER"))["works"]
    after = await other.has("accepts")
    assert after != before
    await other.ask("PUT", "/accepts", ["another"])
    (problem,) = (await alpha.run("peer check", id="OTHER"))["problems"]
    assert "token" in str(problem)
    await other.ask("PUT", "/accepts", after)
    await alpha.run("peer unregister", id="OTHER")
    assert await other.has("accepts") == []


async def test_our_driver_charges_there(alpha, other, clock):
    await alpha.run("token add", id=CARD, driver="Ann")
    await other.add("locations", *map(numbered_location, range(1, 6)))
    await other.add("tariffs", tariff())
    await register(alpha, other)

    assert (await until(lambda: other.has("tokens")))[CARD.lower()]["valid"]
    await alpha.run("peer pull", id="OTHER")
    await other.push("locations", numbered_location(6))
    await other.push("tariffs", tariff(id="T2"))
    assert len(await alpha.run("peer locations", id="OTHER")) == 6

    began = clock.stamp(minutes_ago=30)
    await alpha.run("roam start", code="FR*PAR*E1", token=CARD)
    start = (await other.has("commands"))["START_SESSION"]
    assert (start["location_id"], start["evse_uid"]) == ("l1", "7")
    who = {"cdr_token": start["token"], "auth_method": "COMMAND"}
    who["authorization_reference"] = start["authorization_reference"]
    session = {"id": "S1", "start_date_time": began, "kwh": 2, "currency": "EUR", "status": "ACTIVE"}
    where = {"location_id": "L1", "evse_uid": "7", "connector_id": "1", "last_updated": clock.stamp()}
    await other.push("sessions", PARTY | session | where | who)
    await alpha.run("roam stop", code="FR*PAR*E1", token=CARD)
    assert (await other.has("commands"))["STOP_SESSION"]["session_id"] == "s1"

    async def owed():
        return [each["owes"] for each in (await alpha.run("driver show", name="Ann"))["balances"]]

    await other.push("cdrs", first := cdr("C1", 4, 4.8, [("TIME", 30, 10)], began, **who))
    assert await owed() == ["4.80"]
    await other.add("cdrs", credit_of(first), cdr("C2", 2, 2.4, [("TIME", 30, 5)], began, **who))
    await alpha.run("peer pull", id="OTHER", module="cdrs")
    assert await owed() == ["2.40"]
    assert await alpha.run("peer reconcile", id="OTHER") == []

    await alpha.run("token block", id=CARD)

    async def is_valid():
        return (await other.has("tokens"))[CARD.lower()]["valid"]

    await until(is_valid, False)
    assert await failures(alpha) == []
