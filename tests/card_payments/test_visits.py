import json

import pytest

from chargepoint_sim.car import Car
from csms.billing.pdfs.reading import invoice_content
from tests.card_payments.conftest import SELLER, assert_books_agree, balances
from tests.support.provider import PASSWORD, Refused, upload
from tests.support.sample_data.bank_files import ACCOUNT, camt, transfer
from tests.support.servers.stripe import KEY
from tests.support.waiting import until


async def test_setting_up_refuses_what_is_missing_and_keeps_the_keys_secret(alpha, stripe, phone, wire, caplog):
    async def refused(command, match, **fields):
        with pytest.raises(Refused, match=match) as refusal:
            await alpha.run(command, **fields)
        assert "sk_test" not in str(refusal.value) and "\n" not in str(refusal.value)

    await alpha.yard(1)
    await wire()
    opening = {"site": "yard", "reserve": "20"}
    await refused("visit open", "no payment provider", **opening)
    await refused("checkout connect", "public https address", secret_key=KEY)
    await refused("checkout connect", "does not accept", secret_key="sk_test_wrong_key", url=stripe.url)
    for _ in range(2):
        account = await alpha.run("checkout connect", secret_key=KEY, url=stripe.url)
    (endpoint,) = stripe.endpoints.values()
    assert endpoint["url"] == account["webhook_url"]
    await refused("visit open", "need a tariff", **opening)
    await alpha.run("tariff add", name="guests", currency="EUR", per_kwh="0.50", vat="20", start_fee="6")
    await refused("visit open", "--legal-name, --address, --vat-id", **opening, tariff="guests")
    await alpha.run("provider set", **SELLER)
    await refused("visit open", "from 5.00 to 500.00 EUR", site="yard", reserve="2000", tariff="guests")
    await refused("visit open", "first minutes", site="yard", reserve="7", tariff="guests")
    assert "Pay by card" not in (await phone().scan()).text

    await alpha.run("visit open", **opening, tariff="guests")
    form = (await (visitor := phone()).scan()).form
    assert (await visitor.post(visitor.code, **form | {"terms": "1 5.00"})).status == 409
    stripe.fault = lambda _: "down"
    statuses = [(await visitor.post(visitor.code, **form)).status for _ in range(15)]
    assert statuses == [409] * 14 + [429]  # a stranger cannot begin payments without end
    await alpha.clock.jump(130)
    await alpha.run("group add", name="ambulances")
    await alpha.run("bay add", charger="CP0", connector=1, group="ambulances")
    page = await (visitor := phone()).scan()
    assert "kept for other vehicles" in page.text and "Pay by card" not in page.text
    assert (await visitor.post(visitor.code, **page.form)).status == 409 and not stripe.sessions

    event = {"data": {"object": {"id": "cs_1"}}}
    assert [await stripe.send(event), await stripe.send(event, "whsec_another")] == [204, 400]
    stored = await alpha.db.fetchval("select a::text from checkout_accounts a")
    shown = json.dumps([await alpha.run(command) for command in ("checkout list", "audit list")]) + caplog.text
    assert not any(secret in stored + shown for secret in (KEY, endpoint["secret"]))
    await until(lambda: alpha.db.fetchval("select count(due_at) from card_payments"), 0)
    await alpha.run("checkout disconnect")
    assert await alpha.run("visit sites") == []


