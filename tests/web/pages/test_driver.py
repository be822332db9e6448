from decimal import Decimal

from chargepoint_sim.car import Car
from tests.support.waiting import until


async def test_a_driver_starts_states_a_need_buys_priority_and_stops(alpha, simulated, stack, clock, driver):
    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.50", vat="20", priority_per_kwh=["0.10"])
    await alpha.yard(2, tariff="day", limit_amps=16, timezone="UTC", policy="equal")
    await stack.enter_async_context((charger := simulated()).connected())
    await charger.plug_in(Car(follow_seconds=0), None)
    phone, (code,) = await driver("Driver 0"), await alpha.run("charger code", id="CP0")

    start_page = (await phone.get(code["url"])).headers["Location"]
    assert "€0.60 a kWh" in (await phone.get(start_page)).text
    assert await alpha.run("session list") == []
    await phone.post(start_page)
    await until(lambda: charger.connector().drawn_amps, 16)
    await charger.report()

    await phone.post("/me/need", kwh="22,08")
    await phone.post("/me/need", by="07:00")
    assert await alpha.run("driver need", name="Driver 0") == {"driver": "Driver 0", "kwh": 22.08, "by": "07:00:00"}
    text = (await phone.get("/me/")).text
    assert "11.0 kW" in text
    assert any(f"Should be ready today {clock.stamp(-minutes)[11:16]}" in text for minutes in range(119, 126))

    await stack.enter_async_context((rival := simulated("CP1")).connected())
    await rival.plug_in(Car(follow_seconds=0), "T1")
    await until(lambda: rival.connector().drawn_amps, 8)
    assert "Each kWh of this whole charge costs €0.12 more." in (await phone.get("/me/")).text
    assert (await phone.post("/me/priority", id="1", level="1")).status == 409
    await phone.post("/me/priority", id="1", level="6.9")
    await until(lambda: alpha.column("session list", "priority"), [None, "6.9"])
    await clock.jump(600)
    await phone.post("/me/stop", id="1")
    (bill,) = await until(lambda: alpha.run("bill list"))
    assert abs(Decimal(bill["gross"]) - Decimal(bill["energy_wh"]) * Decimal("0.00072")) <= Decimal("0.02")
    assert f"To pay €{bill['gross']}" in (await phone.get("/me/history")).text


async def test_a_blocked_card_starts_nothing_and_a_new_link_does_not_replace_it(alpha, simulated, stack, driver):
    await alpha.yard()
    await alpha.run("token block", id="T0")
    await stack.enter_async_context((charger := simulated()).connected())
    await charger.plug_in(Car(), None)
    phone = await driver("Driver 0")
    assert "Your card is blocked. Ask ALPHA for a new one." in (await phone.post("/me/charge?code=CP0")).text
    assert await alpha.column("token list", "id") == ["T0"]


async def test_a_stranger_who_scans_a_charger_sees_its_price_and_where_to_go_on(alpha, gamma, new_visitor):
    await alpha.yard(per_kwh="0.50")
    await alpha.run("peer set", id="GAMMA", driver_page="https://gamma.example/me/charge")
    (code,) = await alpha.run("charger code", id="CP0")
    page, query = await new_visitor().get(code["url"]), code["url"].partition("?")[2]
    assert "€0.60 a kWh" in page.text
    assert page.links[:2] == [f"/me/charge?{query}", f"https://gamma.example/me/charge?{query}"]
    assert (await new_visitor().get(code["url"].replace("CP0", "CP9"))).status == 404


async def test_a_driver_switches_their_email_on_and_off(alpha, driver):
    await alpha.run("driver add", name="Flat 1", email="flat1@example.org")
    phone = await driver("Flat 1")
    for word, wanted in [("yes", True), ("no", False)]:
        await phone.post("/me/notices", wanted=word)
        assert (await alpha.run("driver notices", name="Flat 1"))["wanted"] is wanted
        assert ("Switch off" in (await phone.get("/me/")).text) is wanted


async def test_a_driver_is_told_in_whole_sentences_why_the_car_waits_or_a_code_is_wrong(alpha, driver, wire, clock):
    await alpha.yard(2, limit_amps=6, policy="equal")
    for n in range(2):
        await (await wire(f"CP{n}")).start(f"T{n}", at=clock.stamp())
        await clock.sleep(10)
    phone = await driver("Driver 1")
    assert "not enough power for all cars at once, so yours waits for its turn." in (await phone.get("/me/")).text
    assert "We cannot find that charger." in (await phone.get("/me/charge?code=nonsense")).text
