"""Our drivers at a partner's chargers, through their page and `csms roam`."""

import re
from zoneinfo import ZoneInfo

import pytest

from csms.roaming.reported_charges import progress_after
from tests.support.databases import tables_that_mention
from tests.support.money import picked
from tests.support.provider import Refused
from tests.support.servers.ocpi_host import CARDS, CARDS_ONLY, FIRST, SECOND, Host
from tests.support.servers.ocpi_partner import Answer
from tests.support.waiting import until

ANN, BOB = CARDS
CHARGE = f"/me/charge?code={FIRST}"


@pytest.fixture
async def host(partner):
    return await Host(partner).open()


async def home(phone):
    return (await phone.get("/me/")).text


async def shows(phone, text):
    return text in await home(phone)


async def newest_id(phone):
    return re.search(r'id="away-(\d+)"', (await phone.get("/me/")).html)[1]


@pytest.mark.parametrize(
    ("stage", "known", "has_energy", "is_reservation", "progress"),
    [
        ("charging", "not-started", False, False, "charging"),
        ("waiting", "not-started", False, False, "not-started"),
        ("waiting", "reserved", False, True, "reserved"),
        ("reserved", "ended", False, True, "ended"),
        ("ended", "waiting", False, False, "not-started"),
        ("ended", "waiting", True, False, "ended"),
        ("ended", "waiting", False, True, "ended"),
        ("ended", "not-started", False, True, "not-started"),
        ("ended", None, False, False, "ended"),
    ],
)
def test_what_a_report_makes_of_a_charge(stage, known, has_energy, is_reservation, progress):
    assert progress_after(stage, known, has_energy=has_energy, is_reservation=is_reservation) == progress


async def test_a_driver_finds_starts_follows_and_stops_a_charger(alpha, host, driver, new_partner, clock):
    ann, bob = await driver("Ann"), await driver("Bob")
    other = await new_partner("OTHER", parties=["BE*OTH CPO"])
    await chargers_are_found(alpha, host, ann)
    await a_failed_start_does_not_look_like_charging(host, ann, other)

    host.result = "ACCEPTED"
    assert (await ann.post(f"/me/charge?code={SECOND}&connector=2")).status == 303
    start = host.sent("START_SESSION")[-1]
    assert picked([start], "location_id", "evse_uid", "connector_id") == [("L1", "u2", "B")]
    assert picked([start["token"]], "uid", "type", "party_id") == [(ANN, "RFID", "ALP")]
    query = "select quoted_tariff from authorizations where authid = $1"
    assert (await alpha.db.fetchval(query, start["authorization_reference"]))["currency"] == "EUR"
    assert await shows(ann, "The charger is starting")

    await host.report("s1", command=start, evse_uid="U2", connector_id="b")
    change = {"kwh": 7.25, "total_cost": {"excl_vat": 2.9, "incl_vat": 3.48}, "last_updated": clock.stamp()}
    await host.partner.call("PATCH", "sessions", "RECEIVER", "fr/par/S1", change)
    await host.tell(start, "FAILED")
    assert re.search(
        r"FR\*PAR\*E2 1 Rue Haute, 75010 Paris PARTNER charging Energy 7.\d kWh Cost €3.48", await home(ann)
    )
    assert picked(await alpha.run("driver charges", name="Ann"), "state", "energy_wh") == [("active", 7250)]
    with pytest.raises(Refused, match="is charging"):
        await alpha.run("driver erase", name="Ann")
    with pytest.raises(Refused, match="is charging"):
        await alpha.run("peer unregister", id="PARTNER")

    charge = await newest_id(ann)
    assert SECOND not in await home(bob)
    assert (await bob.post("/me/stop-reported", id=charge)).status == 404
    for verb in ("stop", "unlock"):
        with pytest.raises(Refused, match="with that driver's car"):
            await alpha.run(f"roam {verb}", code=SECOND, token=BOB)
    assert host.sent("STOP_SESSION") == host.sent("UNLOCK_CONNECTOR") == []

    host.result = None
    await ann.post("/me/stop-reported", id=charge)
    assert await shows(ann, "stopping")
    await host.tell(host.sent("STOP_SESSION")[0], "REJECTED")
    assert await shows(ann, "has not confirmed the stop")
    host.result = "ACCEPTED"
    await ann.post("/me/stop-reported", id=charge)
    assert [each["session_id"] for each in host.sent("STOP_SESSION")] == ["s1", "s1"]
    await host.report("s1", "COMPLETED", command=start, kwh=8)
    assert SECOND not in await home(ann)
    await alpha.run("roam unlock", code=SECOND, token=ANN)
    assert picked(host.sent("UNLOCK_CONNECTOR"), "evse_uid", "connector_id") == [("u2", "B")]
    urls = [each.body["response_url"] for each in host.partner.asked("POST", "commands")]
    assert len({*urls}) == len(urls)

    assert "1 Rue Haute" in (await alpha.download("driver export", name="Ann")).decode()
    await alpha.run("driver erase", name="Ann")
    assert (await host.partner.call("GET", "sessions", "RECEIVER", "FR/PAR/s1")).status == 404
    assert await alpha.db.fetchval("select count(*) from ocpi_sent_commands") == 0
    card_lists = {"ocpi_published", "published_cards"}  # they follow in the background, as test_own_tokens shows
    assert await tables_that_mention(alpha, ANN) - card_lists == {"authorizations"}  # for the partner's bill