class TestWithMail:
    @pytest.fixture
    async def settings_of_alpha(self, inbox, loans, slower_polls):
        return await inbox.settings(loans)

    async def test_a_stranger_pays_charges_stops_and_gets_a_receipt(self, alpha, stripe, open_yard, phone, wire, inbox):
        charger, visitor = await wire(), phone()
        text = (await visitor.scan()).text
        assert "with VAT €0.60 a kWh" in text and "reserve €20.00" in text and "Alpha Ltd" in text
        url = await visitor.begin()
        await alpha.run("tariff set", name="day", per_kwh="0.90")  # they keep the price that they saw
        await visitor.start(charger, url=url)
        await alpha.clock.jump(1800)
        await charger.report(6000)
        await visitor.reaches(state="charging", cost="3.00")
        assert (await visitor.scan()).headers["Location"] == visitor.page
        assert "5.00 kWh" in await visitor.text() and "€3.00" in await visitor.text()
        assert "already charging" in (await phone().scan()).text
        assert (await phone().get(visitor.page[:-1] + "!")).status == 404

        assert (await visitor.get(signed := f"{visitor.page}/signed")).status == 404
        values = [{"timestamp": alpha.clock.stamp(), "sampledValue": [{"value": "AP;0;3", "format": "SignedData"}]}]
        await charger.call("MeterValues", {"connectorId": 1, "meterValue": values})
        await visitor.post(f"{visitor.page}/stop")
        await until(lambda: charger.sent("RemoteStopTransaction"))
        await charger.stop(1000 + 10_025)  # 5.0125 and its VAT come to 6.02, but the VAT on 5.01 is 1.00
        visit = await visitor.reaches(state="done")
        assert (visit["cost"], visit["taken"], visitor.kept) == ("6.02", "6.02", 602)
        assert await balances(alpha) == {
            "card-payments": "6.02",
            "revenue": "-5.01",
            "vat-charged": "-1.00",
            "rounding": "-0.01",
        }
        (link,) = [link for link in (await visitor.get(visitor.page)).links if "/receipt" in link]
        async with visitor.http.get(alpha.api_url + link) as response:
            pdf = await response.read()
        assert signed in (await visitor.get(visitor.page)).links and (await visitor.get(signed)).status == 200
        mail = await inbox.take()
        assert pdf.startswith(b"%PDF") and [each.get_content() for each in mail.iter_attachments()] == [pdf]
        assert mail["To"] == "visitor@example.org" and visitor.page in (await visitor.scan()).links
        assert await charger.authorize(visitor.token) == "Invalid" and not charger.sent("ClearCache")
        assert await alpha.column("driver list", "name") == ["Driver 0"]

        await alpha.run("session correct", id=visit["session"], kwh="5")
        visit = await visitor.reaches(refunded="3.02", receipts=["ALPHA-000001", "ALPHA-000002", "ALPHA-000003"])
        assert (await alpha.run("visit refund", id=visitor.id, amount="1"))["to_refund"] == "1.00"
        await visitor.reaches(refunded="4.02", discount="1.00")
        assert await balances(alpha) == {  # the VAT on the 2.00 that are left is 0.33
            "card-payments": "2.00",
            "revenue": "-2.50",
            "fee-revenue": "0.83",
            "vat-charged": "-0.33",
        }
        note = await invoice_content(alpha.db, 4)
        assert (note.kind, str(note.amount), note.corrects) == ("credit-note", "-1.00", ["ALPHA-000003"])

        stripe.dispute(visitor.intent)
        await visitor.reaches(disputed="2.00")
        assert "disputes 2.00 EUR" in (await until(lambda: alpha.column("alert list", "text")))[0]
        await assert_books_agree(alpha, stripe)
        stripe.win_dispute(visitor.intent)
        await visitor.reaches(disputed="0.00")
        await alpha.run("visit refund", id=visitor.id)
        await visitor.reaches(refunded="6.02", discount="0.00", cost="0.00")
        with pytest.raises(Refused, match="nothing is left"):
            await alpha.run("visit refund", id=visitor.id)
        await assert_books_agree(alpha, stripe)
        assert await balances(alpha) == {}


@pytest.mark.slow
async def test_the_charge_stops_before_the_reserved_amount_runs_out(alpha, stripe, open_yard, phone, simulated, stack):
    await alpha.run("tariff add", name="dear", currency="EUR", per_kwh="2", per_hour="10", vat="20")
    await alpha.run("visit open", site="yard", reserve="8", tariff="dear")
    charger, visitor = simulated(version="2.0.1"), phone()
    await stack.enter_async_context(charger.connected())
    await until(lambda: charger.hardware.settings["meter_seconds"], "60")
    await visitor.pay()
    await visitor.reaches(state="starting", cause="no-car")
    assert "Plug in your car" in await visitor.text()
    await charger.plug_in(Car(), None)
    await visitor.reaches(state="charging")
    stripe.fault = lambda _: lambda: alpha.clock.sleep(25)  # its silence must not hold up the stop
    await stripe.send(stripe.events[0])
    await alpha.clock.sleep(300)
    await visitor.reaches(600, state="awaiting-bill", cause="reserve-used")
    stripe.fault = lambda _: None
    visit = await visitor.reaches(state="done", discount="0.00")
    assert 600 < visitor.kept <= 800 and visit["cost"] == visit["taken"]
    await assert_books_agree(alpha, stripe)


