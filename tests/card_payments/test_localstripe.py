"""Against localstripe, which others wrote. It has payments, refunds and webhooks, but no Checkout or idempotency."""

from decimal import Decimal

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from localstripe import resources, webhooks

from csms.card_payments.providers.stripe import Stripe
from csms.common.errors import Unavailable
from tests.support.waiting import until

KEY, SECRET = "sk_test_12345", "whsec_12345"


@pytest.mark.filterwarnings("ignore:Bare functions")
async def test_holding_taking_releasing_refunding_and_signing(stack, clock, monkeypatch):
    from localstripe import server  # it warns as it builds its routes

    monkeypatch.setattr(resources.Store, "dump_to_disk", lambda _: None)  # it would write to one path for everybody
    monkeypatch.setattr(webhooks, "_webhooks", {})
    url = str((await stack.enter_async_context(TestServer(server.app, host="127.0.0.1"))).make_url(""))
    http = await stack.enter_async_context(aiohttp.ClientSession())
    stripe, heard, ours = Stripe(http, url, KEY), [], web.Application()

    async def receive(request):
        body = await request.read()
        heard.append([stripe.read_webhook(body, request.headers, secret) for secret in (SECRET, "whsec_other")])
        return web.Response()

    async def hold():
        form = {"amount": 2000, "currency": "eur", "capture_method": "manual", "confirm": "true"}
        form["payment_method"] = "pm_card_visa"
        async with http.post(
            f"{url}/v1/payment_intents", data=form, headers={"Authorization": f"Bearer {KEY}"}
        ) as made:
            return (await made.json())["id"]

    ours.router.add_post("/", receive)
    hook = await stack.enter_async_context(TestServer(ours, host="127.0.0.1"))
    await stripe.check_key()
    with pytest.raises(Unavailable, match="does not accept"):
        await Stripe(http, url, "pk_test_12345").check_key()
    used, unused = await hold(), await hold()
    assert (await stripe.look_at_payment(used)).state == "held"
    await clock.sleep(2)  # the webhooks so far go to nobody
    webhooks.register_webhook("ours", str(hook.make_url("/")), SECRET, ["payment_intent.succeeded"])

    await stripe.take(used, Decimal("7.50"), "EUR", "a")
    await stripe.refund(used, Decimal("1.25"), "EUR", "b")
    status = await stripe.look_at_payment(used)
    assert (status.state, status.taken - status.refunded) == ("taken", Decimal("6.25"))
    with pytest.raises(Unavailable, match="refuses"):
        await stripe.take(used, Decimal("7.50"), "EUR", "c")
    await stripe.release(unused, "d")
    assert (await stripe.look_at_payment(unused)).state == "closed"
    await until(lambda: heard, [[[used], None]])
