from datetime import datetime, timedelta

import pytest

from csms.authorization.offline import charger_state
from csms.authorization.offline.allowed_tokens import read_allowed_tokens
from csms.roaming.ocpi.cpo.tokens.guests import guest_of
from tests.support.provider import PUBLIC, Refused
from tests.support.sample_data.partner_objects import push_token, token
from tests.support.servers.ocpi_partner import Answer
from tests.support.waiting import until

SILENT, UNKNOWN = Answer(code=None, status=503), Answer(code=2004, status=404)


async def last_guest(alpha):
    guest = await guest_of(alpha.db, await alpha.db.fetchval("select max(id) from sessions"))
    return guest.cdr_token.contract_id, guest.auth_method, guest.authorization_reference


async def listed_offline(alpha):
    now = alpha.clock.now()
    (state,) = await charger_state.load(alpha.db, None, now)
    entries = (await read_allowed_tokens(alpha.db, now))._entries(state)
    return {entry.token.uid for entry in entries} - {"T0"}


@pytest.fixture
async def charger(alpha, partner, wire):
    await alpha.yard(per_kwh="0.25", **PUBLIC)
    await alpha.run("peer set", id="PARTNER", invoicing="monthly")
    return await wire()


async def test_the_whitelist_decides_when_the_home_is_asked(alpha, partner, charger, clock):
    async def show(uid, answer):
        partner.answers["POST", "tokens"], before = answer, len(partner.asked("POST", "tokens"))
        return await charger.authorize(uid), len(partner.asked("POST", "tokens")) > before

    cases = {  # whether it is asked, and the results if it says yes, says no, or is silent
        ("ALWAYS", True): (False, "Accepted Accepted Accepted"),
        ("ALWAYS", False): (False, "Blocked Blocked Blocked"),
        ("ALLOWED", True): (False, "Accepted Accepted Accepted"),
        ("ALLOWED", False): (True, "Accepted Expired Blocked"),
        ("ALLOWED_OFFLINE", True): (True, "Accepted Expired Accepted"),
        ("ALLOWED_OFFLINE", False): (True, "Accepted Expired Blocked"),
        ("NEVER", True): (True, "Accepted Expired Invalid"),
        ("NEVER", False): (True, "Accepted Expired Blocked"),
    }
    await alpha.run("peer set", id="PARTNER", allow_offline=True)
    for n, ((whitelist, valid), (is_asked, results)) in enumerate(cases.items()):
        sent = await push_token(partner, f"04a1b2c{n}", whitelist, valid=valid)
        answers = {"allowed": "ALLOWED", "token": sent}, {"allowed": "EXPIRED"}, SILENT
        shown = [await show(f"04:A1:B2:C{n}", answer) for answer in answers]
        assert shown == [(each, is_asked) for each in results.split()], (whitelist, valid)
    asked = partner.asked("POST", "tokens")[-1]
    assert (asked.path, asked.query) == ("04a1b2c7/authorize", {"type": "RFID"})
    assert (asked.body, asked.headers["OCPI-to-party-id"]) == ({"location_id": "1", "evse_uids": ["1-1"]}, "PAR")

    never = {"allowed": "ALLOWED", "token": token(clock, "04a1b2c6", "NEVER"), "authorization_reference": "same"}
    partner.answers["POST", "tokens"] = never
    info = (await charger.call("Authorize", {"idTag": "04A1B2C6"}))["idTagInfo"]
    assert datetime.fromisoformat(info["expiryDate"]) <= clock.now() + timedelta(minutes=15)
    for _ in range(2):
        await charger.charge("04A1B2C6", 1000)
        assert await last_guest(alpha) == ("FR-PAR-C04a1b2c6", "AUTH_REQUEST", "same")
        await clock.sleep(1)
    assert await show("04A1B2C6", SILENT) == ("Invalid", True)
    assert await show("04A1B2C4", Answer(code=2000, status=401)) == ("Invalid", True)
    assert await show("04A1B2C6", never | {"location": {"location_id": "1", "evse_uids": ["9"]}}) == ("Invalid", True)

    # A charger has started it offline, and the token changes before its bill is made.
    partner.answers["POST", "tokens"] = SILENT
    await charger.start("04A1B2C6")
    await push_token(partner, "04a1b2c6", "NEVER", contract_id="OTHER")
    assert await last_guest(alpha) == ("FR-PAR-C04a1b2c6", "WHITELIST", None)
    assert await alpha.db.fetchval("select began_offline from sessions order by id desc")

    await push_token(partner, "T0", valid=False)
    await push_token(partner, "APP1", type="APP_USER")
    assert [await show(uid, never) for uid in ("T0", "APP1", "PARTNER*APP1")] == [
        ("Accepted", False),
        ("Invalid", False),
        ("Invalid", False),
    ]
    listed = await alpha.run("peer tokens", id="PARTNER", search="frparcapp")
    assert [(each["token"], each["type"], each["party"]) for each in listed] == [("APP1", "APP_USER", "FR*PAR")]

    cleared = len(charger.sent("ClearCache"))
    assert await charger.authorize("04A1B2C0") == "Accepted"
    await push_token(partner, "04a1b2c0", valid=False)
    await until(lambda: len(charger.sent("ClearCache")) > cleared, seconds=5)
    assert await charger.start("04A1B2C0", at=clock.stamp()) == "Blocked"