async def test_a_charge_is_stopped_in_time_whatever_its_charger_is_like(alpha, open_yard, phone, wire):
    # Its clock is slow, and it sends no readings.
    charger, visitor = await wire(), phone()
    await visitor.pay()
    (start,) = await until(lambda: charger.sent("RemoteStartTransaction"))
    await charger.start(start["idTag"], at=alpha.clock.stamp(minutes_ago=120))
    for minutes, stops in [(60, 0), (30, 1)]:  # at 22 kW, 20 EUR last for 90 minutes
        await charger.drop()
        await alpha.clock.jump(minutes * 60)
        await charger.connect(boot=False)
        await alpha.clock.jump(61)
        await alpha.clock.sleep(1)
        assert bool(charger.sent("RemoteStopTransaction")) == stops
    await charger.stop(1000)
    await charger.drop()

    # Nobody has declared that it is a DC charger, and it does not stop.
    charger, visitor, wh = await wire(version="2.0.1"), phone(), 0
    await visitor.pay()
    (start,) = await until(lambda: charger.sent("RequestStartTransaction"))
    await charger.start(start["idToken"]["idToken"], wh, at=alpha.clock.stamp())

    async def charge_a_minute():
        nonlocal wh
        await charger.report(wh := wh + 2500)  # 150 kW, and 1.50 EUR
        await alpha.clock.jump(60)
        await alpha.clock.sleep(0.5)

    await alpha.clock.jump(60)
    while not charger.sent("RequestStopTransaction"):
        await charge_a_minute()
    assert 20_000 <= wh <= 30_000  # a further minute is within the 33 kWh that are reserved
    while wh < 40_000:
        await charge_a_minute()
    assert len(charger.sent("RequestStopTransaction")) >= 3
    assert "a visitor's charge at CP0 has not stopped, and costs more than was reserved" in await alpha.column(
        "alert list", "text"
    )


@pytest.mark.slow
async def test_an_owners_visitors_pay_that_owner(alpha, stripe, phone, wire):
    await alpha.run("owner add", name="oak", **SELLER)
    key = (await alpha.run("key add", name="oak", role="admin", owner="oak"))["key"]
    await alpha.run("tariff add", key, name="day", currency="JPY", per_kwh="50", vat="10")
    await alpha.run("site add", key, name="yard", tariff="day")
    await alpha.run("charger add", key, id="CP0", site="yard", password=PASSWORD)
    with pytest.raises(Refused, match="staff"):
        await alpha.run("checkout connect", key, secret_key=KEY, url=stripe.url)
    await alpha.run("checkout connect", secret_key=KEY, url=stripe.url, owner="oak")
    await alpha.run("visit open", key, site="yard", reserve="3000")
    assert await alpha.run("checkout list") == []
    charger, visitor = await wire(), phone()
    await visitor.start(charger)
    await alpha.clock.jump(1800)
    await charger.stop(11_000)
    await visitor.reaches(state="done", taken="550")
    await alpha.run("visit refund", key, id=visitor.id)
    await visitor.reaches(refunded="550", cost="0")
    assert await alpha.column("visit list", "id", api_key=key) == [visitor.id]
    assert await alpha.run("visit list", owner="ALPHA") == []
    assert await alpha.db.fetchval("select array_agg(distinct owner_id) from ledger_entries") == [2]


async def test_nobody_pays_for_a_charge_that_they_did_not_get(alpha, stripe, open_yard, phone, wire):
    charger, (first, second, third, fourth, fifth) = await wire(), [phone() for _ in range(5)]
    urls = [await each.begin() for each in (first, second, third, fourth)]
    await first.pay(urls[0])  # the charger accepts the start, and never begins
    (start,) = await until(lambda: charger.sent("RemoteStartTransaction"))
    await second.pay(urls[1])
    await second.reaches(state="not-started", cause="in-use")
    await alpha.clock.jump(340)
    await first.reaches(state="not-started", cause="no-start")
    assert "Nothing is taken" in await first.text()
    assert await charger.authorize(start["idTag"]) == "Invalid"

    await third.start(charger, url=urls[2])
    await alpha.clock.jump(120)
    await charger.stop(1500)  # 0.30 EUR is under Stripe's minimum
    await third.reaches(state="done", cost="0.30", taken="0.00", discount="0.30")
    assert (await invoice_content(alpha.db, 1)).paid == 0

    await fifth.pay()
    await until(lambda: len(charger.sent("RemoteStartTransaction")), 3)
    await fifth.get(fifth.page)
    await fifth.post(f"{fifth.page}/stop")
    await fifth.reaches(state="not-started", cause="cancelled")
    await alpha.clock.jump(2000)
    await fourth.reaches(state="abandoned")
    await assert_books_agree(alpha, stripe)
    assert await balances(alpha) == {"fee-revenue": "0.25", "revenue": "-0.25"}
    assert len(await alpha.run("visit list")) == 4 and not await alpha.run("alert list")


