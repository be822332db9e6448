"""What a partner can ask for its drivers at our chargers, and the Sessions that it is shown."""

import asyncio
from datetime import UTC, datetime, timedelta
from itertools import count

import pytest

from csms.common.errors import Invalid
from csms.roaming.ocpi.cpo.commands.results import result_of
from csms.roaming.ocpi.cpo.sessions.preferences import Stay, judge
from csms.roaming.ocpi.objects.sessions import ChargingPreferences
from csms.sessions.remote import refusal
from tests.support.clients.wire import agree
from tests.support.money import picked
from tests.support.provider import PUBLIC
from tests.support.sample_data.partner_objects import token
from tests.support.servers.ocpi_partner import Answer
from tests.support.waiting import until

NOW = datetime(2030, 1, 1, tzinfo=UTC)


class Home:
    """One party of the partner's."""

    numbers = count()

    def __init__(self, partner, party_id):
        self.partner, self.party_id, self.clock = partner, party_id, partner.provider.clock
        self.headers = {"OCPI-from-country-code": "FR", "OCPI-from-party-id": party_id}

    def token(self, uid="APP1", kind="APP_USER"):
        return token(self.clock, uid, "NEVER", f"FR*{self.party_id}", type=kind)

    def new(self, **fields):
        return {"response_url": f"{self.partner.url_of('commands', 'SENDER')}/{next(self.numbers)}"} | fields

    async def post(self, kind, body):
        return (await self.partner.call("POST", "commands", "RECEIVER", kind, body, headers=self.headers)).data

    def results(self, body):
        posted = self.partner.asked("POST", "commands")
        return [each.body["result"] for each in posted if body["response_url"].endswith(f"/{each.path}")]

    async def ask(self, kind, **fields):
        """The result, or the response in lower case if that is a refusal."""
        self.last = body = self.new(**fields)
        if (response := (await self.post(kind, body))["result"]) != "ACCEPTED":
            return response.lower()
        return (await until(lambda: self.results(body)))[0]

    async def start(self, evse=None, **fields):
        return await self.ask("START_SESSION", **{"token": self.token()} | at(evse) | fields)

    async def reserve(self, name, evse=None, minutes=30, **fields):
        terms = {"token": self.token(), "reservation_id": name, "expiry_date": self.clock.stamp(minutes_ago=-minutes)}
        return await self.ask("RESERVE_NOW", **terms | at(evse) | fields)

    async def unlock(self, evse):
        return await self.ask("UNLOCK_CONNECTOR", **at(evse), connector_id="1")

    async def sessions(self, *fields):
        answer = await self.partner.call("GET", "sessions", "SENDER", headers=self.headers)
        return [tuple(each.get(name) for name in fields) for each in answer.data]

    async def prefer(self, session, **wanted):
        path, body = f"{session}/charging_preferences", {"profile_type": "REGULAR"} | wanted
        answer = await self.partner.call("PUT", "sessions", "SENDER", path, body, headers=self.headers)
        return answer.data or answer.status


def at(evse):
    return {"location_id": "1", "evse_uid": evse and f"1-{evse}"}


async def report(charger, status):
    if charger.version == "1.6":
        return await charger.call("StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": status})
    said = {"evseId": 1, "connectorId": 1, "connectorStatus": status.replace("Preparing", "Occupied")}
    return await charger.call("StatusNotification", said | {"timestamp": charger.clock.stamp()})


def start_tokens(charger):
    old, new = charger.sent("RemoteStartTransaction"), charger.sent("RequestStartTransaction")
    return [each["idTag"] for each in old] + [each["idToken"]["idToken"] for each in new]


def answering(action, *answer):
    return lambda asked, payload: answer if asked == action else agree(asked, payload)


@pytest.fixture
async def homes(alpha, new_partner):
    partner = await new_partner(parties=["FR*PAR EMSP", "FR*OTH EMSP"])
    await alpha.yard(4, per_kwh="0.25", limit_amps=63, policy="deadline", **PUBLIC)
    return Home(partner, "PAR"), Home(partner, "OTH")


