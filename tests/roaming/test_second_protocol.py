"""A protocol that is not ISPCP, added as a new one would be: one adapter, and one line in the registry.

Its peer is played in memory. It has no invoices: a priced session is delivered by itself, in both directions.
"""

from datetime import timedelta

import pytest
from aiohttp import web

from csms.accounts.peers import find_peer
from csms.authorization.authorizations import AuthorizationGrant
from csms.authorization.decision import TokenStatus
from csms.authorization.guests import HomeAnswer, RoamingToken
from csms.billing.bills import bills_named
from csms.billing.model import ACCEPTED, Bill
from csms.billing.peer_bills.receiving import receive_bills
from csms.billing.transaction import begin_accounting
from csms.common.messages import Message
from csms.db.pool import transaction
from csms.roaming.protocol import CommandReply, LinkFindings
from csms.roaming.registry import PROTOCOLS
from tests.support.money import picked
from tests.support.waiting import until


class Plain:
    def __init__(self):
        self.commands, self.delivered = [], []

    def start(self, services, http):
        self.pool, self.clock = services.pool, services.clock
        return self

    def routes(self, authorizer):
        return [web.post("/plain/bills", self.take_bills)]

    def outbox_senders(self):
        return {}

    def periodic_tasks(self, authorizer):
        return []

    async def take_bills(self, request):
        bills = [Bill(**each) for each in await request.json()]
        async with transaction(self.pool) as db:
            tx = await begin_accounting(db, self.clock.now())
            objections = await receive_bills(tx, (await find_peer(db, "DELTA")).id, bills, {})
        return web.json_response({billid: reason.code for billid, reason in objections.items()})

    async def recognize_token(self, text):
        return RoamingToken(text[6:], [await find_peer(self.pool, "DELTA")]) if text.startswith("plain/") else None

    async def recognize_charger(self, text, userids):
        return None

    async def authorize(self, home, userid, charger_id, tariff):
        grant = AuthorizationGrant("a1", self.clock.now() + timedelta(minutes=15))
        return [HomeAnswer(TokenStatus.ACCEPTED, grant) if userid == "U1" else HomeAnswer(TokenStatus.BLOCKED)]

    async def send_command(self, host, command):
        self.commands.append(command)
        return CommandReply("accepted")

    async def send_invoice(self, peer, invoice, request_id):
        self.delivered += await bills_named(self.pool, peer.id, invoice.billids)
        return ACCEPTED

    async def check_link(self, peer):
        return LinkFindings([Message.of("it is only a test")], [])


@pytest.fixture
async def plain(alpha, monkeypatch):
    monkeypatch.setitem(PROTOCOLS, "plain", (adapter := Plain()).start)
    await alpha.restart()
    await alpha.yard(per_kwh="0.25")
    await alpha.run("peer add", id="DELTA", url="https://delta.invalid/", send_key="s" * 32, accept_key="a" * 32)
    await alpha.db.execute("update peers set protocol = 'plain'")
    return adapter


async def test_a_guest_is_authorized_and_billed_in_their_homes_protocol(alpha, plain, gamma, wire):
    charger = await wire()
    await charger.charge("plain/U1", 4000)
    await charger.charge(gamma.card(), 2000)
    await until(lambda: alpha.column("invoice list", "state"), ["accepted", "accepted"])
    assert [(bill.userid, bill.authid, str(bill.amount)) for bill in plain.delivered] == [("U1", "a1", "1.20")]
    assert [invoice["amount"] for invoice in gamma.asked("payment-req")] == ["0.60"]
    assert (await alpha.run("peer check", id="DELTA"))["problems"] == ["it is only a test"]


async def test_a_peers_bill_is_checked_and_booked_without_an_invoice(alpha, plain, clock):
    async def deliver(*bills):
        async with alpha.http.post("/plain/bills", json=bills) as response:
            return await response.json()

    async def owed():
        (peer,), driver = await alpha.run("peer balance", id="DELTA"), await alpha.run("driver show", name="Driver 0")
        return peer["payable"], picked(driver["balances"], "owes")

    await alpha.run("roam start", code="DELTA*D1", token="T0", connector=1)
    (command,) = plain.commands
    assert (command.action, command.userid, command.charger) == ("start", "T0", "D1")
    bill = {"billid": "b1", "authid": command.authid, "userid": "T0", "cpid": "D1", "energy_wh": 4000}
    bill |= {
        "start": clock.stamp(),
        "end": clock.stamp(),
        "currency": "EUR",
        "amount_excl_vat": "1.00",
        "amount": "1.20",
    }
    for _ in range(2):
        assert await deliver(bill, bill | {"billid": "b2", "authid": "made-up"}) == {"b2": "authid-never-given"}
        assert await owed() == ("1.20", [("1.20",)])
    assert await deliver(bill | {"billid": "c1", "credits": "b1", "amount_excl_vat": "-1.00", "amount": "-1.20"}) == {}
    assert await owed() == ("0.00", [("0.00",)])
    assert await alpha.run("invoice list") == []


async def test_its_key_opens_no_other_protocol(plain, gamma):
    assert (await gamma.post("authorize-req", key="a" * 32, userid="T0"))["status"] == 401
