import json
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from standardwebhooks import Webhook, WebhookVerificationError

from csms.common import http_client
from tests.support.provider import Refused
from tests.support.waiting import until

HOUR = 3600


@pytest.fixture
async def receiver(stack):
    """It gives the `answers` in turn, and then its `usual` status."""
    state = SimpleNamespace(calls=[], answers=[], usual=204)

    async def take(request):
        state.calls.append((await request.read(), dict(request.headers)))
        return state.answers.pop(0) if state.answers else web.Response(status=state.usual)

    app = web.Application()
    app.router.add_post("/{any}", take)
    state.url = str((await stack.enter_async_context(TestServer(app))).make_url("/hook"))
    return state


def ids(receiver):
    return [headers["webhook-id"] for _, headers in receiver.calls]


async def shown(alpha, field):
    return (await alpha.run("webhook show", name="crm"))[field]


async def failures(alpha):
    """Once the outbox has put the message off too."""
    return await alpha.db.fetchval("select least(failures, (select sum(attempts) from outbox)) from webhooks")


@pytest.mark.real_date
async def test_the_standards_own_library_accepts_what_is_posted(alpha, wire, receiver):
    await alpha.yard()
    await alpha.run("site add", name="other")
    url = receiver.url + "?token=hidden"
    secret = (await alpha.run("webhook add", name="crm", url=url, type=["session"], site=["yard"]))["secret"]
    await alpha.run("webhook add", name="elsewhere", url=receiver.url, site=["other"])
    await alpha.run("priority grant", token="T0", level=1)
    await (await wire()).charge("T0", 5000)
    await until(lambda: len(receiver.calls), 2)
    events = [Webhook(secret).verify(*call) for call in receiver.calls]
    assert events == await alpha.run("event list", type="session", after=0)
    assert (events[1]["type"], events[1]["data"]) == ("session.ended", {"site": "yard", "charger": "CP0", "session": 1})

    new_secret = (await alpha.run("webhook rotate", name="crm"))["secret"]
    await alpha.run("webhook test", name="crm")
    assert [Webhook(each).verify(*receiver.calls[2])["type"] for each in (secret, new_secret)] == ["webhook.test"] * 2
    await alpha.db.execute("update webhooks set former_until = former_until - interval '24 hours'")
    assert (await alpha.run("webhook replay", name="crm", after=events[0]["id"]))["queued"] == 1
    await until(lambda: len(receiver.calls), 4)
    assert (Webhook(new_secret).verify(*receiver.calls[3]), ids(receiver)[3]) == (events[1], ids(receiver)[1])
    with pytest.raises(WebhookVerificationError):
        Webhook(secret).verify(*receiver.calls[3])
    written = json.dumps([await alpha.run("audit list"), await alpha.run("webhook list")])
    assert [text for text in ("hidden", secret, new_secret) if text in written] == []


async def test_a_receiver_that_is_down_is_left_in_peace_and_misses_nothing(alpha, receiver, clock):
    await alpha.yard(3)
    await alpha.run("webhook add", name="crm", url=receiver.url, type=["priority"])
    receiver.answers = [web.Response(status=429, headers={"Retry-After": "1800"})]
    for n in range(3):
        await alpha.run("priority grant", token=f"T{n}", level=1)
    await clock.jump(1)
    await until(lambda: failures(alpha), 1)
    await alpha.restart()
    await clock.jump(1000)
    await until(lambda: alpha.column("alert list", "text"), ["it answered HTTP 429"])
    assert (len(receiver.calls), await shown(alpha, "waiting")) == (1, 3)
    await clock.jump(801)
    await until(lambda: shown(alpha, "waiting"), 0)
    assert (len(ids(receiver)), len({*ids(receiver)})) == (4, 3)
    await clock.jump(15)
    await until(lambda: alpha.run("alert list"), [])


@pytest.mark.parametrize(("status", "hours"), [(410, 0), (500, 73)])
async def test_a_webhook_is_given_up_when_it_says_so_or_after_three_days(alpha, receiver, clock, status, hours):
    await alpha.yard()
    await alpha.run("webhook add", name="crm", url=receiver.url, type=["priority"])
    receiver.usual = status
    await alpha.run("priority grant", token="T0", level=1)
    await clock.jump(1)
    await until(lambda: failures(alpha))
    await clock.jump(hours * HOUR)
    await until(lambda: shown(alpha, "state"), "given-up")
    await until(lambda: shown(alpha, "waiting"), 0)
    with pytest.raises(Refused, match="is off"):
        await alpha.run("webhook replay", name="crm", after=0)
    assert (await alpha.run("webhook set", name="crm", enabled=True))["state"] == "on"


async def test_refusals(alpha, receiver, monkeypatch):
    for fields, reason in [
        ({"url": "ftp://127.0.0.1/"}, "must look like"),
        ({"url": "https://127.0.0.1:99999/"}, "must look like"),
        ({"url": "http://crm.example/"}, "needs https"),
        ({"url": receiver.url, "type": ["session.exploded"]}, "there is no event"),
    ]:
        with pytest.raises(Refused, match=reason):
            await alpha.run("webhook add", name="crm", **fields)
    await alpha.run("webhook add", name="crm", url=receiver.url)
    monkeypatch.setattr(http_client, "is_blocked_address", lambda _: True)
    with pytest.raises(Refused, match="is never called"):
        await alpha.run("webhook test", name="crm")
    monkeypatch.undo()
    receiver.answers = [web.Response(status=307, headers={"Location": receiver.url})]
    with pytest.raises(Refused, match="a redirect, which is not followed"):
        await alpha.run("webhook test", name="crm")
    assert len(receiver.calls) == 1


def test_only_link_local_addresses_are_blocked():
    assert all(map(http_client.is_blocked_address, ["169.254.1.1", "::ffff:169.254.1.1", "fe80::1%lo"]))
    assert not any(map(http_client.is_blocked_address, ["127.0.0.1", "192.168.1.20", "2001:db8::1"]))
    assert all(map(http_client.is_internal, ["10.0.0.1", "100.64.0.1", "0.0.0.0", "::1", "fd00::1", "::ffff:10.0.0.1"]))
    assert not any(map(http_client.is_internal, ["crm.example.org", "192.88.99.1", "2000::1"]))
