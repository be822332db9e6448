"""What is the same for every module: who may call, the forms that peers use, and requests that are broken."""

import json

import pytest
from aiohttp import web
from pydantic import ValidationError

from csms.roaming.ocpi.objects.cdrs import MAX_PERIODS, Cdr
from csms.roaming.ocpi.transport.envelope import tokens_in
from csms.roaming.ocpi.transport.router import MAX_BODY_BYTES
from tests.support.provider import Refused
from tests.support.sample_data.cdrs import cdr, tariff
from tests.support.sample_data.partner_objects import token
from tests.support.servers.ocpi_partner import Answer


def named(party, end="from"):
    return {f"OCPI-{end}-country-code": party[:2], f"OCPI-{end}-party-id": party[3:]}


@pytest.mark.parametrize(
    ("header", "tokens"),
    [
        ("Token YWJj", ["abc", "YWJj"]),
        ("token  YWJjCg== ", ["abc", "YWJjCg=="]),
        ("Token a-b", ["a-b"]),
        ("Token ffff", ["ffff"]),
        ("Bearer YWJj", []),
        ("Token ", []),
        ("Token \udcff", []),
    ],
)
def test_a_token_is_read_in_both_forms(header, tokens):
    assert tokens_in(header) == tokens


def test_the_longest_cdr_fits_a_request():
    assert len(json.dumps(cdr(periods=[("TIME", 1, 0.1234)] * MAX_PERIODS), indent=2)) < MAX_BODY_BYTES


@pytest.mark.parametrize(
    "fault",
    [
        {"last_updated": "9000-12-31T23:00:00-02:00"},  # it would be stored in a year that cannot be read again
        {"last_updated": "1900-01-01T00:00:00+02:00"},
        {"tariffs": [tariff(elements=[1, 1]), 1]},
    ],
)
def test_an_object_is_refused_at_its_first_fault(fault):
    with pytest.raises(ValidationError, match=r"^1 validation error"):
        Cdr.model_validate(cdr(**fault))


async def test_who_may_call_and_what_a_broken_request_gets(alpha, new_partner, gamma):
    partner = await new_partner(parties=["FR*PAR CPO", "FR*TWO CPO", "FR*MSP EMSP"], interfaces=[])
    home = await new_partner("HOME", parties=["FR*PAR EMSP"], interfaces=[])
    token_a = (await alpha.run("peer invite", id="HOME", url=home.url))["token"]
    paths = {"hubclientinfo": "FR/PAR", "commands": "STOP_SESSION", "cdrs": "1"}
    for (module, role), url in partner.endpoints.items():
        path = paths.get(module, "FR/PAR/1") if role == "RECEIVER" else "STOP_SESSION/1" * (module == "commands")
        statuses = [(await partner.send("GET", url + path, token=each)).status for each in ("x", gamma.key, token_a)]
        assert statuses == [401, 401, 200 if module == "credentials" else 401]

    async def put(path="FR/PAR/T1", by=partner, headers=None, **fields):
        answer = await by.call("PUT", "tariffs", "RECEIVER", path, tariff(**fields), headers=headers)
        return answer.status, answer.code

    assert await put(novelty="x" * 2**21) == (201, 1000)
    assert await put("/fr/par/t1/", headers=named("fr*par") | named("de*alp", "to")) == (200, 1000)
    assert await put(headers=named("FR*TWO")) == (404, 2000)
    assert await put(headers=named("DE*XXX", "to")) == (200, 2001)
    for half in ("FR*", "FR*T-O", "  *TWO"):
        assert await put(headers=named(half)) == (200, 2001)
    # A party sends only what its role on this link sends.
    assert await put("FR/MSP/T1", party_id="MSP") == (404, 2000)
    assert await put(by=home) == (404, 2000)
    assert (await home.call("POST", "cdrs", "RECEIVER", body=cdr())).message.endswith("with the role CPO")
    card = token(alpha.clock, "G1")
    assert [(await by.call("PUT", "tokens", "RECEIVER", "FR/PAR/G1", card)).status for by in (partner, home)] == [
        404,
        201,
    ]

    assert (await partner.call("POST", "cdrs", "RECEIVER", body=cdr(novelty=10**30))).status == 201

    async def raw(content, **headers):
        headers |= {"Authorization": f"Token {partner.its_token}", "X-Request-ID": "r1", "X-Correlation-ID": "c1"}
        async with alpha.http.post(partner.endpoints["cdrs", "RECEIVER"], data=content, headers=headers) as response:
            assert (response.headers["X-Request-ID"], response.headers["X-Correlation-ID"]) == ("r1", "c1")
            return response.status, (await response.json())["status_code"]

    for content in (b"", b"[]", b"\xff", b'{"a": "\\u0000"}', b'{"a": "\\ud800"}', b'{"a": 1e999}', b'{"a":' * 9999):
        assert await raw(content) == (400, 2000)
    assert await raw(b"{}", **{"Content-Encoding": "gzip", "Connection": "close"}) == (400, 2000)

    async def too_much():
        yield b" " * (MAX_BODY_BYTES + 1)

    assert await raw(too_much()) == (413, 2000)
    everything = {"date_from": "0001-01-01T00:00:00Z", "date_to": "9999-12-31T23:59:59Z"}
    for params, code in ((everything, 1000), ({"date_from": "May"}, 2001), ({"offset": "-1"}, 2001)):
        assert (await home.call("GET", "cdrs", "SENDER", params=params)).code == code

    await home.call("PUT", "credentials", "SENDER", body=home.credentials(), headers={"X-Correlation-ID": "c2"})
    assert [each.headers["X-Correlation-ID"] for each in home.requests] == ["c2", "c2"]


