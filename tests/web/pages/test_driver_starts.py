"""Choosing a connector, what a driver is told of each refusal, and what becomes of a start."""

import json
from typing import get_args

import pytest
from aiohttp import web

from csms.authorization.decision import TokenStatus
from csms.common.errors import Conflict
from csms.driver_portal.refusals import start_advice
from csms.sessions.remote import RefusalCause, refusal
from tests.support.clients.wire import agree
from tests.support.provider import Refused
from tests.support.waiting import until

START, REJECTED = "RemoteStartTransaction", (3, {"status": "Rejected"})


async def report(charger, *statuses):
    for number, status in enumerate(statuses, 1):
        await charger.call("StatusNotification", {"connectorId": number, "errorCode": "NoError", "status": status})


def answering(reply):
    return lambda action, payload: reply if action.startswith("Remote") else agree(action, payload)


async def home_text(phone):
    return (await phone.get("/me/")).text


@pytest.fixture
async def twin(alpha, wire):
    """ALPHA's CP0, with a car on each of its two connectors."""
    await alpha.yard(2, per_kwh="0.25")
    await report(charger := await wire(), "Preparing", "Preparing")
    return charger


@pytest.fixture
async def visitor(alpha, beta, twin, new_visitor):
    """A driver of BETA's, whom ALPHA invoices monthly."""
    await beta.yard()
    await alpha.pair(beta, invoicing="monthly")
    await beta.run("peer set", id="ALPHA", legal_name="Alpha Estate")
    phone = new_visitor()
    await phone.get((await beta.run("driver link", name="Driver 0"))["link"])
    phone._provider = beta
    await phone.get("/me/")
    return phone


def test_every_cause_and_every_status_has_advice():
    failures = [refusal("CP0", 1, cause) for cause in get_args(RefusalCause)]
    failures += [Conflict("roaming-token-refused", status=each) for each in TokenStatus if each != "accepted"]
    for failure in failures:
        assert str(start_advice(failure, "Estate")).endswith(".")
        assert str(failure) != failure.message.code


async def test_no_command_guesses_among_several_connectors(alpha, beta, gamma, twin, visitor):
    bare = json.dumps({"svr": alpha.ispcp_url, "id": "CP0"})
    for provider, command, fields in [
        (alpha, "session start", {"charger": "CP0"}),
        (alpha, "roam start", {"code": "ALPHA*CP0"}),
        (alpha, "roam start", {"code": bare}),
        (alpha, "roam start", {"code": "GAMMA*G1"}),
        (beta, "roam start", {"code": "ALPHA*CP0"}),
    ]:
        with pytest.raises(Refused, match="could start another's car") as refused:
            await provider.run(command, token="T0", **fields)
        assert refused.value.field == "connector"
    assert "Choose the connector" in (await visitor.post("/me/charge?code=ALPHA*CP0")).text
    assert twin.sent(START) == []
    assert [each["action"] for each in gamma.asked("authorize-req")] == ["quote"]

    await beta.run("roam start", code="ALPHA*CP0", token="T0", connector=2)
    await twin.start(twin.sent(START)[0]["idTag"], evse=2)
    assert (await alpha.session())["connector"] == 2


async def test_a_peers_only_connector_needs_no_number(alpha, beta, visitor, wire):
    single = await wire("CP1")
    assert "CP1, connector 1" in (await visitor.get("/me/charge?code=ALPHA*CP1")).text
    await beta.run("roam start", code="ALPHA*CP1", token="T0")
    assert [each["connectorId"] for each in single.sent(START)] == [1]


async def test_a_scanned_code_without_a_connector_gets_none(alpha, twin, new_visitor):
    url = (await alpha.column("charger code", "url", id="CP0"))[1]
    assert "CP0, connector 2" in (await new_visitor().get(url)).text
    page = await new_visitor().get(url.partition("&connector")[0])
    assert "connector" not in page.links[0] + page.text


