import ssl

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from tests.support.provider import PUBLIC, Refused
from tests.support.sample_data.partner_objects import push_token
from tests.support.servers.certificates import self_signed
from tests.support.servers.ocpi_partner import Answer
from tests.support.waiting import until


async def problems(provider, name="PARTNER"):
    return " ".join((await provider.run("peer check", id=name))["problems"])


async def state(provider, name="PARTNER"):
    return (await provider.run("peer show", id=name))["state"]


async def opens(partner, token):
    """Whether a token opens a module other than those of registration."""
    return (await partner.call("GET", "hubclientinfo", "RECEIVER", "FR/PAR", token=token)).status != 401


async def register_with(alpha, partner, **options):
    fields = {"versions_url": partner.versions_url, "token": f"{partner.name}-token-A"} | options
    return await alpha.run("peer register", id=partner.name, **fields)


async def test_two_servers_register_renew_unregister_and_register_again(linked, clock):
    alpha, beta = linked
    shown = await alpha.run("peer show", id="BETA")
    assert (shown["protocol"], shown["url"]) == ("ocpi", f"{beta.api_url}/ocpi/versions")
    assert shown["parties"] == ["NL*BET CPO", "NL*BET EMSP"]
    for one, other in ((alpha, "BETA"), (beta, "ALPHA")):
        assert (await one.run("peer rotate", id=other))["problems"] == []
    await clock.jump(61)
    assert (await problems(alpha, "BETA"), await problems(beta, "ALPHA")) == ("", "")

    for change in ({"party_id": "NEW"}, {"party_id": ""}, {"country": "AT"}):
        with pytest.raises(Refused, match="first unregister: BETA"):
            await alpha.run("provider set", **change)
    await alpha.run("provider set", country="de", party_id="alp")
    await alpha.run("peer set", id="BETA", payment_days=10)
    await alpha.run("peer unregister", id="BETA")
    assert (await state(alpha, "BETA"), await state(beta, "ALPHA")) == ("unregistered", "unregistered")
    for verb in ("resume", "rotate", "unregister"):
        with pytest.raises(Refused, match="BETA is not registered"):
            await alpha.run(f"peer {verb}", id="BETA")

    await alpha.run("provider set", party_id="NEW")
    invitation = await beta.run("peer invite", id="ALPHA", url=alpha.api_url)
    await alpha.run("peer register", id="BETA", versions_url=invitation["versions_url"], token=invitation["token"])
    assert (await beta.run("peer show", id="ALPHA"))["parties"] == ["DE*NEW CPO", "DE*NEW EMSP"]
    assert (await alpha.run("peer show", id="BETA"))["payment_days"] == 10
    assert await problems(beta, "ALPHA") == ""


async def test_a_peer_registers_with_us(alpha, new_partner, clock):
    partner, elsewhere = await new_partner(registered=False, plain=True), await new_partner("X", registered=False)
    invitation = await alpha.run("peer invite", id="PARTNER", protocol="ocpi", url=partner.url)
    await partner.discover(invitation["versions_url"], token_a := invitation["token"])
    assert not await opens(partner, token_a)
    assert [(await partner.exchange(method)).status for method in ("PUT", "DELETE")] == [405, 405]

    async def refusal(**changes):
        answer = await partner.call("POST", "credentials", "SENDER", body=partner.credentials() | changes)
        assert (answer.status, await state(alpha)) == (200, "invited")
        return answer.code

    assert await refusal(token="not-one-that-it-takes") == 3001
    assert await refusal(roles=[]) == 2001
    assert await refusal(roles=[{"role": "CPO", "country_code": "de", "party_id": "alp"}]) == 2001
    assert await refusal(url=elsewhere.versions_url) == 3001
    assert f"--allowed-host {elsewhere.url.split('/')[2]}" in await problems(alpha)
    partner.answers["GET", "versions"] = Answer(status=302, headers={"Location": elsewhere.versions_url})
    assert await refusal() == 3001
    assert elsewhere.requests == []
    partner.answers["GET", "versions"] = [{"version": "2.1.1", "url": partner.url}]
    assert await refusal() == 3002
    partner.answers = {("GET", "details"): {"version": "2.2.1", "endpoints": []}}
    assert await refusal() == 3003

    partner.answers.clear()
    assert (await partner.exchange("POST")).code == 1000
    assert (await partner.send("GET", invitation["versions_url"], token=token_a)).status == 401
    assert (await partner.exchange("POST")).status == 405
    assert (await partner.call("GET", "credentials", "SENDER")).data["token"] == partner.its_token
    partner.requests.clear()
    assert await problems(alpha) == ""
    assert len(partner.asked("GET", "versions")) == 1  # we remember that it takes no Base64

    # Our answer to its renewal is lost, so it goes on with the old token, and renews again.
    old = partner.its_token
    lost = (await partner.call("PUT", "credentials", "SENDER", body=partner.credentials())).data["token"]
    await clock.jump(61)
    assert (await partner.exchange("PUT")).code == 1000
    assert await opens(partner, partner.its_token)
    await clock.jump(61)
    assert (await opens(partner, old), await opens(partner, lost)) == (False, False)

    # A new invitation leaves the link as it is until it is used.
    old, token_a = partner.its_token, (await alpha.run("peer invite", id="PARTNER", url=partner.url))["token"]
    assert (await opens(partner, old), await opens(partner, token_a)) == (True, False)
    partner.its_token = token_a
    assert (await partner.exchange("POST")).code == 1000
    assert (await opens(partner, old), await opens(partner, partner.its_token)) == (False, True)

    assert (await partner.call("DELETE", "credentials", "SENDER")).code == 1000
    assert not await opens(partner, partner.its_token)
    assert await alpha.run("peer remove", id="PARTNER") == {"removed": "PARTNER"}


