"""What is in a charger's list, how it is written, what it costs, and what goes wrong with it."""

import pytest

from chargepoint_sim.car import Car
from csms.authorization.offline import allowed_tokens, charger_state
from csms.authorization.offline.service import LocalLists
from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect as connect_to
from csms.fleet.commands import CommandOutcome
from tests.support.clients.wire import agree
from tests.support.provider import PASSWORD, Provider, Refused, upload
from tests.support.waiting import until

CARD, OTHER_CARD, LONG_CARD = "5AC3E19B", "04A1B2C3D4E5F6", "E004015012345678"


@pytest.fixture(autouse=True)
async def chargers_and_cards(alpha):
    await alpha.yard(2)
    for name in ("CP0", "CP1"):
        await alpha.run("charger set", id=name, local_list=True)


async def add_tokens(alpha, *ids):
    await alpha.run("token import", file=upload("\n".join(["id", *ids])))


async def starts_offline(charger, token):
    charger.go_offline()
    status = await charger.plug_in(Car(), token)
    await charger.unplug()
    await charger.go_online()
    return status == "Accepted"


async def test_cards_are_listed_under_the_type_of_their_length_however_they_were_typed(alpha, connect, version):
    await add_tokens(alpha, "5a:c3:e1:9b", OTHER_CARD.lower(), LONG_CARD)
    await alpha.run("driver link-vehicle", name="Driver 0", vehicle="00:1a:2b:3c:4d:5e")
    charger = await connect(version=version)
    await until(lambda: charger.hardware.local_list, {"T0", "T1", CARD, OTHER_CARD, LONG_CARD, "VID:001A2B3C4D5E"})


@pytest.mark.parametrize(
    "faults", [["lower-case-cards"], ["cards-with-colons"], ["lower-case-cards", "cards-with-colons"]]
)
async def test_one_card_teaches_how_a_reader_writes_all_and_so_do_others_of_its_model(alpha, connect, either, faults):
    await add_tokens(alpha, CARD, OTHER_CARD)
    charger = await connect(*faults, version=either)
    await until(lambda: len(charger.hardware.local_list), 4)
    assert not await starts_offline(charger, CARD)
    assert await charger.plug_in(Car(), "DEADBEEF") == "Invalid"
    await until(lambda: charger.hardware.knows_offline(OTHER_CARD), seconds=3)
    assert await starts_offline(charger, CARD)

    alike = await connect(*faults, name="CP1", version=either)
    await until(lambda: alike.hardware.knows_offline(CARD), seconds=3)
    await alpha.run("reservation add", charger="CP1", token=OTHER_CARD)
    assert [await alike.plug_in(Car(), token) for token in (CARD, OTHER_CARD)] == ["Unavailable", "Accepted"]


async def test_a_pin_and_a_name_are_listed_as_they_were_shown_but_a_card_stays_a_card(alpha, connect):
    await add_tokens(alpha, "73519046", "12345678", "STAFF-7")
    charger = await connect("lower-case-cards", "cards-with-colons", version="2.0.1")
    other = await connect("lower-case-cards", name="CP1", version="2.1")
    for token in ("PIN:73519046", "12345678", "PIN:12345678", "Staff-7"):
        assert await charger.plug_in(Car(), token) == "Accepted"
        await charger.unplug()
    await until(lambda: charger.hardware.local_list, {"T0", "T1", "PIN:73519046", "12:34:56:78", "Staff-7"}, seconds=5)
    assert {"PIN:73519046", "Staff-7"} <= other.hardware.local_list


async def test_a_charger_that_calls_every_card_local_and_one_that_lacks_a_type(alpha, wire):
    def answer(action, payload):
        version = max([0, *(each["versionNumber"] for each in charger.sent("SendLocalList"))])
        own = {"GetLocalListVersion": (3, {"versionNumber": version}), "GetReport": (3, {"status": "NotSupported"})}
        return own.get(action) or agree(action, payload)

    def listed():
        entries = [entry for each in charger.sent("SendLocalList") for entry in each["localAuthorizationList"]]
        return {entry["idToken"]["idToken"]: entry["idToken"]["type"] for entry in entries if "idTokenInfo" in entry}

    await add_tokens(alpha, LONG_CARD, "VID:WVWZZZ1KZ6W123456")
    charger = await wire(version="2.0.1", answer=answer)
    await charger.call("Authorize", {"idToken": {"idToken": CARD, "type": "Local"}})
    await until(listed, dict.fromkeys(["T0", "T1", LONG_CARD], "Local") | {"WVWZZZ1KZ6W123456": "MacAddress"})