@pytest.mark.slow
async def test_no_reservation_lapses_unpaid(alpha, stripe, open_yard, phone, wire):
    async def alerts():
        return [each["text"] for each in await alpha.run("alert list") if each["condition"] == "card-payment"]

    # It begins offline, and reports a day later more than was reserved.
    charger, late, held, long = await wire(), phone(), phone(), phone()
    await late.pay()
    (start,), began = await until(lambda: charger.sent("RemoteStartTransaction")), alpha.clock.stamp()
    await charger.drop()
    await alpha.clock.jump(86400)
    await alpha.clock.sleep(40)
    await charger.connect()
    assert await charger.start(start["idTag"], 1000, at=began) == "Accepted"
    await charger.stop(41_000)
    await late.reaches(state="done", cost="24.00", taken="20.00", discount="4.00")
    assert (await invoice_content(alpha.db, 1)).paid == 20
    await until(alerts, ["4.00 EUR could not be taken from the visitor's card"])

    # Nobody reviews it in time.
    await held.start(charger, 41_000)
    await alpha.clock.jump(3600)
    await alpha.db.execute("update sessions set flags = '{time-estimated}' where ended_at is null")
    await charger.stop(51_000)
    session = (await held.reaches(state="in-review", taken="0.00"))["session"]
    await alpha.clock.sleep(31)
    assert f"a visitor waits for their receipt; review charging session {session}" in await alerts()

    # It stays for a week, and ignores the stop.
    await long.start(charger, 51_000)
    for days in (5.6, 0.5):
        await charger.drop()
        await alpha.clock.jump(days * 86400)
        await charger.connect(boot=False)
        await charger.report(52_000)
        await until(lambda: charger.sent("RemoteStopTransaction"), seconds=120)
    await held.reaches(state="in-review", taken="6.00", receipts=[])
    await long.reaches(taken="20.00", cause="reservation-ends")
    await charger.stop(53_000)
    await alpha.run("session correct", id=session, kwh="4")
    await alpha.run("session approve", id=session)
    await held.reaches(state="done", refunded="3.60")
    await long.reaches(state="done", cost="1.20", refunded="18.80")
    await assert_books_agree(alpha, stripe)
    await alpha.clock.jump(9 * 86400)
    await until(alerts, [])


async def test_a_prepaid_driver_tops_up(alpha, stripe, open_yard, phone, wire):
    charger, driver = await wire(), phone()
    link = (await alpha.run("driver link", name="Driver 0"))["link"]
    await driver.post(link, **(await driver.get(link)).form)
    assert "Top-up" not in (await driver.get("/me/")).text
    await alpha.run("driver set", name="Driver 0", prepaid=True)
    assert "Top-up" in (await driver.get("/me/")).text and await charger.authorize("T0") != "Accepted"
    assert (await driver.post("/me/top-up", amount="2", currency="EUR")).status == 400
    await driver.pay(await driver.follow(await driver.post("/me/top-up", amount="25,50", currency="EUR")))
    await until(lambda: balances(alpha), {"card-payments": "25.50", "driver-receivable": "-25.50"})
    assert "€25.50 has been added" in await driver.text()
    for event in stripe.events * 2:
        await stripe.send(event)
    await charger.charge("T0", 10_000)
    await until(alpha.billing_caught_up)

    with pytest.raises(Refused, match="less credit"):
        await alpha.run("topup refund", id=driver.id)
    await alpha.run("topup refund", id=driver.id, amount="10")
    await until(lambda: alpha.column("topup list", "refunded"), ["10.00"])
    stripe.sends_webhooks = False
    stripe.refund_by_hand(driver.intent, 150)
    await alpha.clock.jump(3600)
    await until(lambda: alpha.column("topup list", "refunded"), ["11.50"])

    with pytest.raises(Refused, match="no such refund"):
        await alpha.run("topup refund", id=driver.id, transferred=True)
    stripe.refund_status = "failed"
    await alpha.run("topup refund", id=driver.id, amount="8")
    await until(lambda: len(stripe.refunds), 5)
    await alpha.clock.sleep(5)
    await alpha.clock.jump(1000)
    (alert,) = await until(lambda: alpha.column("alert list", "text"))
    assert "refund of 8.00 EUR" in alert and len(stripe.refunds) == 5
    assert (driver.kept, (await balances(alpha))["driver-receivable"]) == (1400, "-8.00")
    assert (await alpha.run("topup refund", id=driver.id, transferred=True))["refunded"] == "19.50"
    await until(lambda: alpha.run("alert list"), [])

    # Stripe pays out what it has kept, less its fees.
    await alpha.run("provider set", iban=ACCOUNT)
    entries = [transfer(amount, day=alpha.clock.now().date()) for amount in ("13.37", "25.50", "-8")]
    await alpha.run("bank import", file=upload(camt(entries), "statement"))
    # The refund has gone through the bank. The top-up has not, so a transfer of its amount is another payment.
    assert [len(each) for each in await alpha.column("bank list", "suggestions")] == [1, 0, 0]
    before = await balances(alpha)
    assert (before["card-payments"], before["bank"]) == ("14.00", "-8.00") and "driver-receivable" not in before
    await alpha.run("bank match", id=1, payout_fees="0,63")
    after = await balances(alpha)
    assert (after["bank"], after["bank-fees"]) == ("5.37", "0.63") and "card-payments" not in after
    await alpha.run("bank undo", id=1)
    assert await balances(alpha) == before
