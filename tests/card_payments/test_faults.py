"""`SEED` picks another run."""

import asyncio
import os
import random

import pytest

from tests.card_payments.conftest import assert_books_agree, balances
from tests.support.waiting import until

pytestmark = pytest.mark.slow
STEPS = "create_session", "session", "intent", "capture", "cancel", "refund", "list_refunds"


@pytest.mark.parametrize("faults", [["lost", "down"], ["crash"]])
async def test_each_step_may_fail(alpha, stripe, open_yard, phone, wire, faults):
    """Each call to Stripe fails once in each way, and webhooks are lost, repeated and out of order."""
    chance, charger = random.Random(os.environ.get("SEED", "1")), await wire()
    waiting, crashes = {step: [*faults] for step in STEPS}, []
    stripe.sends_webhooks = False

    async def crash():
        """Stripe has done the work, and the server is gone before it hears so."""
        crashes.append(True)
        await until(lambda: not crashes)

    async def wait_for(probe):
        while not await until(lambda: crashes or probe(), seconds=300) or crashes:
            await charger.drop()
            await alpha.restart()
            await charger.connect(boot=False)
            crashes.clear()
        for event in chance.sample(stripe.events, min(2, len(stripe.events))):
            await stripe.send(event)

    def fault(step):
        kind = waiting[step].pop() if waiting.get(step) else None
        return crash if kind == "crash" else kind

    async def checkout(visitor):
        form = (await visitor.scan()).form
        if "crash" in waiting["create_session"]:  # Stripe has made a page whose address nobody ever gets
            pressed = asyncio.create_task(visitor.post(visitor.code, **form))
            await wait_for(pressed.done)
            await asyncio.gather(pressed, return_exceptions=True)
            assert len(stripe.sessions) == 1
            assert not await alpha.db.fetchval("select count(checkout_id) from card_payments")
        while (answer := await visitor.post(visitor.code, **form)).status != 303:
            assert "does not work now" in answer.text
        return await visitor.follow(answer)

    stripe.fault, meter = fault, 1000
    for wh in chance.sample([0, chance.randrange(1000, 9000, 100)], 2):
        visitor, before = phone(), len(charger.sent("RemoteStartTransaction"))
        await visitor.pay(await checkout(visitor), comes_back=False)
        await wait_for(lambda: charger.sent("RemoteStartTransaction")[before:])  # noqa: B023
        token = charger.sent("RemoteStartTransaction")[-1]["idTag"]
        assert await charger.start(token, meter, at=alpha.clock.stamp()) == "Accepted"
        await alpha.clock.jump(1800)
        await charger.stop(meter := meter + wh)
        done = "select due_at is null from card_payments where id = $1"
        await wait_for(lambda: alpha.db.fetchval(done, visitor.id))  # noqa: B023
        assert visitor.kept == wh * 60 // 1000
        if wh:
            await alpha.run("visit refund", id=visitor.id, amount="0.25")
            await wait_for(lambda: alpha.db.fetchval(done, visitor.id))  # noqa: B023
            assert visitor.kept == wh * 60 // 1000 - 25
    assert not any(waiting.values()) and len(charger.sent("RemoteStartTransaction")) == 2
    await assert_books_agree(alpha, stripe)


@pytest.mark.real_date  # a backup has the real time
async def test_a_restore_finds_the_payments_since_its_backup(
    alpha, stripe, open_yard, phone, wire, set_back, backed_up
):
    charger, driver, refunded, lost = await wire(), phone(), phone(), phone()
    await alpha.run("driver set", name="Driver 0", prepaid=True)
    await refunded.start(charger)
    await alpha.clock.jump(1800)
    await charger.stop(6000)
    await refunded.reaches(state="done", taken="3.00")
    backup = await backed_up(alpha)

    await alpha.run("visit refund", id=refunded.id, amount="1")
    await lost.start(charger, 6000)
    await alpha.clock.jump(1800)
    await charger.stop(16_000)
    await lost.reaches(state="done", taken="6.00")
    link = (await alpha.run("driver link", name="Driver 0"))["link"]
    await driver.post(link, **(await driver.get(link)).form)
    await driver.get("/me/")
    await driver.pay(await driver.follow(await driver.post("/me/top-up", amount="30", currency="EUR")))
    await charger.drop()

    await set_back(alpha, backup)
    await until(lambda: alpha.column("topup list", "taken"), ["30.00"])
    await refunded.reaches(refunded="1.00")
    await lost.reaches(state="lost", taken="6.00")
    assert "checking this charge" in await lost.text()
    assert [await until(lambda: alpha.db.fetchval("select subject from alerts where condition = 'card-payment'"))] == [
        f"visit {lost.id}"
    ]
    assert (await balances(alpha))["card-payments"] == "38.00" and (refunded.kept, lost.kept) == (200, 600)
    await alpha.run("visit refund", id=lost.id)
    await lost.reaches(refunded="6.00")