@pytest.mark.parametrize("managed", [True, False])
async def test_a_list_that_is_cut_short_raises_an_alert(alpha, connect, problems, either, managed):
    if managed:
        await alpha.run("site set", name="yard", limit_amps=32)
    await add_tokens(alpha, *(f"C{n}" for n in range(49)))
    await alpha.run("token set", id="C48", site=["yard"])
    charger = await connect(version=either)
    await until(problems, ["has room for only 50 of 51 cards in its local list"])
    assert "C48" in charger.hardware.local_list
    await alpha.run("token block", id="C0")
    await until(problems, [])


async def test_a_charger_that_takes_less_than_it_says_gets_what_fits(alpha, wire, problems):
    held, version = [], 0

    def answer(action, payload):
        nonlocal held, version
        if action == "SendLocalList":
            given = [entry["idTag"] for entry in payload["localAuthorizationList"]]
            after = given if payload["updateType"] == "Full" else held + given
            if len(given) > 7 or len(after) > 23:
                return 3, {"status": "Failed"}
            held, version = after, payload["listVersion"]
        return (3, {"listVersion": version}) if action == "GetLocalListVersion" else agree(action, payload)

    await add_tokens(alpha, *(f"C{n}" for n in range(40)))
    await alpha.run("priority grant", token="C39", level=1)
    await wire(answer=answer)
    await until(problems, ["has room for only 23 of 42 cards in its local list"])
    assert held == ["C39", "T0", "T1", *(f"C{n}" for n in range(20))]


async def test_a_list_that_stays_switched_off_raises_an_alert(alpha, connect, problems, either):
    await connect("list-switched-off", version=either)
    (problem,) = await until(problems)
    assert "Enabled switched off: it answered" in problem
    with pytest.raises(Refused, match=r"switched off|then has none"):
        await alpha.tell("sync-list")


async def test_what_is_switched_off_is_switched_on_again(alpha, connect, problems, clock, either):
    charger = await connect(version=either)
    knows = lambda: charger.hardware.knows_offline("T0")  # noqa: E731
    await until(knows)
    key = "LocalAuthListEnabled" if either == "1.6" else "LocalAuthListCtrlr.Enabled"
    await alpha.tell("set-config", key=key, value="false")
    await until(knows, seconds=3)
    for setting in ("list_enabled", "authorizes_offline"):
        charger.hardware.settings[setting] = "false"
        await charger.reboot()
        await until(knows, seconds=5)
    charger.hardware.settings["authorizes_offline"] = "false"  # at the charger, with no reboot
    await clock.jump(3900)
    await until(knows, seconds=5)
    assert await problems() == []


async def test_a_boot_a_return_and_a_change_cost_few_calls(alpha, connect, asked, clock):
    charger = await connect()

    async def calls_after(work):
        await clock.sleep(5)
        await asked()
        await work()
        await clock.sleep(5)
        return await asked()

    async def return_():
        charger.go_offline()
        await charger.go_online()

    assert await calls_after(return_) == ["GetLocalListVersion"]
    assert await calls_after(lambda: add_tokens(alpha, CARD)) == ["GetLocalListVersion", "SendLocalList"]
    assert await calls_after(lambda: alpha.run("token set", id="T0", note="spare")) == []
    assert await calls_after(lambda: clock.sleep(1000)) == []
    assert await calls_after(charger.reboot) == ["GetLocalListVersion", "GetConfiguration"]


async def test_a_charger_without_lists_is_asked_once_for_each_firmware(alpha, connect, asked, problems, clock, either):
    charger = await connect("no-local-list", version=either)
    charger.hardware.settings["authorizes_offline"] = "false"
    await until(problems, ["keeps no local list"])
    await charger.reboot()
    await until(lambda: charger.hardware.settings["authorizes_offline"], "true")  # for the cards in its cache
    await clock.sleep(5)
    await asked()
    await charger.reboot()
    await add_tokens(alpha, CARD)
    await clock.sleep(5)
    await alpha.restart()
    await clock.jump(4000)
    await clock.sleep(10)
    assert await asked() == []
    charger.hardware.firmware = "2.0"
    await charger.reboot()
    await clock.sleep(5)
    assert (await asked()).count("GetLocalListVersion") == 1