@pytest.mark.parametrize("version", ["1.6", pytest.param("2.0.1", marks=pytest.mark.slow)])
async def test_only_a_guests_own_party_starts_follows_stops_and_unlocks(
    alpha, homes, new_partner, wire, clock, version
):
    home, other = homes
    charger = await wire(version=version)
    await report(charger, "Preparing")
    stranger = await new_partner("STRANGER", registered=False)
    assert await home.start(1, response_url=stranger.url_of("commands", "SENDER")) == "rejected"
    assert [await home.start(9), await home.start(1, token=other.token())] == ["rejected", "rejected"]
    assert await home.start(2) == "EVSE_INOPERATIVE"
    assert await home.start(authorization_reference="ref-1") == "ACCEPTED"  # only one EVSE is online
    first = home.last
    assert (await home.post("START_SESSION", first))["result"] == "ACCEPTED"
    await until(lambda: home.results(first), ["ACCEPTED", "ACCEPTED"])
    (token,) = start_tokens(charger)

    assert await charger.start(token, at=clock.stamp()) == "Accepted"
    shown = "id", "status", "kwh", "auth_method", "authorization_reference", "evse_uid"
    await until(lambda: home.sessions(*shown), [("1", "ACTIVE", 0, "COMMAND", "ref-1", "1-1")])
    await clock.sleep(30)
    await charger.report(1100)
    await until(lambda: home.sessions("kwh"), [(0.1,)], seconds=90)

    need = {"energy_need": 20, "departure_time": clock.stamp(minutes_ago=-300)}
    assert [await other.prefer(1, **need), await home.prefer(1, energy_need=20)] == [404, "DEPARTURE_REQUIRED"]
    assert await home.prefer(1, **need) == "ACCEPTED"
    assert (await alpha.run("session show-need", id=1))["kwh"] == 20

    assert await other.sessions("id") == []
    assert [await other.ask("STOP_SESSION", session_id="1"), await other.unlock(1)] == ["unknown_session", "rejected"]
    assert await home.ask("STOP_SESSION", session_id="1") == "ACCEPTED"
    assert len(charger.sent("RemoteStopTransaction") + charger.sent("RequestStopTransaction")) == 1
    await charger.stop(1400)
    ended = [("COMPLETED", 0.4, {"excl_vat": 0.1, "incl_vat": 0.12})]
    await until(lambda: home.sessions("status", "kwh", "total_cost"), ended)
    await until(lambda: home.partner.asked("PUT", "sessions")[-1].body["status"], "COMPLETED")
    assert await home.prefer(1, **need) == "NOT_POSSIBLE"

    charger.answer = answering("UnlockConnector", 3, {"status": "UnlockFailed"})
    assert await home.unlock(1) == "FAILED"
    charger.answer = answering("UnlockConnector", 3, {"status": "Unlocked"})
    assert await home.unlock(1) == "ACCEPTED"
    await report(charger, "Available")
    await report(charger, "Preparing")
    assert await home.unlock(1) == "rejected"

    await alpha.run("session void", id=1)
    await until(lambda: home.sessions("status", "total_cost"), [("INVALID", None)], seconds=90)
    await alpha.run("peer suspend", id="PARTNER")
    assert await home.sessions("id") == [("1",)]
    assert await home.start(1) == "rejected"
    await alpha.run("peer resume", id="PARTNER")
    await alpha.run("site set", name="yard", public=False)
    assert await home.start(1) == "rejected"