async def test_a_link_does_not_end_unasked_while_a_bill_is_to_come(alpha, partner, wire):
    await alpha.yard(per_kwh="0.25", **PUBLIC)
    await push_token(partner, "G1")
    partner.answers["POST", "cdrs"] = lambda _: web.Response(status=503)
    await (await wire()).charge("G1", 4000)
    await until(lambda: alpha.run("outbox list"))
    with pytest.raises(Refused, match="has not got all our bills"):
        await alpha.run("peer unregister", id="PARTNER")
    await alpha.run("peer unregister", id="PARTNER", anyway=True)
    assert await alpha.column("peer balance", "receivable", id="PARTNER") == ["1.20"]
    with pytest.raises(Refused, match="stays on record"):
        await alpha.run("peer remove", id="PARTNER")
    partner.answers.clear()
    await partner.register()
    await alpha.clock.jump(3600)
    await until(lambda: alpha.run("outbox list"), [])


async def test_we_register_with_a_peer(alpha, new_partner, clock):
    partner = await new_partner(registered=False)

    async def fails(text, **options):
        with pytest.raises(Refused, match=text):
            await register_with(alpha, partner, **options)
        assert await alpha.run("peer list") == []

    await alpha.run("provider set", party_id="")
    await fails("--party-id")
    await alpha.run("provider set", party_id="ALP")
    await fails("refuses this token", token="wrong")
    await fails("no list of OCPI versions", versions_url=f"{partner.url}details")
    partner.answers["POST", "credentials"] = Answer(code=3001, message="no way back")
    await fails("3001: no way back")
    partner.answers.clear()
    partner.parties.append("DE*ALP CPO")
    await fails(r"our own party, DE\*ALP")
    assert len(partner.asked("DELETE", "credentials")) == 1
    partner.parties.pop()
    assert (await register_with(alpha, partner))["problems"] == []
    assert "token-A" not in str(await alpha.run("audit list"))

    async def rotation_fails(answer):
        async def after_calling_back(asked):
            await partner.usual_answer(asked)
            return answer

        old, partner.answers["PUT", "credentials"] = partner.its_token, after_calling_back
        with pytest.raises(Refused, match="check whether the link still works"):
            await alpha.run("peer rotate", id="PARTNER")
        await clock.jump(61)
        return old, partner.its_token

    old, new = await rotation_fails(Answer(code=3001))
    assert (await opens(partner, new), await opens(partner, old)) == (False, True)
    partner.its_token = old
    old, new = await rotation_fails(web.Response(status=504))
    assert (await opens(partner, old), await opens(partner, new), await problems(alpha)) == (True, True, "")
    partner.answers.clear()
    await alpha.run("peer rotate", id="PARTNER")
    await clock.jump(61)
    assert (await opens(partner, new), await opens(partner, partner.its_token)) == (False, True)

    partner.parties.append("FR*P-R CPO")
    with pytest.raises(Refused, match="keys are replaced, but its parties stay"):
        await alpha.run("peer rotate", id="PARTNER")
    with pytest.raises(Refused, match="refuses this token"):
        await register_with(alpha, partner, token="wrong")
    assert await problems(alpha) == ""
    partner.answers["DELETE", "credentials"] = web.Response(status=500)
    with pytest.raises(Refused, match="--anyway"):
        await alpha.run("peer unregister", id="PARTNER")
    assert (await alpha.run("peer unregister", id="PARTNER", anyway=True))["state"] == "unregistered"