@pytest.mark.parametrize("whose", ["ours", "a peer's"])
async def test_what_is_in_the_way_at_the_charger(alpha, twin, driver, visitor, whose):
    phone = await driver("Driver 0") if whose == "ours" else visitor
    path = "/me/charge?code=ALPHA*CP0&connector=2"

    async def told(advice, *, beforehand):
        page = await phone.get(path)
        assert (advice in page.text, "<form" in page.html and "Start charging</button>" in page.html) == (
            beforehand,
            not beforehand,
        )
        page = await phone.post(path)
        assert (page.status, page.text.count(advice)) == (409, 1)
        assert "Try again" in page.text or "Start charging</button>" in page.html
        assert "CP0, connector 2" not in await home_text(phone)

    twin.answer = answering(REJECTED)
    await told("Unplug your car, plug it in again", beforehand=False)
    await report(twin, "Preparing", "Available")
    await told("No car is plugged into this connector", beforehand=False)
    await report(twin, "Preparing", "Faulted")
    await told("This connector is out of service", beforehand=True)
    await report(twin, "Preparing", "Charging")
    await twin.start("T1", evse=2)
    await told("A car is already charging", beforehand=True)
    await twin.stop(2000)

    twin.answer = agree
    await alpha.run("reservation add", charger="CP0", connector=2, token="T1")
    await told("reserved for somebody else", beforehand=True)
    await alpha.run("group add", name="nurses")
    await alpha.run("bay add", charger="CP0", connector=2, group=["nurses"], ordinary=True)
    await told("kept for other vehicles", beforehand=True)
    assert "no such connector" in (await phone.post("/me/charge?code=ALPHA*CP0&connector=3")).text

    path = "/me/charge?code=ALPHA*CP1"
    await told("This charger is offline", beforehand=True)
    twin.answer = answering(None)
    assert "did not answer" in (await phone.post("/me/charge?code=ALPHA*CP0&connector=1")).text


async def test_what_is_in_the_way_with_the_card(alpha, twin, driver, clock):
    await alpha.run("provider set", name="Oak Estate")
    phone, path = await driver("Driver 0"), "/me/charge?code=CP0&connector=2"
    await alpha.run("token set", id="T0", max_concurrent=1)
    await twin.start("T0")
    assert "as many cars as it may" in (await phone.post(path)).text
    await alpha.run("driver set", name="Driver 0", prepaid=True)
    assert "Your credit is used up. Pay Oak Estate" in (await phone.get(path)).text
    await alpha.run("driver set", name="Driver 0", prepaid=False)
    await alpha.run("site add", name="far")
    await alpha.run("token set", id="T0", site=["far"])
    assert "not valid at this place" in (await phone.get(path)).text
    await alpha.run("token set", id="T0", valid_until=clock.stamp(1))
    assert "has expired" in (await phone.get(path)).text
    assert twin.sent(START) == []

    await alpha.run("token add", id="SECOND", driver="Driver 0")
    assert (await phone.post(path)).status == 303


async def test_what_is_in_the_way_with_a_peer(alpha, gamma, twin, driver):
    phone = await driver("Driver 0")
    for code, reply, advice in [
        ("nonsense", None, "cannot find that charger"),
        ("ALPHA*CP9", None, "cannot find that charger"),
        ("%00", None, "cannot find that charger"),
        ("DELTA*D1", None, "ALPHA has no agreement in force"),
        ("GAMMA*G1", {"status": "unknown"}, "cannot find that charger"),
        ("GAMMA*G1", {"status": "unavailable", "cause": "added-later"}, "cannot start now"),
        ("GAMMA*G1", web.Response(status=500), "provider does not answer"),
        ("GAMMA*G1", web.Response(status=401), "no agreement in force"),
    ]:
        gamma.scripted["authorize-req"] = [] if reply is None else [reply]
        page = await phone.get(f"/me/charge?code={code}&connector=1")
        assert advice in page.text
        assert "code" in page.form
    gamma.scripted["authorize-req"] = [{"status": "unavailable"}]
    assert (await phone.get("/me/charge?code=GAMMA*G1")).form == {"code": "GAMMA*G1", "connector": ""}
    await alpha.run("peer suspend", id="GAMMA")
    assert "no agreement in force" in (await phone.get("/me/charge?code=GAMMA*G1")).text


async def test_a_bay_is_open_to_a_vehicle_that_only_a_priority_authority_knows(alpha, gamma, twin, driver):
    await alpha.run("group add", name="nurses")
    await alpha.run("bay add", charger="CP0", connector=2, group=["nurses"], ordinary=True)
    await alpha.run("peer set", id="GAMMA", priority_authority=True)
    phone, path = await driver("Driver 0"), "/me/charge?code=CP0&connector=2"
    assert "Start charging</button>" in (await phone.get(path)).html
    assert (await phone.post(path)).status == 303


async def test_a_stop_that_fails_says_what_to_do(alpha, twin, driver):
    phone = await driver("Driver 0")
    await twin.start("T0")
    twin.answer = answering(REJECTED)
    page = await phone.post("/me/stop", id="1")
    assert "has not confirmed the stop" in page.text
    assert "Stop charging" in page.text
    await twin.stop(2000)
    assert "has already ended" in (await phone.post("/me/stop", id="1")).text


