"""The library alone, as another provider would use it."""

import io
import json
from datetime import UTC, datetime

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from hypothesis import given
from hypothesis import strategies as st

import ispcp

US = ispcp.Sender(srv="https://us.example/ispcp/", name="Us")
PAPERS_REQUEST = {
    "reqid": "8aa791d6-fcf7-4cbc-a96b-b8f4442d2343",
    "userid": "3abddb90-377c-4e28-b1d2-7acc9d48c586",
    "sp": {"srv": "https://api.3rd-party-example.com/", "name": "A company", "more": 1},
}


class Home:
    def __init__(self):
        self.replies, self.asked = {}, 0

    async def identify(self, key):
        return {"their-key": "THEM"}.get(key)

    async def recall(self, peer, reqid):
        return self.replies.get((peer, reqid))

    async def authorize(self, call):
        self.asked += 1
        reply = ispcp.AuthorizeReply(
            status="accepted", authid=f"a{self.asked}", expires=datetime(2030, 1, 1, tzinfo=UTC)
        )
        self.replies[call.peer, call.request.reqid] = call.answered(reply)
        return reply

    async def bills(self, call):
        raise ispcp.Problem(503, "later")

    payment_requested = payment_reported = bills


@pytest.fixture
async def url(stack):
    app = web.Application()
    app.add_routes(ispcp.routes(Home()))
    return str((await stack.enter_async_context(TestServer(app))).make_url("/ispcp/"))


@pytest.fixture
async def http(stack):
    return await stack.enter_async_context(aiohttp.ClientSession(headers={"Authorization": "Bearer their-key"}))


async def test_client_and_server(url, http):
    client, request = ispcp.Client(http, url=url, key="their-key", sender=US), ispcp.AuthorizeRequest(userid="U1")
    replies = [await client.authorize(each) for each in (request, request, ispcp.AuthorizeRequest(userid="U1"))]
    assert [reply.authid for reply in replies] == ["a1", "a1", "a2"]
    with pytest.raises(ispcp.PeerError, match="HTTP 409"):
        await client.authorize(request.model_copy(update={"userid": "U2"}))
    with pytest.raises(ispcp.PeerError, match="HTTP 503"):
        await client.bills(ispcp.BillRequest())
    with pytest.raises(ispcp.PeerError, match="HTTP 401"):
        await ispcp.Client(http, url=url, key="another", sender=US).authorize(request)


async def test_the_papers_request_is_valid(url, http):
    async with http.post(url + "authorize-req", json=PAPERS_REQUEST) as response:
        assert await response.json() == {
            "reqid": PAPERS_REQUEST["reqid"],
            "status": "accepted",
            "authid": "a1",
            "expires": "2030-01-01T00:00:00Z",
        }


@pytest.mark.parametrize(
    ("message", "body", "status"),
    [
        ("authorize-req", "[]", 400),
        ("authorize-req", "[" * 100_000, 400),
        ("authorize-req", '{"userid": "U1"}', 400),
        ("authorize-req", {"reqid": "1"}, 400),
        ("authorize-req", {"userid": "a\0"}, 400),
        ("authorize-req", {"cpid": "CP1"}, 400),
        ("authorize-req", {"padding": " " * 2**20}, 413),
        *(
            ("payment-req", {"invoiceid": "i", "billids": ["b"], "currency": "EUR", "amount": amount}, 400)
            for amount in (1.2, "NaN", "1e3")
        ),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_a_bad_request_gets_a_problem(url, http, message, body, status):
    text = body if isinstance(body, str) else json.dumps(PAPERS_REQUEST | body)
    async with http.post(url + message, data=io.BytesIO(text.encode())) as response:
        assert (response.status, response.content_type) == (status, "application/problem+json")


@pytest.mark.parametrize(
    ("address", "normalised"),
    [
        ("HTTPS://Beta.Example:443/ispcp", "https://beta.example/ispcp/"),
        ("http://[::1]:8080", "http://[::1]:8080/"),
        ("https://beta.example/ISPCP//", "https://beta.example/ISPCP/"),
        ("https://beta.example@evil.example/", None),
        ("https://beta.example:port/", None),
        ("file:///etc/passwd", None),
    ],
)
def test_the_address_on_a_card(address, normalised):
    token = ispcp.ServiceToken.parse(json.dumps({"svr": address, "id": "A1"}))
    assert (token and token.svr) == normalised


@given(st.text() | st.text().map(lambda text: "https://" + text))
def test_no_card_raises_and_normalising_twice_changes_nothing(address):
    token = ispcp.ServiceToken.parse(json.dumps({"svr": address, "id": "A1"}))
    assert token is None or ispcp.normalised_url(token.svr) == token.svr
