from tests.support.clients.wire import WireCharger
from tests.support.money import charge, picked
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
    for path in ("/invoices", "/peers/GAMMA"):
        assert "bill-req" not in (await (await user()).get(path)).text
    assert not any(link.startswith("/do/") for link in page.links)


async def test_a_disputed_bill_is_shown_in_its_own_currency(alpha, gamma, user):
    await alpha.yard()
    await gamma.bill("b1", currency="JPY", amount="550", amount_excl_vat="500")
    await gamma.invoice("i1", ["b1"], "550")
    assert "It is in JPY. JP¥550" in (await (await user()).get("/invoices/1")).text


async def test_the_host_reads_the_reason_of_each_bill(alpha, beta, wire, user, clock):
    await alpha.yard(per_kwh="0.25")
    await beta.yard()
    await alpha.pair(beta)
    await alpha.run("peer set", id="BETA", invoicing="monthly")
    await beta.run("token block", id="T0")
    charger = await wire()
    for number, card in enumerate(("BETA*T0", "BETA*LOST"), 1):
        await clock.jump(120)
        await charge(charger, card, 100, clock.stamp(60), clock.stamp())
        await alpha.run("session approve", id=number)
    await alpha.run("invoice issue", peer="BETA")
    await until(lambda: alpha.column("invoice list", "state"), ["disputed"])
    text = (await (await user()).get("/invoices/1")).text
    assert (text.count("and would have refused."), text.count("and does not know the card.")) == (1, 1)


async def test_accept_books_the_bills_and_the_amount_that_were_confirmed(alpha, gamma, user):
    await alpha.yard()
    await alpha.run("provider set", vat_id="NO999999999MVA")
    first = await gamma.bill("b1", amount="1.00")
    second = await gamma.bill("b2", amount="2.00", amount_excl_vat="2.00")
    await gamma.invoice("i1", ["b1", "b2"], "3.00")
    admin, address = await user(), "/do/invoice.accept?id=1"
    confirmation = await admin.post(address, step="review", bill="b1")
    assert "Accept €1.00" in confirmation.text

    first |= {"amount": "2.50", "amount_excl_vat": "2.50"}
    second |= {"amount": "0.50", "amount_excl_vat": "0.50"}
    await gamma.invoice("i1", ["b1", "b2"], "3.00")
    await alpha.run("peer set", id="GAMMA", resale_vat="25")  # which ends the objection to both
    refused = await admin.post(address, **confirmation.form, step="confirm")
    assert (refused.status, "no longer the one that you saw" in refused.text) == (409, True)
    confirmation = await admin.post(address, step="review", bill="b1")
    await admin.post(address, **confirmation.form, step="confirm")
    assert picked(await alpha.run("invoice list"), "owed", "state") == [("2.50", "disputed")]


async def test_every_bill_of_a_long_invoice_can_be_ticked(alpha, gamma, user):
    await alpha.yard()
    bill = await gamma.bill("b0", authid="made-up")
    gamma.bills += [bill | {"billid": f"b{number}"} for number in range(1, 2001)]
    billids = [each["billid"] for each in gamma.bills]
    await gamma.invoice("i1", billids, "2401.20")
    admin, address = await user(), "/do/invoice.accept?id=1"
    await admin.get(address)
    assert (await admin.post(address, bill=billids, shown="2401.20", step="confirm")).status == 303
    assert await alpha.column("invoice list", "owed") == ["2401.20"]


async def test_what_is_owed_is_settled_only_if_it_is_what_the_form_said(alpha, gamma, user):
    await alpha.yard()
    await gamma.bill("b1")
    await gamma.bill("b2", authid="made-up")
    await gamma.invoice("i1", ["b1", "b2"], "2.40")
    admin, address = await user(), "/do/invoice.pay?id=1"
    form = (await admin.get(address)).form | {"reference": "transfer 1"}
    await alpha.run("invoice accept", id=1)
    refused = await admin.post(address, **form)
    assert (refused.status, "We owe GAMMA €2.40." in refused.text) == (409, True)
    assert await alpha.column("invoice list", "owed") == ["2.40"]
    assert (await admin.post(address, **refused.form)).status == 303
    assert await alpha.column("invoice list", "owed") == ["0.00"]
