from decimal import Decimal

import aiohttp
import pytest

from chargepoint_sim.car import Car
from csms.accounts.ledger import PeerBalance
from csms.accounts.peers import find_peer
from csms.languages.language import load_language
from csms.roaming.hosts import why_out_of_reach
from csms.roaming.ispcp.client import IspcpClient
from csms.roaming.protocol import PeerUnavailable
from csms.web.pages.framework.templating import _environment
from tests.support.waiting import until


@pytest.mark.parametrize(
    ("url", "code"),
    [
        ("http://127.0.0.1:8080/ispcp/", "own-url-loopback"),
        ("https://localhost/ispcp/", "own-url-loopback"),
        ("http://charging.example/ispcp/", "own-url-not-https"),
        ("https://192.168.1.4/ispcp/", "own-url-private"),
        ("https://charging.example/ispcp/", None),
    ],
)
def test_an_address_that_others_cannot_reach_is_recognised(url, code):
    assert getattr(why_out_of_reach(url), "code", None) == code


@pytest.mark.parametrize(
    ("receivable", "payable", "text"),
    [
        ("0.00", "0.00", "Nothing is owed."),
        ("3.10", "0.70", "It owes us €3.10. We owe it €0.70."),
        ("-0.70", "0.00", "We owe it €0.70."),
        ("0.00", "-0.70", "It owes us €0.70."),
    ],
)
def test_no_side_owes_a_negative_amount(receivable, payable, text):
    macros = _environment(load_language("en")).get_template("peers/link.html").module
    balance = PeerBalance(currency="EUR", receivable=Decimal(receivable), payable=Decimal(payable))
    assert macros.owes([balance]).striptags() == text


async def test_an_invitation_says_when_it_expires_and_that_it_has(alpha, beta, user, clock):
    invitation = await alpha.run("peer invite", id="BETA", url=beta.ispcp_url)
    assert (await alpha.run("peer show", id="BETA"))["invited_until"] == invitation["expires_at"]
    assert "Its invitation expires:" in (await (await user()).get("/peers/BETA")).text
    await clock.jump(7 * 24 * 3600 + 1)
    page = await (await user()).get("/peers/BETA")
    assert "Its invitation has expired" in page.text
    assert any(link.startswith("/do/peer.invite?id=BETA") for link in page.links)


async def test_a_peers_page_shows_what_it_owes_and_what_has_not_reached_it(alpha, beta, simulated, user, clock):
    await alpha.yard(per_kwh="0.50")
    await alpha.pair(beta)
    await beta.run("token add", id="G1", driver="Guest")
    async with (charger := simulated(version="2.0.1")).connected():
        await charger.plug_in(Car(), await beta.card("G1"))
        await beta.stop()
        await clock.jump(600)
        await charger.unplug()
        (invoice,) = await until(lambda: alpha.run("invoice list"), seconds=600)
    await until(lambda: alpha.db.fetchval("select attempts > 1 from outbox"))
    text = (await (await user("viewer", role="viewer")).get("/peers/BETA")).text
    assert "Our messages are not getting through" in text
    assert f"It owes us €{invoice['amount']}." in text
    assert f"Our invoice {invoice['number']} Tried" in text


async def test_why_a_peer_is_out_of_reach_has_a_code_to_translate(alpha, beta):
    await alpha.pair(beta)
    await beta.stop()
    with pytest.raises(PeerUnavailable) as failed:
        async with aiohttp.ClientSession() as http:
            await IspcpClient(alpha.services, http).bills(await find_peer(alpha.db, "BETA"), billids=[])
    assert failed.value.message.code == "peer-not-listening"