async def test_a_reservation_is_replaced_used_cancelled_or_runs_out(alpha, homes, wire, clock):
    home, other = homes
    chargers = [await wire(f"CP{n}", version) for n, version in enumerate(["1.6", "2.0.1", "1.6"])]
    for charger in chargers:
        await report(charger, "Available")
    card = home.token("04A1B2C3", "RFID")
    assert [await home.start(), await home.reserve("a", 1, minutes=120)] == ["REJECTED", "rejected"]
    assert await home.reserve("a", 2, token=card) == "ACCEPTED"
    assert await home.reserve("A", 1, token=card, authorization_reference="ref-2") == "ACCEPTED"
    assert (chargers[0].sent("ReserveNow")[0]["idTag"], len(chargers[1].sent("CancelReservation"))) == ("04A1B2C3", 1)
    assert picked(await alpha.run("reservation list"), "charger", "provider") == [("CP0", "PARTNER")]
    assert await other.ask("CANCEL_RESERVATION", reservation_id="a") == "UNKNOWN_RESERVATION"
    assert [await other.reserve("a", 1), await other.start(1)] == ["EVSE_OCCUPIED", "EVSE_OCCUPIED"]
    assert await other.reserve("a") == "ACCEPTED"
    reserving = other.last
    assert await home.reserve("b", token=home.token("APP2")) == "REJECTED"  # half of the site is held
    await until(lambda: home.sessions("id", "status", "evse_uid"), [("R1", "RESERVATION", "1-1")])

    assert [await chargers[0].start(uid, at=clock.stamp()) for uid in ("T0", "04a1b2c3")] == ["Invalid", "Accepted"]
    await until(lambda: home.sessions("id", "status", "authorization_reference"), [("R1", "ACTIVE", "ref-2")])
    assert home.partner.asked("POST", "tokens") == []
    assert await home.ask("STOP_SESSION", session_id="r1") == "ACCEPTED"

    await chargers[0].stop(1010, at=clock.stamp(minutes_ago=-1))
    assert (await until(lambda: home.partner.asked("POST", "cdrs")))[0].body["session_id"] == "R1"

    await alpha.run("reservation cancel", id=2)
    await until(lambda: other.results(reserving), ["ACCEPTED", "CANCELED_RESERVATION"])
    assert await other.reserve("b", 2) == "ACCEPTED"
    reserving = other.last
    assert await other.ask("CANCEL_RESERVATION", reservation_id="B") == "ACCEPTED"
    assert await other.reserve("c", 3, minutes=1) == "ACCEPTED"
    await clock.jump(150)
    await until(lambda: other.sessions("status"), [("COMPLETED",)] * 3, seconds=90)
    assert other.results(reserving) == ["ACCEPTED"]

    chargers[1].answer = answering("ReserveNow", 3, {"status": "Faulted"})
    assert await other.reserve("d", 2) == "EVSE_INOPERATIVE"
    assert await alpha.run("reservation list") == []
    assert [await other.reserve("d", 3), await other.start()] == ["ACCEPTED", "ACCEPTED"]
    assert await chargers[2].start(start_tokens(chargers[2])[0], at=clock.stamp()) == "Accepted"
    assert await alpha.run("reservation list") == []


async def test_an_emergency_vehicle_waits_for_no_reservation_and_keeps_its_cable(alpha, homes, wire, clock):
    home, _ = homes
    charger = await wire()
    await report(charger, "Available")
    await alpha.run("priority grant", token="T1", level=1)
    assert await home.reserve("a", 1) == "ACCEPTED"
    assert charger.sent("ReserveNow") == []  # or it would turn the card away by itself
    assert [await charger.start(uid, at=clock.stamp()) for uid in ("T0", "T1")] == ["Invalid", "Accepted"]
    assert await home.unlock(1) == "rejected"


async def test_credit_bays_and_the_caps_hold_for_commands(alpha, homes, wire, monkeypatch):
    home, other = homes
    for n in range(2):
        await report(await wire(f"CP{n}"), "Available")
    await alpha.run("group add", name="staff")
    await alpha.run("bay add", charger="CP1", group=["staff"])
    assert [await home.start(2), await home.reserve("a", 2)] == ["rejected"] * 2  # a bay is not published
    await alpha.run("peer set", id="PARTNER", credit_limit="0")
    assert [await home.start(1), await home.reserve("a", 1)] == ["REJECTED"] * 2
    await alpha.run("peer set", id="PARTNER", credit_limit="100")
    await alpha.run("bay remove", charger="CP1")

    monkeypatch.setattr("csms.roaming.guest_reservations._DAILY_TIME", timedelta(minutes=15))  # an hour for this site
    assert [await home.reserve("a", 1, minutes=40), await home.reserve("b", 2, minutes=5)] == ["ACCEPTED", "REJECTED"]
    assert [await other.reserve("a", 2, minutes=minutes) for minutes in (30, 15)] == ["REJECTED", "ACCEPTED"]
    monkeypatch.setattr("csms.roaming.ocpi.cpo.commands.receiver._MAX_PER_MINUTE", 6)
    assert await home.start(1) == "rejected"


@pytest.mark.slow
async def test_commands_are_limited_and_a_result_outlives_a_restart(alpha, homes, wire, clock, monkeypatch):
    monkeypatch.setattr("csms.roaming.ocpi.cpo.commands.receiver._MAX_IN_FLIGHT", 1)
    home, _ = homes
    charger = await wire(answer=answering("RemoteStartTransaction"))
    home.partner.answers["POST", "commands"] = Answer(code=3000, status=500)
    silent = home.new(token=home.token(), **at(1))
    assert [(await home.post("START_SESSION", silent))["result"] for _ in range(2)] == ["ACCEPTED", "ACCEPTED"]
    assert await home.start(2) == "rejected"
    await until(lambda: home.results(silent), ["TIMEOUT", "TIMEOUT"])
    await alpha.restart()
    del home.partner.answers["POST", "commands"]
    home.partner.requests.clear()
    await clock.sleep(70)
    assert (home.results(silent), len(start_tokens(charger))) == (["TIMEOUT"], 1)


