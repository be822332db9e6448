import json

import pytest

from csms.common.messages import Message
from csms.roaming.ocpi.transport import message_log
from csms.roaming.ocpi.transport.message_log import MAX_TEXT_LENGTH, Exchange, masked
from tests.support.clients.visitor import Visitor
from tests.support.servers.ocpi_partner import Answer

ENDPOINTS = {"tokens RECEIVER": "https://p.example/rfid/", "locations RECEIVER": "https://p.example/sites"}


def shown(url="/ocpi/versions", request=b"", answer=b"", problem=None):
    return masked(Exchange("sent", "PUT", url, "the-secret", "c1", request, 200, answer, problem), ENDPOINTS)


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("https://p.example/rfid/DE/ALP/04A1B2C3?type=RFID&key=x", "https://p.example/rfid/DE/ALP/***C3?type=RFID"),
        ("/ocpi/2.2.1/sender/tokens/123/authorize", "/ocpi/2.2.1/sender/tokens/***/authorize"),
        ("/ocpi/2.2.1/receiver/tokens/04%3AA1%3AB2%3AC3/", "/ocpi/2.2.1/receiver/tokens/***C3/"),
        ("/ocpi/2.2.1/sender/tokens?offset=5", "/ocpi/2.2.1/sender/tokens?offset=5"),
        ("https://p.example/sites/DE/ALP/L1", "https://p.example/sites/DE/ALP/L1"),
    ],
)
def test_a_card_in_a_url_is_masked(url, expected):
    assert shown(url).url == expected


def test_ids_and_secrets_are_masked_in_their_fields_and_where_they_are_quoted():
    request = {"token": {"uid": "04A1B2C3", "contract_id": "DE-ALP-C12345678-X"}, "signed_data": "OCMF|{}"}
    quote = "no 04a1b2c3 for the-secret, dGhlLXNlY3JldA==\x1b"
    result = shown(request=json.dumps(request).encode(), answer=quote.encode(), problem=Message.of(quote))
    assert json.loads(result.request) == {"token": {"uid": "***C3", "contract_id": "***8X"}, "signed_data": "***"}
    assert result.answer == str(result.problem) == r"no ***C3 for ***, ***\x1b"


def test_a_broken_or_long_body_is_masked_and_an_evse_keeps_its_uid():
    assert shown(request=b'\xff{"UID": 1234, "token" :\n"cut off').request == '\ufffd{"UID": "***", "token" : "***"'
    assert len(shown(answer=b"x" * 10**6).answer) == MAX_TEXT_LENGTH
    assert shown("https://p.example/sites/DE/ALP/L1", b'{"uid": "EVSE-0001"}').request == '{"uid": "EVSE-0001"}'


def test_the_cards_that_may_see_a_private_location_are_masked():
    body = b'{"publish_allowed_to": [{"issuer": "[a]"}, {"uid": "04A1B2C3"}], "evses": [{"uid": "EVSE-0001"}]}'
    assert shown("https://p.example/sites/DE/ALP/L1", body).request == body.decode().replace("04A1B2", "***")


async def test_the_operator_sees_a_links_messages(alpha, new_partner, stack, monkeypatch):
    monkeypatch.setattr(message_log, "MAX_MESSAGES", 20)
    partner, admin = await new_partner(registered=False, interfaces=[]), Visitor(alpha)
    stack.push_async_callback(admin.http.close)
    await alpha.run("user add", name="admin", role="admin")
    await admin.get((await alpha.run("user link", name="admin"))["link"])
    await admin.get("/do/peer.invite")
    page = await admin.post("/do/peer.invite", id="PARTNER", url=partner.url, protocol="ocpi")
    assert f"{alpha.api_url}/ocpi/versions" in page.text
    await admin.get("/do/peer.register")
    fields = {"id": "PARTNER", "versions_url": partner.versions_url, "token": "PARTNER-token-A"}
    assert "lacks these modules" in (await admin.post("/do/peer.register", **fields)).text
    messages = await alpha.run("peer messages", id="PARTNER")
    assert {(each["direction"], each["method"]) for each in messages} == {
        ("sent", "GET"),
        ("sent", "POST"),
        ("received", "GET"),
    }
    assert [token for token in (partner.its_token, *partner.accepted) if token in str(messages)] == []

    partner.answers["GET", "versions"] = lambda asked: Answer(code=3000, message="<b>card CAFE1234</b>")
    await alpha.run("peer check", id="PARTNER")
    for _ in range(60):
        await partner.call("GET", "credentials", "SENDER")
    assert await alpha.db.fetchval("select count(*) from ocpi_messages where problem is null") == 20
    assert await alpha.db.fetchval("select max(id) from ocpi_messages") < 60  # a flood is not stored whole
    page = await admin.get("/peers/PARTNER/messages?failed=yes")
    assert "3000: <b>card CAFE1234</b>" in page.text
    assert "/ocpi/2.2.1/credentials" in (await admin.get("/peers/PARTNER")).text
    await alpha.run("token add", id="CAFE1234", driver="Flat 1")
    await alpha.run("driver erase", name="Flat 1")
    assert await alpha.run("peer messages", id="PARTNER", failed=True) == []
