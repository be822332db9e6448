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
    assert "BETA owes us a refund of €0.30." in refund_due.text
    assert "Credit notes BETA-000002" in refund_due.text
    (link,) = [link for link in refund_due.links if link.startswith("/do/invoice.pay")]
    await operator.post(link, **(await operator.get(link)).form | {"reference": "refund 1"})
    assert "We owe BETA nothing on this invoice." in (await page_when("0.00")).text
    assert "BETA credited us €0.30." in (await operator.get("/invoices/2")).text


async def test_the_host_reads_a_dispute_in_plain_words_and_each_role_gets_its_buttons(alpha, beta, wire, user, clock):
    def offered(page):
        return {link.partition("?")[0].removeprefix("/do/invoice.") for link in page.links if link.startswith("/do/")}

    await alpha.yard(per_kwh="0.25")
    await beta.yard()
    await alpha.pair(beta)
    await beta.run("token block", id="T0")
    await charge(await wire(), "BETA*T0", 4000, clock.stamp(60), clock.stamp())
    await alpha.run("session approve", id=1)
    await until(lambda: alpha.column("invoice list", "state"), ["disputed"])
    admin, viewer = await user(), await user("reader", role="viewer")
    page = await admin.get("/invoices/1")
    assert "The driver's provider was not asked first, and would have refused." in page.text
    assert (await alpha.run("bill show", id=1))["billid"] not in page.text
    assert (offered(page), offered(await viewer.get("/invoices/1"))) == (
        {"credit", "resend", "print", "write-off"},
        {"print"},
    )
    assert (await viewer.post("/do/invoice.credit?id=1", step="review-all")).status == 403
    assert "Write off €1.20" in (await admin.get("/do/invoice.write-off?id=1")).text
    assert "Credit €1.20" in (await admin.post("/do/invoice.credit?id=1", step="review-all")).text
    await clock.jump(40 * 86400)
    assert "BETA owes us €1.20, which was due on" in (await (await user()).get("/invoices/1")).text


async def test_what_only_the_peer_can_mend_is_not_offered_for_accepting(alpha, gamma, user):
    await alpha.yard()
    await gamma.invoice("i1", ["never-delivered"])
    page = await (await user()).get("/invoices/1")
    assert "Only the peer can mend them" in page.text
    assert "the sender's server did not deliver it" in page.text
    assert not any(link.startswith("/do/") for link in page.links)
