from tests.support.clients.wire import WireCharger
from tests.support.money import charge
from tests.support.waiting import until


async def test_an_invoice_offers_to_pay_while_money_is_due_either_way_and_shows_its_credits(
    alpha, beta, user, clock, stack
):
    async def page_when(owed):
        await until(lambda: alpha.db.fetchval("select owed::text from invoices where id = 1"), owed)
        return await operator.get("/invoices/1")

    def offers_to_pay(page):
        return any(link.startswith("/do/invoice.pay") for link in page.links)

    await alpha.yard()
    await beta.yard(per_kwh="0.25")
    await alpha.pair(beta)
    stack.push_async_callback((charger := await WireCharger(beta, "CP0", "1.6").connect()).drop)
    await charge(charger, "ALPHA*T0", 1000, clock.stamp(60), clock.stamp())
    operator = await user()
    assert offers_to_pay(await page_when("0.30"))
    await alpha.run("invoice pay", id=1, reference="transfer 1")
    assert not offers_to_pay(await page_when("0.00"))
    await beta.run("invoice credit", id=1, all=True)
    refund_due = await page_when("-0.30")
    assert offers_to_pay(refund_due)
    assert "Credited by" in refund_due.text