async def test_a_card_that_was_never_sent_reaches_only_a_peer_that_asked_for_it(
    alpha, partner, new_partner, charger, clock
):
    hub = await new_partner("HUB", parties=["EU*HUB HUB"])
    partner.answers["POST", "tokens"] = {"allowed": "ALLOWED", "token": token(clock, "0A0B0C0D", "ALLOWED")}
    assert (await charger.authorize("0A0B0C0D"), partner.asked("POST", "tokens")) == ("Invalid", [])
    assert await charger.authorize("PARTNER*0a0b0c0d") == "Accepted"
    await alpha.run("peer set", id="PARTNER", card_prefix=["0A"], allow_offline=True)
    assert [await charger.authorize(uid) for uid in ("0A0B0C0D", "0A000000")] == ["Accepted", "Invalid"]
    partner.answers["POST", "tokens"] = SILENT
    await clock.jump(3600)
    await charger.connect(boot=False)
    assert await charger.start("0A0B0C0D", at=clock.stamp()) == "Accepted"
    assert await last_guest(alpha) == ("FR-PAR-C0A0B0C0D", "WHITELIST", None)

    await alpha.run("peer set", id="HUB", card_prefix=["*"])
    hub.answers["POST", "tokens"] = UNKNOWN
    for uid in ("0A0B0C0D", "4711", "VID:001A2B3C4D5E", "99887766"):
        await charger.authorize(uid)
    (asked,) = hub.asked("POST", "tokens")
    assert (asked.path, "OCPI-to-party-id" in asked.headers) == ("99887766/authorize", False)
    assert "99887766" in await alpha.column("token unknown", "id")
    for kind, status in (("APP_USER", "Invalid"), ("RFID", "Accepted")):
        hub.answers["POST", "tokens"] = {
            "allowed": "ALLOWED",
            "token": token(clock, "99887766", party="BE*ONE", type=kind),
        }
        assert await charger.authorize("99887766") == status

    await push_token(hub, "55", party="BE*ONE", group_id="G")
    await push_token(partner, "56", group_id="G")
    parents = {(await charger.call("Authorize", {"idTag": uid}))["idTagInfo"]["parentIdTag"] for uid in ("55", "56")}
    assert len(parents) == 2
    await push_token(hub, "55", party="BE*TWO")
    await push_token(hub, "56", party="BE*TWO")
    assert [await charger.authorize(uid) for uid in ("55", "56")] == ["Invalid", "Invalid"]