async def chargers_are_found(alpha, host, ann):
    private = {"publish": False, "publish_allowed_to": [{"uid": BOB, "type": "RFID"}]}
    await host.location("L3", "Depot", "48.880", [host.evse("FR*PAR*E4")], **private)
    await host.location("L4", "Parc", "48.950", [host.evse("FR*PAR*E5") | {"evse_id": None}])
    assert "/me/nearby" in (await ann.get("/me/")).links
    await what_helps_to_find_it_is_shown(host, ann)
    page = await ann.post("/me/nearby", latitude="48.872", longitude="2.355")
    first = r"Gare <b>Nord</b> 1 Rue Haute, 75010 Paris 1 km Type 2 · 11 kW €0.48 a kWh FR\*PAR\*E1 free"
    assert re.search(rf"{first} .*CCS · 150 kW.* in use Mairie .* 3.1 km .* Parc", page.text)
    assert ("Depot" in page.text, "48.872" in page.html, "b" in dict(page.tags)) == (False, False, False)
    assert await alpha.db.fetchval("select count(*) from form_submissions") == 0
    without_id = [link for link in page.links if "code=" in link][-1]
    assert "Start charging Plug in" in (await ann.get(without_id)).text
    await alpha.run("peer suspend", id="PARTNER")
    assert "Rue Haute" not in (await ann.get(without_id)).text
    await alpha.run("peer resume", id="PARTNER")
    assert "Mairie" in (await ann.post("/me/nearby", town="75010")).text
    for search in ({"town": "Lyon"}, {"latitude": "nan", "longitude": "2"}, {"town": "\0"}):
        assert "No charger was found" in (await ann.post("/me/nearby", **search)).text
    for code in ("frpare1", "PARTNER*FR*PAR*E1", "https%3A%2F%2Fqr.example%2FFR*PAR*E1"):
        assert "11 kW Price, with VAT €0.48 a kWh" in (await ann.get(f"/me/charge?code={code}")).text
    assert "We cannot find that charger" in (await ann.get("/me/charge?code=FR*PAR*E4")).text
    assert (await alpha.run("roam quote", code="FR*PAR*E4", token=BOB))["provider"] == "PARTNER"
    assert "A phone cannot start this charger" in (await ann.post(f"/me/charge?code={CARDS_ONLY}")).text
    assert "Choose the connector" in (await ann.post(f"/me/charge?code={SECOND}")).text
    assert host.partner.asked("POST", "commands") == []


async def what_helps_to_find_it_is_shown(host, ann):
    today = host.clock.now().astimezone(ZoneInfo("Europe/Paris")).isoweekday()
    evse = host.evse("FR*PAR*E6", [host.plug("1", standard="IEC_60309_2_three_32")], physical_reference="<u>7")
    told = {"operator": {"name": "Volt"}, "directions": [{"language": "fr", "text": "Niveau <s>"}], "city": "Nice"}
    for weekday in (today, today % 7 + 1):
        day = {"weekday": weekday, "period_begin": "00:00", "period_end": "23:59"}
        hours = {"twentyfourseven": False, "regular_hours": [day]}
        await host.location("L6", "Port", "43.700", [evse], opening_times=hours, postal_code="06000", **told)
        text = (await ann.get("/me/charge?code=FR*PAR*E6")).text
        assert re.search("<u>7 · 1 Rue Haute, 06000 Nice Volt .*Niveau <s> CEE 32 A", text)
        assert ("closed now" in text) == (weekday != today)


