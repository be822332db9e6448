"""`5A:C3:E1:9B` is the card `5AC3E19B`, wherever it is shown, typed or imported."""

import random

import pytest

from csms.authorization.tokens.spelling import token_key
from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from tests.support.clients.wire import WireCharger
from tests.support.provider import Provider, Refused, upload
from tests.support.waiting import until

SPELLINGS = ["5AC3E19B", "5A:C3:E1:9B", "5a-c3-e1-9b", "5A C3 E1 9B"]


@pytest.mark.parametrize("typed", SPELLINGS[:2])
async def test_a_card_is_known_in_every_spelling(alpha, wire, version, typed):
    await alpha.yard()
    await alpha.run("token add", id=typed, driver="Flat 1")
    charger = await wire(version=version)
    assert await charger.start(SPELLINGS[2]) == "Accepted"
    for spelling in SPELLINGS:
        assert await charger.authorize(spelling) == await charger.authorize(f"ALPHA*{spelling}") == "Accepted"
        assert (await alpha.run("token show", id=spelling))["id"] == typed
        assert await alpha.column("token list", "id", search=spelling) == [typed]
        assert await alpha.column("session list", "driver", search=spelling) == ["Flat 1"]
        with pytest.raises(Refused, match=f"already a token {typed}"):
            await alpha.run("token add", id=spelling)
    await alpha.run("roam stop", code="ALPHA*CP0", token=SPELLINGS[3])
    await alpha.run("token block", id=SPELLINGS[2])
    assert await charger.authorize(typed) == "Blocked"


async def test_separators_count_in_an_id_that_is_no_cards_number(alpha):
    ids = ["FLAT-12", "FLAT12", "12-34", "1234", "1234-5678", "12345678"]
    assert (await alpha.run("token import", file=upload("\n".join(["id", *ids]))))["added"] == len(ids)


async def test_a_file_with_one_card_in_two_spellings_is_refused(alpha):
    with pytest.raises(Refused, match="row 3, column id: there is already a token 5AC3E19B, which is the same as 5A:"):
        await alpha.run("token import", file=upload("id\n5AC3E19B\n5A:C3:E1:9B\n"))
    assert await alpha.run("token list") == []


async def test_an_unknown_card_is_one_card_and_a_vehicle_one_vehicle(alpha, wire):
    await alpha.yard()
    await alpha.run("driver link-vehicle", name="Driver 0", vehicle="00:1A:2B:3C:4D:5E")
    charger = await wire()
    assert await charger.authorize("vid:00-1a2b-3c4d5e") == "Accepted"
    assert {await charger.authorize(spelling) for spelling in SPELLINGS} == {"Invalid"}
    assert [(seen["id"], seen["times"]) for seen in await alpha.run("token unknown")] == [("5AC3E19B", 4)]
    await alpha.run("token adopt", id="5a:c3:e1:9b", driver="Flat 1")
    assert await alpha.run("token unknown") == []


@pytest.mark.parametrize("prefix", ["5AC3", "5a:c3"])
async def test_a_guests_card_reaches_its_home_without_separators(alpha, new_stranger, wire, prefix):
    await alpha.yard()
    home, charger = await new_stranger(card_prefix=[prefix]), await wire()
    assert {await charger.authorize(spelling) for spelling in SPELLINGS} == {"Accepted"}
    assert {asked["userid"].upper() for asked in home.asked("authorize-req")} == {"5AC3E19B"}


async def test_a_peers_bill_for_another_spelling_is_passed_on(alpha, beta, wire):
    await alpha.yard(per_kwh="0.25")
    await beta.run("token add", id="5A:C3:E1:9B", driver="Flat 1")
    await alpha.pair(beta, card_prefix=["5A"])
    await (await wire()).charge("5AC3E19B", 4000)
    await until(lambda: beta.column("statement", "roaming"), ["1.20"])


async def test_the_database_and_the_server_agree_on_what_is_one_id(alpha):
    chance, parts = random.Random(1), ["5a", "C3", "00", "1", "G", "VID", "*", "BETA*", ":", "-", " ", "", "", ""]

    def some_id():
        pairs = chance.choice(": -").join(chance.choices(parts[:3], k=chance.randint(1, 12)))
        return chance.choice(["", "", "Vid:", "A-B*"]) + chance.choice(parts) + pairs + chance.choice(parts)

    ids = [some_id() for _ in range(3000)]
    keys = await alpha.db.fetchval("select array(select token_key(id) from unnest($1::text[]) id)", ids)
    assert keys == [*map(token_key, ids)]
    assert 300 < sum(key != each.lower() for key, each in zip(keys, ids, strict=True)) < 2700


async def test_a_database_with_one_card_in_two_spellings_opens_whole(new_database, tmp_path, clock, stack):
    url, released = await new_database("template0"), [file.stem for file in migrations_folder().glob("000[1-6]_*")]
    async with connect(url) as db:
        await migrate(db, migrations_folder(), only=released)
        await db.execute(
            """insert into tokens (uid) values ('5AC3E19B'), ('5A:C3:E1:9B');
               insert into drivers (name) values ('Flat 1'), ('Flat 2');
               insert into token_holders select id, '-infinity', id from tokens"""
        )
    provider = Provider("ALPHA", url, tmp_path / "upgraded", clock)
    stack.push_async_callback(provider.stop)
    await provider.start()
    await provider.yard()
    charger = await WireCharger(provider, "CP0", "1.6").connect()
    stack.push_async_callback(charger.drop)

    drivers = [(await provider.run("token show", id=spelling))["driver"] for spelling in SPELLINGS]
    assert drivers == ["Flat 1", "Flat 2", "Flat 1", "Flat 1"]
    await provider.run("token block", id="5AC3E19B")
    assert {await charger.authorize(spelling) for spelling in SPELLINGS} == {"Blocked"}
    await provider.run("token unblock", id="5AC3E19B")
    assert [await charger.authorize(spelling) for spelling in SPELLINGS] == ["Accepted", *["Blocked"] * 3]