async def test_priority_by_contract_id_opens_a_private_site_to_that_peers_cards(alpha, partner, new_partner, wire):
    await alpha.yard()
    other = await new_partner("OTHER", parties=["BE*OTH EMSP"])
    contract = {"contract_id": "FR-PAR-C11200000-X"}
    sent = await push_token(partner, "04A1B2C3", "NEVER", **contract)
    await push_token(partner, "APP1", type="APP_USER", **contract)
    await push_token(partner, "04A1B2C4", "NEVER")
    partner.answers["POST", "tokens"] = {"allowed": "ALLOWED", "token": sent}
    granted = await alpha.run("priority grant", token="frparc11200000x", level="2")
    assert granted["token"] == "PARTNER*FRPARC11200000X"
    await push_token(other, "04A1B2C5", party="BE*OTH", **contract)
    with pytest.raises(Refused, match="several peers"):
        await alpha.run("priority grant", token="FR-PAR-C11200000-X", level="1")
    await alpha.run("priority grant", token="partner*FR*PAR*C11200000*X", level="1")
    assert await alpha.column("priority list", "level") == ["1"]

    charger = await wire()
    assert [await charger.authorize(uid) for uid in ("04A1B2C4", "04A1B2C5")] == ["Invalid", "Invalid"]
    assert partner.asked("POST", "tokens") == []
    assert {*await alpha.column("token unknown", "id")} == {"04A1B2C4", "04A1B2C5"}
    await alpha.run("peer set", id="PARTNER", credit_limit="0")
    assert await charger.start("04A1B2C3") == "Accepted"
    assert ((await alpha.session())["priority"], partner.asked("POST", "tokens")[0].body) == ("1", None)
    assert await listed_offline(alpha) == {"04A1B2C3", "PARTNER*04A1B2C3"}
    await push_token(partner, "04A1B2C3", "NEVER", valid=False, **contract)
    assert await listed_offline(alpha) == set()

    level = "select current_priority::text from sessions"
    await alpha.run("priority grant", token="PARTNER*fr-par-c11200000-x", level="3")
    await until(lambda: alpha.db.fetchval(level), "3")
    await alpha.run("priority revoke", token="PARTNER*FR-PAR-C11200000-X")
    await until(lambda: alpha.db.fetchval("select current_priority is null from sessions"))


async def test_a_remote_start_gets_the_priority_of_its_contract(alpha, partner, charger, clock):
    await alpha.run("priority grant", token="PARTNER*frparcapp1", level="2")
    await alpha.run("peer set", id="PARTNER", credit_limit="0")
    start = {"token": token(clock, "APP1", "NEVER", type="APP_USER"), "location_id": "1", "evse_uid": "1-1"}
    start |= {"response_url": partner.url_of("commands", "SENDER"), "authorization_reference": "r1"}
    await partner.call("POST", "commands", "RECEIVER", "START_SESSION", start)
    (asked,) = await until(lambda: charger.sent("RemoteStartTransaction"))
    partner.answers["POST", "tokens"] = SILENT
    await alpha.run("peer set", id="PARTNER", allow_offline=True)
    assert await charger.authorize("PARTNER*APP1") == "Invalid"
    assert await charger.start(asked["idTag"], at=clock.stamp()) == "Accepted"
    assert ((await alpha.session())["priority"], *await last_guest(alpha)) == ("2", "FR-PAR-CAPP1", "COMMAND", "r1")