async def test_chargers_that_are_alike_share_one_list_which_is_worked_out_once(alpha, connect, monkeypatch):
    names, worked_out = [f"CP{n}" for n in range(8)], []
    for name in names[2:]:
        await alpha.run("charger add", id=name, site="yard", password=PASSWORD)
        await alpha.run("charger set", id=name, local_list=True)
    chargers = [await connect(name=name) for name in names]
    await until(lambda: {len(each.hardware.local_list) for each in chargers}, {2})
    entries = allowed_tokens.AllowedTokens._entries
    monkeypatch.setattr(
        allowed_tokens.AllowedTokens, "_entries", lambda *given: worked_out.append(1) or entries(*given)
    )
    await add_tokens(alpha, CARD)
    await until(lambda: {len(each.hardware.local_list) for each in chargers}, {3})
    assert len(worked_out) == 1
    await until(lambda: alpha.db.fetchval("select count(*) from local_lists"), 1, seconds=400)


@pytest.fixture
def lists(monkeypatch):
    """The server's own, once it has been restarted."""
    made = []
    monkeypatch.setattr("csms.app.LocalLists", lambda *given: made.append(LocalLists(*given)) or made[-1])
    return made


async def test_a_withdrawn_charger_knows_nobody_until_it_is_at_a_site_again(alpha, connect, lists, clock, either):
    await alpha.restart()
    charger = await connect(version=either)
    await until(lambda: charger.hardware.local_list)
    await charger.plug_in(Car(), "T0")
    await charger.unplug()
    charger_id = await alpha.db.fetchval("select id from chargers where ocpp_id = 'CP0'")

    def holds():
        return (
            charger.hardware.local_list,
            charger.hardware.cards.cache,
            charger.hardware.settings["authorizes_offline"],
        )

    assert (await lists[0].withdraw(charger_id)).outcome is CommandOutcome.ACCEPTED
    assert holds() == (set(), {}, "false")
    await add_tokens(alpha, CARD)
    await clock.sleep(10)
    await alpha.db.execute("update chargers set circuit_id = null where id = $1", charger_id)
    await charger.reboot()
    await clock.jump(4000)
    await clock.sleep(10)
    with pytest.raises(Refused, match="gets no list until it is at a site again"):
        await alpha.tell("sync-list")
    assert holds() == (set(), {}, "false")
    await alpha.run("charger set", id="CP0", site="yard")
    await until(lambda: charger.hardware.knows_offline(CARD), seconds=5)


async def test_a_withdrawal_that_fails_says_so_and_is_done_when_the_charger_is_back(alpha, connect, lists, clock):
    await alpha.restart()
    charger = await connect()
    await until(lambda: charger.hardware.local_list)
    charger.go_offline()
    await clock.sleep(1)
    charger_id = await alpha.db.fetchval("update chargers set circuit_id = null where ocpp_id = 'CP0' returning id")
    answer = await lists[0].withdraw(charger_id)
    assert (answer.outcome, str(answer.reason)) == (CommandOutcome.NOT_SENT, "is offline")
    await alpha.restart()
    await charger.go_online()
    await until(
        lambda: (charger.hardware.local_list, charger.hardware.settings["authorizes_offline"]), (set(), "false")
    )


async def test_a_problem_that_was_stored_as_text_is_still_reported(new_database, tmp_path, clock, stack):
    url, older = await new_database("template0"), [f.stem for f in migrations_folder().glob("*.sql") if f.stem < "0019"]
    async with connect_to(url) as db:
        await migrate(db, migrations_folder(), only=older)
        await db.execute(
            """insert into sites (name, timezone, phases, voltage, policy) values ('yard', 'UTC', 3, 230, 'fair');
               insert into circuits (site_id) values (1);
               insert into chargers (ocpp_id, security_profile, circuit_id, state) values ('CP0', 0, 1, 'active');
               insert into setups (charger_id, problems, offline_problem)
               values (1, '{"list": "keeps no local list"}', 'keeps no local list')"""
        )
    provider = Provider("ALPHA", url, tmp_path / "upgraded", clock)
    stack.push_async_callback(provider.stop)
    await provider.start()
    await until(
        lambda: provider.column("alert list", "text"), ["with no server it may decide wrongly: it keeps no local list"]
    )
    (charger,) = await charger_state.load(provider.db, [1], clock.now())
    assert [str(charger.installed.problem), str(charger.stored_problem)] == ["keeps no local list"] * 2