async def test_what_a_check_finds_and_what_the_protocols_do_not_share(alpha, partner, gamma, stack, tmp_path):
    for option in ({"send_key": "k" * 32}, {"trust_priority": True}, {"driver_page": "https://partner.example/"}):
        with pytest.raises(Refused, match="PARTNER uses OCPI, and this is only for ISPCP"):
            await alpha.run("peer set", id="PARTNER", **option)
    with pytest.raises(Refused, match="only for OCPI"):
        await alpha.run("peer invite", id="GAMMA", protocol="ocpi", url=gamma.url)
    assert (await gamma.post("authorize-req", key=partner.its_token, userid="T0"))["status"] == 401
    assert not await opens(partner, gamma.key)
    assert (await alpha.run("peer invite", id="GAMMA", url=gamma.url)).keys() == {"peer", "invitation", "expires_at"}

    partner.interfaces = [("locations", "SENDER")]
    check = await alpha.run("peer check", id="PARTNER")
    assert check["problems"] == ["PARTNER lacks these modules for the role EMSP: tokens SENDER, cdrs RECEIVER"]
    assert "role CPO: tariffs SENDER" in check["advice"][0]

    partner.interfaces = [("chargingprofiles", "SENDER"), ("tokens", "SENDER"), ("cdrs", "SENDER")]
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(self_signed(tmp_path / "own.pem"))
    await (untrusted := TestServer(web.Application())).start_server(ssl=tls)
    stack.push_async_callback(untrusted.close)
    host, partner.url_of = f"127.0.0.1:{untrusted.port}", lambda module, _: str(untrusted.make_url(f"/{module}"))
    assert f"{host} is not a host of PARTNER" in await problems(alpha)
    await alpha.run("peer set", id="PARTNER", allowed_host=[host])
    assert await problems(alpha) == ""

    partner.accepted.clear()
    assert "PARTNER refuses our token" in await problems(alpha)
    await alpha.run("peer set", id="PARTNER", url=f"{partner.url}nowhere")
    assert "usually ends in /versions" in await problems(alpha)
    await alpha.run("peer set", id="PARTNER", url=f"https://{host}/versions")
    assert "no TLS certificate that we can trust: self" in await problems(alpha)


async def test_a_hubs_clients_and_a_party_on_two_links(alpha, partner, new_partner, clock):
    def client(name, role="CPO", status="CONNECTED"):
        ids = {"country_code": name[:2], "party_id": name[3:]}
        return {**ids, "role": role, "status": status, "last_updated": clock.stamp()}

    async def parties():
        return (await alpha.run("peer show", id="HUB"))["parties"]

    async def speaks_for(name):
        headers = {"OCPI-from-country-code": name[:2], "OCPI-from-party-id": name[3:]}
        return (await hub.call("GET", "tariffs", "SENDER", headers=headers)).code == 1000

    hub = await new_partner("HUB", False, parties=["FR*PAR CPO"], interfaces=[("hubclientinfo", "SENDER")])
    with pytest.raises(AssertionError, match=r"another peer is registered as FR\*PAR"):
        await hub.register()
    hub.parties, hub.page_size = ["EU*HUB HUB"], 2
    hub.lists["hubclientinfo"] = [client("be*aaa"), {"role": "CPO"}, client("FR*PAR"), client("DE*ALP")]
    await hub.register()
    await until(parties, ["EU*HUB HUB", "BE*AAA CPO", "DE*ALP CPO", "FR*PAR CPO"])
    assert [await speaks_for(name) for name in ("BE*AAA", "FR*PAR", "DE*ALP")] == [True, False, False]
    assert "before a hub: FR*PAR" in " ".join((await alpha.run("peer check", id="HUB"))["advice"])

    async def put(path, body, by=hub):
        answer = await by.call("PUT", "hubclientinfo", "RECEIVER", path, body)
        return answer.status, answer.code

    assert await put("be/bbb", client("BE*BBB", "EMSP", "PLANNED")) == (201, 1000)
    assert await put("BE/AAA", client("BE*AAA", status="OFFLINE")) == (200, 1000)
    assert await put("BE/CCC", client("BE*AAA")) == (200, 2001)
    assert await put("BE/CCC", client("BE*CCC"), by=partner) == (200, 2000)
    assert (await hub.call("GET", "hubclientinfo", "RECEIVER", "BE/AAA")).data["status"] == "OFFLINE"
    assert (await parties())[1:3] == ["BE*AAA CPO OFFLINE", "BE*BBB EMSP PLANNED"]
    hub.lists["hubclientinfo"] = [client("BE*AAA")]
    await alpha.run("peer rotate", id="HUB")
    await until(parties, ["EU*HUB HUB", "BE*AAA CPO"])
