import base64
import json
import uuid

import pytest
from aiohttp import web

from tests.support.money import picked
from tests.support.provider import Refused
from tests.support.waiting import until


async def problems(provider, peer):
    return " ".join((await provider.run("peer check", id=peer))["problems"])


async def test_pairing_by_invitation_and_new_keys(alpha, beta, wire, clock):
    await alpha.yard()
    await beta.yard()
    await beta.run("provider set", legal_name="Beta GmbH")
    stale, invitation = [(await alpha.run("peer invite", id="BETA", url=beta.ispcp_url))["invitation"] for _ in "12"]
    assert "has not joined" in await problems(alpha, "BETA")
    for joiner, text, cause in [
        (beta, stale, "withdrawn"),
        (beta, invitation[:-9], "not whole"),
        (alpha, invitation, "is for BETA"),
    ]:
        with pytest.raises(Refused, match=cause):
            await joiner.run("peer join", invitation=text)
    assert await beta.run("peer list") == []
    assert (await beta.run("peer join", invitation=f" {invitation[:50]}\n{invitation[50:]}"))["works"]
    with pytest.raises(Refused, match="has been used"):
        await beta.run("peer join", invitation=invitation)
    assert picked(await alpha.run("peer list"), "state", "legal_name") == [("active", "Beta GmbH")]
    for host, home in [(alpha, beta), (beta, alpha)]:
        assert await host.column("peer list", "driver_page") == [f"{home.api_url}/me/charge"]
    assert invitation[20:] not in str([await each.run("audit list") for each in (alpha, beta)])

    async def sent_with(key):
        body = {"reqid": str(uuid.uuid4()), "sp": {"srv": "", "name": ""}}
        async with alpha.http.post("/ispcp/bill-req", json=body, headers={"Authorization": f"Bearer {key}"}) as reply:
            return reply.status

    old = beta.services.vault.decrypt(await beta.db.fetchval("select send_key from peers"))
    assert (await alpha.run("peer rotate", id="BETA"))["works"]
    assert await sent_with(old) == 200
    await clock.jump(61)
    assert await sent_with(old) == 401
    assert await (await wire()).authorize("BETA*T0") == "Accepted"
    assert (await beta.run("peer check", id="ALPHA"))["works"]


async def test_an_invitation_opens_nothing_else_and_expires(alpha, beta, clock):
    invitation = (await alpha.run("peer invite", id="BETA", url=beta.ispcp_url))["invitation"]
    key = json.loads(base64.urlsafe_b64decode(invitation.partition(":")[2] + "=="))["key"]
    for message in ("authorize-req", "bill-req", "link-req"):
        body = {"reqid": str(uuid.uuid4()), "sp": {"srv": "", "name": ""}, "userid": "T0"}
        async with alpha.http.post(f"/ispcp/{message}", json=body, headers={"Authorization": f"Bearer {key}"}) as reply:
            assert reply.status == 401
    await clock.jump(7 * 86_400 + 1)
    with pytest.raises(Refused, match="expired"):
        await beta.run("peer join", invitation=invitation)


async def test_a_check_says_what_is_wrong(alpha, beta):
    await alpha.pair(beta)
    await beta.run("peer suspend", id="ALPHA")
    await beta.run("peer set", id="ALPHA", send_key="a-key-that-alpha-lacks")
    assert "We do not know its key" in await problems(alpha, "BETA")
    assert "BETA has suspended us" in await problems(alpha, "BETA")
    assert "ALPHA does not know our key" in await problems(beta, "ALPHA")
    await beta.run("peer set", id="ALPHA", url=alpha.api_url)
    assert "usually ends in /ispcp/" in await problems(beta, "ALPHA")
    assert "but our cards say" in await problems(alpha, "BETA")
    await beta.stop()
    assert "We cannot reach BETA" in await problems(alpha, "BETA")


async def test_a_key_that_is_changed_by_hand_overlaps_unless_told(alpha, gamma, clock):
    async def accepted(*keys):
        return ["bills" in await gamma.post("bill-req", key=key) for key in keys]

    second, third = "the-second-key-0123", "the-third-key-01234"
    await alpha.run("peer set", id="GAMMA", accept_key=second)
    await clock.jump(3600)
    assert await accepted(gamma.key, second) == [True, True]
    await clock.jump(61)
    assert await accepted(gamma.key, second) == [False, True]
    await alpha.run("peer set", id="GAMMA", accept_key=third, no_overlap=True)
    assert await accepted(second, third) == [False, True]


async def test_suspension_and_the_credit_limit(alpha, gamma, wire):
    await alpha.yard(per_kwh="0.25")
    charger = await wire(version="2.0.1")
    await alpha.run("peer set", id="GAMMA", credit_limit="1.20")
    gamma.scripted["payment-req"] = [web.Response(status=503)] * 99
    await charger.charge(gamma.card(), 4000)
    await until(lambda: alpha.column("outbox list", "why"), [f"{gamma.url}payment-req answered HTTP 503"])
    assert picked(await alpha.run("outbox list"), "to", "invoice", "amount") == [("GAMMA", "ALPHA-000001", "1.20")]
    mobile = {"userid": "U7", "authid": "a1", "cpid": "CP0", "action": "start"}
    assert await charger.authorize(gamma.card()) == "NoCredit"
    assert (await gamma.post("authorize-req", **mobile))["status"] == "unavailable"
    await alpha.run("peer set", id="GAMMA", trust_priority=True)
    assert await charger.authorize(gamma.card()) == "Accepted"  # an emergency vehicle

    await alpha.run("peer set", id="GAMMA", credit_limit="")
    await alpha.run("peer suspend", id="GAMMA")
    asked = len(gamma.asked("authorize-req"))
    assert (await charger.start(gamma.card()), len(gamma.asked("authorize-req"))) == ("NotAtThisLocation", asked)
    replies = [await gamma.post("authorize-req", **fields) for fields in ({"userid": "T0"}, mobile)]
    assert [reply["status"] for reply in replies] == ["blocked", "unavailable"]
    assert len((await gamma.post("bill-req"))["bills"]) == 1
    await alpha.run("peer resume", id="GAMMA")
    assert await charger.authorize(gamma.card()) == "Accepted"


async def test_our_old_address_stays_ours(alpha, wire):
    await alpha.yard()
    card = await alpha.card("T0")
    alpha._settings["public_url"] = "https://alpha.example/"
    await alpha.restart()
    assert (card != await alpha.card("T0"), await (await wire()).authorize(card)) == (True, "Accepted")