@pytest.mark.parametrize("whose", ["ours", "a peer's"])
async def test_a_start_that_does_not_begin_is_said_and_can_be_cancelled(twin, driver, visitor, clock, whose):
    phone = await driver("Driver 0") if whose == "ours" else visitor
    await phone.post("/me/charge?code=ALPHA*CP0&connector=2")
    assert "The charger is starting" in await home_text(phone)
    await clock.jump(60)
    assert "has not begun yet" in await home_text(phone)
    await clock.jump(300)
    assert "Charging did not begin" in await home_text(phone)

    await phone.post("/me/charge?code=ALPHA*CP0&connector=2")
    page = await phone.get("/me/")
    (path,) = [tag["action"] for _, tag in page.tags if tag.get("action") in ("/me/cancel-start", "/me/stop-away")]
    (key,) = [tag["value"] for _, tag in page.tags if tag.get("name") == "id"]
    await (await driver("Driver 1")).post(path, id=key)
    assert "The charger is starting" in await home_text(phone)
    await phone.post(path, id=key)
    assert "Nothing is charging" in await home_text(phone)
    assert await twin.start(twin.sent(START)[-1]["idTag"], at=clock.stamp(), evse=2) != "Accepted"


async def test_a_host_that_falls_silent_is_not_taken_to_be_charging(alpha, gamma, twin, driver, clock):
    phone = await driver("Driver 0")
    gamma.scripted["authorize-req"] = [{}, {"progress": "charging"}]
    await phone.post("/me/charge?code=GAMMA*G1&connector=2")
    assert "has not told us" not in await home_text(phone)
    assert len(gamma.asked("authorize-req")) == 2

    gamma.answering.clear()
    await clock.jump(600)
    assert "GAMMA has not told us whether your car is charging" in await home_text(phone)
    gamma.answering.set()
    await clock.jump(12 * 3600)
    assert "Nothing is charging" in await home_text(phone)


async def test_a_bill_that_is_not_invoiced_yet_ends_a_charge(alpha, gamma, twin, driver, clock):
    phone = await driver("Driver 0")
    await phone.post("/me/charge?code=GAMMA*G1&connector=2")
    older = await gamma.bill("b1")
    gamma.scripted["bill-req"] = [{"next": "page-2"}, {"bills": []}]
    await clock.jump(600)
    assert "GAMMA has not told us" in await home_text(phone)
    gamma.bills = [older | {"billid": "b2", "authid": gamma.asked("authorize-req")[-1]["authid"]}]
    await clock.jump(600)
    assert "Nothing is charging" in await home_text(phone)
    assert [each.get("after") for each in gamma.asked("bill-req")] == [None, "page-2", "page-2"]
    assert await alpha.run("bill list") == []


async def test_hiding_a_charge_stops_nothing_and_a_bill_ends_only_its_own(alpha, gamma, twin, driver, clock):
    phone = await driver("Driver 0")
    for connector in (1, 2, 3):
        await phone.post(f"/me/charge?code=GAMMA*G1&connector={connector}")
    starts = [each for each in gamma.asked("authorize-req") if each["action"] == "start"]
    await phone.post("/me/hide-away", id="3")
    await clock.jump(60)
    await gamma.bill("b1", authid=starts[1]["authid"])
    await gamma.invoice("i1", ["b1"])
    await until(lambda: alpha.column("statement", "roaming"), ["1.20"])
    text = await home_text(phone)
    assert [f"G1, connector {n}" in text for n in (1, 2, 3)] == [True, False, False]
    assert "G1, connector 2 · GAMMA" in (await phone.get("/me/history")).text
    assert "stop" not in [each["action"] for each in gamma.asked("authorize-req")]


async def test_a_wrong_need_is_explained_by_its_field(twin, driver):
    phone = await driver("Driver 0")
    for name, typed in [("kwh", "lots"), ("kwh", "0"), ("kwh", "nan"), ("by", "25:00")]:
        page = await phone.post("/me/need", **{name: typed})
        (field,) = [tag for _, tag in page.tags if "aria-invalid" in tag]
        assert (page.status, field["name"], field["value"]) == (400, name, typed)


async def test_the_card_that_has_reserved_a_connector_is_the_one_that_starts_it(alpha, twin, driver):
    await alpha.run("token add", id="SECOND", driver="Driver 0")
    await alpha.run("reservation add", charger="CP0", connector=2, token="SECOND")
    phone, path = await driver("Driver 0"), "/me/charge?code=CP0&connector=2"
    assert "Start charging" in (await phone.get(path)).text
    assert (await phone.post(path)).status == 303
    await twin.start(twin.sent(START)[-1]["idTag"], evse=2)
    assert await alpha.column("session list", "token") == ["SECOND"]