async def test_only_a_clear_yes_or_an_emergency_grant_lets_a_card_in(alpha, partner, charger):
    async def show(uid, *answers):
        shown = set()
        for answer in answers:
            partner.answers["POST", "tokens"] = answer
            shown.add(await charger.authorize(uid))
        return shown

    sent = await push_token(partner, "04A1B2C3", "ALLOWED_OFFLINE")
    yes, no = {"allowed": "ALLOWED"}, {"allowed": "BLOCKED"}
    unclear = None, "BLOCKED", {"Allowed": "BLOCKED"}, [no, no], Answer(no, code=None), Answer(code=2000, status=401)
    odd = {"allowed": True}, {"allowed": ["ALLOWED"]}, yes | {"location": {"location_id": "2"}}
    assert await show("04A1B2C3", *unclear, *odd, yes | {"token": sent | {"uid": "other"}}) == {"Invalid"}
    assert await show("04A1B2C3", no | {"token": {}}) == {"Blocked"}
    assert await show("04A1B2C3", yes, yes | {"token": {"uid": "04A1B2C3"}, "info": "Hi"}, SILENT) == {"Accepted"}

    await push_token(partner, "04A1B2C4", "NEVER")
    await alpha.run("priority grant", token="FR-PAR-C04A1B2C4", level="1")
    await alpha.run("peer set", id="PARTNER", card_prefix=["*"])
    assert await show("99887766", *[UNKNOWN] * 21) == {"Invalid"}  # so many guesses that no more are passed on
    assert await show("04A1B2C4", SILENT, *unclear) == {"Accepted"}
    assert [await show("04A1B2C4", answer) for answer in (no, SILENT)] == [{"Blocked"}, {"Invalid"}]

    # Its home accepts it again, and then leaves.
    assert (await show("04A1B2C4", yes), "04A1B2C4" in await listed_offline(alpha)) == ({"Accepted"}, True)
    await partner.call("DELETE", "credentials", "SENDER")
    await until(lambda: listed_offline(alpha), set())


async def test_a_grant_holds_for_one_party_and_no_other_can_shut_its_card_out(
    alpha, partner, new_partner, charger, clock
):
    async def level(uid):
        assert await charger.start(uid, at=clock.stamp()) == "Accepted", uid
        await clock.sleep(1)
        found = await alpha.db.fetchval("select current_priority::text from sessions order by id desc")
        await charger.stop(1000)
        return found

    hub = await new_partner("HUB", parties=["EU*HUB HUB"])
    named, unnamed = "BE-AMB-C1", "112"
    await push_token(hub, "0B000001", party="BE*BAD", contract_id=named)
    await push_token(hub, "0A000001", party="BE*AMB", contract_id=named)
    await push_token(hub, "0A000002", party="BE*AMB", contract_id=unnamed)
    await push_token(hub, "0B000002", party="BE*BAD", contract_id=unnamed)
    await push_token(hub, named, party="BE*BAD")
    await push_token(hub, "0A000001", party="BE*BAD")
    await push_token(partner, "0A000002")
    for contract in (named, unnamed):
        await alpha.run("priority grant", token=f"HUB*{contract}", level="1")
    assert [await level(uid) for uid in ("0A000001", "0A000002")] == ["1", "1"]
    assert [await level(uid) for uid in ("0B000001", "0B000002", named)] == [None] * 3
    assert {uid.removeprefix("HUB*") for uid in await listed_offline(alpha)} == {"0A000001", "0A000002"}


async def test_a_peer_that_names_a_residents_card_changes_nothing_for_them(alpha, partner, charger, clock):
    await alpha.run("token add", id="04A1B2C1", driver="Ann")
    for uid, valid in (("04A1B2C1", False), ("04A1B2C2", False), ("04A1B2C3", True)):
        await push_token(partner, uid, valid=valid)
    await alpha.run("peer set", id="PARTNER", credit_limit="0")
    cards = "04A1B2C1", "04A1B2C2", "04A1B2C3"
    assert [await charger.authorize(uid) == "Accepted" for uid in cards] == [True, False, False]
    await alpha.run("charger set", id="CP0", free=True)
    assert [await charger.authorize(uid) for uid in cards] == ["Accepted"] * 3

    await alpha.run("charger set", id="CP0", free=False)
    await alpha.run("site set", name="yard", public=False)
    await push_token(partner, "VID:001A2B3C4D5E", type="OTHER")
    assert await charger.authorize("VID:001A2B3C4D5E") == "Invalid"
    assert "VID:001A2B3C4D5E" in await alpha.column("token unknown", "id")
