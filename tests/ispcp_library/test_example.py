"""The example provider against csms, with all that passes between them checked by the published schemas."""

import json
from pathlib import Path

import aiohttp
import jsonschema_rs
from aiohttp import web
from aiohttp.test_utils import TestServer

import ispcp
from ispcp.example import Home
from tests.support.waiting import until

PUBLISHED = {file.stem: json.loads(file.read_text()) for file in Path(ispcp.__file__).parent.glob("json-schemas/*")}


def test_the_published_schemas_are_those_of_the_models():
    assert ispcp.json_schemas() == PUBLISHED, "run: make manifest"
    payment = {"reqid": "r", "sp": {"srv": "", "name": ""}, "invoiceid": "i", "billids": ["b"], "currency": "EUR"}
    fits = [jsonschema_rs.is_valid(PUBLISHED["payment-req"], payment | {"amount": each}) for each in ("1.80", 1.8)]
    assert fits == [True, False]


async def test_the_example_roams_with_csms(alpha, wire, stack):
    seen = []

    @web.middleware
    async def listen(request, handler):
        response = await handler(request)
        seen.append((f"{request.path.removeprefix('/ispcp/')}.reply", json.loads(response.body)))
        return response

    there, back, drivers = "from-alpha-to-the-example", "from-the-example-to-alpha", {"U1"}
    http, app = await stack.enter_async_context(aiohttp.ClientSession()), web.Application(middlewares=[listen])
    host = ispcp.Client(http, url=alpha.ispcp_url, key=back, sender=ispcp.Sender(srv="", name="EXAMPLE"))
    app.add_routes(ispcp.routes(home := Home(host, there, drivers)))
    url = str((await stack.enter_async_context(TestServer(app))).make_url("/ispcp/"))
    await alpha.yard(per_kwh="0.25")
    await alpha.run("peer add", id="EXAMPLE", url=url, send_key=there, accept_key=back)
    assert (await alpha.run("peer check", id="EXAMPLE"))["works"]

    charger = await wire()
    assert await charger.authorize("EXAMPLE*U2") == "Invalid"
    await charger.charge(ispcp.ServiceToken(svr=url, id="U1").model_dump_json(), 4000)
    await until(lambda: alpha.column("invoice list", "state"), ["accepted"])
    assert [(await home.pay("ALPHA-000001", "r")).status for _ in range(2)] == ["accepted"] * 2
    assert await alpha.column("peer balance", "receivable", id="EXAMPLE") == ["0.00"]

    invoice, bills = home.invoices["ALPHA-000001"], await host.bills(ispcp.BillRequest())
    seen += [("payment-req", invoice.wire() | {"sp": {"srv": "", "name": ""}})]
    seen += [("bill-req.reply", bills.wire() | {"reqid": str(invoice.reqid)})]
    assert len(seen) == 6
    for name, message in seen:
        jsonschema_rs.validate(PUBLISHED[name], message)


def test_a_chargers_code_is_read_from_its_url_or_the_bare_token():
    code = ispcp.ChargerCode(ispcp.ServiceToken(svr="https://a.example/ispcp/", id="CP 1&#+%ø"), 2)
    assert ispcp.ChargerCode.parse(code.url()) == code
    assert ispcp.ChargerCode.parse(code.token.model_dump_json()) == code._replace(connector=1)
    assert [ispcp.ChargerCode.parse(text) for text in ("", "?token=1", code.url() + "000")] == [None] * 3