async def test_lists_and_answers_as_peers_send_them(alpha, new_partner):
    partner = await new_partner(parties=["FR*PAR CPO", "FR*MSP EMSP"], interfaces=[("tariffs", "SENDER")])
    elsewhere, own = await new_partner("X", registered=False), partner.url_of("tariffs", "SENDER")

    async def pull(*pages, link=None, total=3):
        def page(asked):
            offset = int(asked.query.get("offset", 0))
            headers = {"X-Total-Count": str(total)} if total else {}
            headers |= {"Link": f'<{link}?offset={offset + 1}>; rel="next"'} if link else {}
            return Answer(pages[offset] if offset < len(pages) else None, headers=headers)

        partner.answers["GET", "tariffs"] = page
        (module,) = (await alpha.run("peer pull", id="PARTNER"))["modules"]
        return module["read"], module["removed"], module["skipped"]

    a, b, c = ([tariff(id=name)] for name in "ABC")
    assert await pull(a, b, c, link=own, total=None) == (3, 0, 0)
    for broken in (None, elsewhere.url_of("tariffs", "SENDER"), f"{partner.url}versions", "https://["):
        assert await pull(a, b, c, link=broken) == (3, 0, 0)
    assert await pull(a, [], b, c, link=own, total=4) == (3, 0, 0)
    assert await pull(a, b, c, [tariff(party_id="MSP")], total=4) == (4, 0, 1)
    for pages, fault in (((a, a), "in a circle"), (({},), "list")):
        with pytest.raises(Refused, match=fault):
            await pull(*pages)
    partner.answers["GET", "tariffs"] = lambda _: web.Response(status=307, headers={"Location": elsewhere.url})
    with pytest.raises(Refused, match="no redirect"):
        await alpha.run("peer pull", id="PARTNER")
    assert elsewhere.requests == []

    async def in_a_list(asked):
        return [await partner.usual_answer(asked)]

    partner.answers = {("GET", "details"): in_a_list, ("PUT", "credentials"): in_a_list}
    partner.plain = True
    await alpha.run("peer rotate", id="PARTNER")

    def quoting(asked):
        return Answer(code=2001, message=f"{asked.body['token']} {asked.headers['Authorization']}\n.")

    partner.plain, partner.answers["PUT", "credentials"] = False, quoting
    with pytest.raises(Refused, match=r"2001: \*\*\* Token \*\*\*\S* ?\."):
        await alpha.run("peer rotate", id="PARTNER")