async def a_failed_start_does_not_look_like_charging(host, ann, other):
    host.result, host.message = "EVSE_OCCUPIED", [{"language": "fr", "text": "Non"}, {"language": "en", "text": "<i>"}]
    assert re.search("A car is already charging .* PARTNER: <i>", (await ann.post(CHARGE)).text)
    host.response = "REJECTED"
    assert "The charger would not start" in (await ann.post(CHARGE)).text
    host.response, host.result = "ACCEPTED", "REJECTED"
    with pytest.raises(Refused, match="PARTNER refuses: <i>"):
        await host.partner.provider.run("roam start", code=FIRST, token=ANN)
    host.response = "REJECTED"
    host.response, host.result = "ACCEPTED", None
    assert await shows(ann, "Nothing is charging")

    await ann.post(CHARGE)
    start = host.sent("START_SESSION")[-1]
    assert (await other.send("POST", start["response_url"], {"result": "ACCEPTED"})).status == 404
    for result in ("EVSE_INOPERATIVE", "ACCEPTED"):
        assert (await host.tell(start, result)).code == 1000
    assert await shows(ann, "did not begin This connector is out of service")
    await ann.post("/me/hide-away", id=await newest_id(ann))

    await ann.post(CHARGE)
    await host.clock.jump(31)
    assert await shows(ann, "the start ends by itself. Remove from this page")
    await host.clock.jump(60)
    assert await shows(ann, "Charging did not begin")
    await ann.post("/me/hide-away", id=await newest_id(ann))


async def test_reservations_lost_answers_and_blocked_cards(alpha, host, driver, clock):
    ann, bob = await driver("Ann"), await driver("Bob")
    await ann.post(CHARGE, reserve="yes")
    assert await shows(ann, "It is kept for you until")
    assert "You already have a reservation" in (await ann.post(CHARGE, reserve="yes")).text
    await ann.post("/me/stop-reported", id=await newest_id(ann))
    assert host.sent("CANCEL_RESERVATION")[0]["reservation_id"] == host.sent("RESERVE_NOW")[0]["reservation_id"]
    await ann.post(CHARGE, reserve="yes")
    await host.tell(host.sent("RESERVE_NOW")[-1], "CANCELED_RESERVATION")
    assert await shows(ann, "PARTNER has cancelled your reservation")
    await ann.post("/me/hide-away", id=await newest_id(ann))
    await bob.post(CHARGE, reserve="yes")
    await bob.post("/me/hide-away", id=await newest_id(bob))
    assert "You already have a reservation" in (await bob.post(CHARGE, reserve="yes")).text
    await host.tell(host.sent("RESERVE_NOW")[-1], "CANCELED_RESERVATION")

    # A reservation's Session goes on as that of a start, whose answer is lost.
    await alpha.run("roam reserve", code=FIRST, token=ANN)
    await host.report("s1", "RESERVATION", command=host.sent("RESERVE_NOW")[-1])
    answer = host.partner.answers["POST", "commands"]
    host.partner.answers["POST", "commands"] = Answer(code=None, status=502)
    assert "provider does not answer" in (await ann.post(CHARGE)).text
    host.partner.answers["POST", "commands"] = answer
    await host.report("s1", command=host.sent("START_SESSION")[-1])
    assert re.findall("PARTNER (charging|reserved|starting)", await home(ann)) == ["charging"]

    # A Session that is not pushed is pulled while its driver waits.
    await bob.post(CHARGE)
    host.partner.lists["sessions"] = [host.session("s2", card=BOB, total_cost={"excl_vat": 1})]
    await clock.jump(31)
    await until(lambda: shows(bob, "Cost without VAT €1.00"))
    assert (await home(bob)).count("PARTNER") == 1
    await host.report("s2", "COMPLETED", card=BOB)

    await host.report("s3", card=BOB)
    await host.report("s4", card="STRANGER")
    assert (await host.partner.call("GET", "sessions", "RECEIVER", "FR/PAR/s4")).status == 404
    assert await shows(bob, "Stop charging")
    host.result = "TIMEOUT"
    await alpha.run("token block", id=BOB)
    await clock.jump(300)
    await until(lambda: alpha.column("alert list", "condition"), ["refused-token-at-peer"])
    assert "/me/nearby" not in (await bob.get("/me/")).links
    with pytest.raises(Refused, match="refused: blocked"):
        await alpha.run("roam start", code=FIRST, token=BOB)
    host.result = "ACCEPTED"
    for _ in range(2):
        await clock.jump(300)
        await clock.sleep(1)
    await until(lambda: alpha.run("alert list"), [], seconds=120)
    assert {each["session_id"] for each in host.sent("STOP_SESSION")} == {"s3"}

    await alpha.run("peer set", id="PARTNER", resale_vat="10")
    await host.report("s1", kwh=5, total_cost={"excl_vat": 2, "incl_vat": 2.4})
    assert await shows(ann, "Cost €2.20")
    assert "€0.44 a kWh" in (await ann.get(CHARGE)).text

    await alpha.run("driver set", name="Ann", prepaid=True)
    with pytest.raises(Refused, match="refused: no-credit"):
        await alpha.run("roam start", code=FIRST, token=ANN)