@pytest.mark.slow
async def test_a_charge_that_the_publisher_missed_is_published_and_corrected(alpha, homes, wire, monkeypatch):
    home, _ = homes
    token = home.token("04A1B2C3", "RFID") | {"whitelist": "ALWAYS"}
    assert (await home.partner.call("PUT", "tokens", "RECEIVER", "FR/PAR/04A1B2C3", token)).code == 1000
    with monkeypatch.context() as patch:
        patch.setattr("csms.roaming.ocpi.cpo.sessions.publisher._publish_changes", lambda _: asyncio.sleep(0))
        await (await wire()).charge("04A1B2C3", 4000)
        assert await home.sessions("id") == []
        await alpha.stop()
    await alpha.start()
    await until(lambda: home.sessions("status", "auth_method", "kwh"), [("COMPLETED", "WHITELIST", 4)])
    await alpha.run("session correct", id=1, kwh="2")
    await until(lambda: home.sessions("kwh", "total_cost"), [(2, {"excl_vat": 0.5, "incl_vat": 0.6})], seconds=90)


@pytest.mark.parametrize(
    ("kind", "cause", "answer", "result"),
    [
        ("START_SESSION", "no-car", "Rejected", "REJECTED"),
        ("START_SESSION", "in-use", "Rejected", "EVSE_OCCUPIED"),
        ("START_SESSION", "no-car", "NotImplemented", "NOT_SUPPORTED"),
        ("START_SESSION", "no-agreement", "", "REJECTED"),
        ("RESERVE_NOW", "refused", "Occupied", "EVSE_OCCUPIED"),
        ("RESERVE_NOW", "refused", "Unavailable", "EVSE_INOPERATIVE"),
        ("STOP_SESSION", "offline", "", "FAILED"),
        ("UNLOCK_CONNECTOR", "no-answer", "InternalError", "FAILED"),
        ("STOP_SESSION", "no-answer", "", "TIMEOUT"),
        ("UNLOCK_CONNECTOR", "refused", "NotSupported", "NOT_SUPPORTED"),
        ("UNLOCK_CONNECTOR", "refused", "OngoingAuthorizedTransaction", "REJECTED"),
    ],
)
def test_a_chargers_answer_becomes_a_result_without_its_id(kind, cause, answer, result):
    found = result_of(kind, refusal("SECRET", 1, cause, answer), "PARTNER")
    assert (found.result, "SECRET" in found.message[0].text) == (result, False)
    assert result_of(kind, Invalid("advice-bad-code"), "PARTNER").result == "REJECTED"


@pytest.mark.parametrize(
    ("profile", "kwh", "hours", "plans_by_needs", "response"),
    [
        ("CHEAP", 10, 5, True, "PROFILE_TYPE_NOT_SUPPORTED"),
        ("GREEN", 10, 5, True, "PROFILE_TYPE_NOT_SUPPORTED"),
        ("FAST", None, None, True, "ACCEPTED"),
        ("REGULAR", 24, 2, True, "ACCEPTED"),
        ("REGULAR", 25, 2, True, "NOT_POSSIBLE"),
        ("REGULAR", -1, 2, True, "NOT_POSSIBLE"),
        ("REGULAR", 2001, None, False, "NOT_POSSIBLE"),
        ("REGULAR", 10, -1, True, "NOT_POSSIBLE"),
        ("REGULAR", 10, 32 * 24, True, "NOT_POSSIBLE"),
        ("REGULAR", None, 2, True, "ENERGY_NEED_REQUIRED"),
        ("REGULAR", None, 2, False, "ACCEPTED"),
    ],
)
def test_preferences_get_a_true_answer(profile, kwh, hours, plans_by_needs, response):
    leaves_at = hours and NOW + timedelta(hours=hours)
    wanted = ChargingPreferences(profile_type=profile, energy_need=kwh, departure_time=leaves_at)
    assert judge(wanted, Stay(2000, 11000, plans_by_needs), NOW) == response
