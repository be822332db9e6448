"""A token that is no longer good starts nothing at a charger that is offline, whether from its cache or its list."""

from datetime import datetime, timedelta

import pytest

from chargepoint_sim.car import Car
from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect as connect_to
from tests.support.clients.wire import VERSIONS, agree
from tests.support.provider import Provider
from tests.support.waiting import until


@pytest.fixture(autouse=True)
async def chargers_and_cards(alpha):
    await alpha.yard(2, per_kwh="1")


async def visit(charger, token):
    assert await charger.plug_in(Car(), token) == "Accepted"
    await charger.unplug()


async def days_cached(reply, clock):
    (info,) = reply.values() if len(reply) == 1 else [reply["idTagInfo"]]
    expiry = datetime.fromisoformat(info.get("expiryDate") or info["cacheExpiryDateTime"])
    return round((expiry - clock.now()) / timedelta(days=1))


async def test_every_acceptance_expires(alpha, gamma, wire, clock, version):
    async def authorized(token):
        request = {"idTag": token} if version == "1.6" else {"idToken": charger.id_token(token)}
        return await days_cached(await charger.call("Authorize", request), clock)

    async def started(token, at):
        if version == "1.6":
            start = {"connectorId": 1, "idTag": token, "meterStart": 0, "timestamp": at}
            return await days_cached(await charger.call("StartTransaction", start), clock)
        charger.transaction = token
        return await days_cached(await charger.event("Started", at, idToken=charger.id_token(token)), clock)

    await alpha.run("priority grant", token="T1", level=1)
    await alpha.run("charger set", id="CP0", free=True)
    charger, at = await wire(version=version), clock.stamp()
    assert [await authorized(token) for token in ("T0", "T1", "GAMMA*U1", "ANYBODY")] == [1, 30, 1, 1]
    assert [await started(token, at) for token in ("T0", "T0", "T1", "T1", "GAMMA*U1")] == [1, 1, 30, 30, 1]


WAYS = {
    "blocked": ("token block", {"id": "T0"}),
    "kept to another site": ("token set", {"id": "T0", "site": ["depot"]}),
    "ended": ("token set", {"id": "T0", "valid_until": "2020-01-01"}),
    "not yet begun": ("token set", {"id": "T0", "valid_from": "2090-01-01"}),
    "without credit": ("driver set", {"name": "Driver 0", "prepaid": True}),
    "erased": ("driver erase", {"name": "Driver 0", "anyway": True}),
}


@pytest.mark.parametrize(("way", "version"), [*zip(WAYS, VERSIONS * 2, strict=True)])
async def test_every_end_of_a_token_reaches_the_cache_and_the_list(alpha, connect, version, way):
    await alpha.run("site add", name="depot")
    caching, listing = await connect(version=version), await connect(name="CP1", version=version)
    await alpha.tell("sync-list", "CP1")
    for charger in (caching, listing):
        await visit(charger, "T0")
        assert charger.hardware.knows_offline("T0")
    await alpha.run(WAYS[way][0], **WAYS[way][1])
    await until(lambda: [each.hardware.knows_offline("T0") for each in (caching, listing)], [False] * 2, seconds=3)
    assert listing.hardware.knows_offline("T1")
    assert way != "erased" or "T0" not in str(await alpha.db.fetch("select entries from local_lists"))


async def test_a_card_that_was_only_shown_and_then_removed(alpha, wire, clock):
    charger = await wire()
    await charger.authorize("T0")
    await alpha.run("token remove", id="T0")
    await until(lambda: charger.sent("ClearCache"), [{}], seconds=3)


async def test_a_block_reaches_a_charger_that_was_offline_over_a_restart(alpha, connect, clock, either):
    charger = await connect(version=either)
    await alpha.tell("sync-list")
    await visit(charger, "T0")
    charger.go_offline()
    await alpha.run("token block", id="T0")
    await clock.sleep(5)
    await alpha.restart()
    await charger.go_online()
    await until(lambda: charger.hardware.knows_offline("T0"), False, seconds=5)
    charger.go_offline()
    assert [await charger.plug_in(Car(), token) for token in ("T0", "T1")] == ["Invalid", "Accepted"]


async def test_only_a_cache_that_may_hold_the_card_is_cleared(alpha, connect, asked, clock):
    await alpha.run("token add", id="LOST", blocked=True)
    used, other = await connect(), await connect(name="CP1")
    await clock.sleep(5)
    assert await asked("CP1") == ["GetConfiguration", "ClearCache"]  # of what a former server had accepted
    await visit(used, "T0")
    await visit(other, "T1")
    await alpha.run("token block", id="T0")
    await until(lambda: used.hardware.cards.cache, {})
    await clock.sleep(700)
    assert (await asked("CP1"), other.hardware.knows_offline("T1")) == ([], True)
    assert (await asked()).count("ClearCache") == 2


async def test_credit_that_runs_out_and_comes_back(alpha, connect, clock):
    await alpha.run("driver set", name="Driver 0", prepaid=True)
    await alpha.run("driver pay", name="Driver 0", amount="1", currency="EUR")
    charger = await connect()
    await alpha.tell("sync-list")
    await charger.plug_in(Car(), "T0")
    await clock.jump(900)
    await charger.unplug()
    await until(lambda: charger.hardware.knows_offline("T0"), False, seconds=15)
    await alpha.run("driver pay", name="Driver 0", amount="50", currency="EUR")
    await until(lambda: charger.hardware.knows_offline("T0"), seconds=15)


async def test_a_driver_who_is_blocked_for_a_debt_is_listed_only_with_an_emergency_vehicle(alpha, connect):
    await alpha.db.execute("update drivers set overdue = true")
    await alpha.run("priority grant", token="T1", level=1)
    charger = await connect()
    await alpha.tell("sync-list")
    assert charger.hardware.local_list == {"T1"}


async def test_a_list_follows_a_tokens_first_and_last_moment(alpha, connect, clock):
    await alpha.run("token set", id="T0", valid_from=clock.stamp(-1), valid_until=clock.stamp(-2))
    charger = await connect(version="2.0.1")
    await alpha.tell("sync-list")
    for listed in ({"T1"}, {"T0", "T1"}, {"T1"}):
        await clock.sleep(5)
        assert charger.hardware.local_list == listed
        await clock.sleep(55)


@pytest.mark.parametrize("way", ["refused by their home", "suspended", "over the limit"])
async def test_a_guest_who_is_no_longer_welcome(alpha, gamma, connect, wire, way):
    charger = await connect()
    await visit(charger, "GAMMA*U1")
    assert charger.hardware.knows_offline("GAMMA*U1")
    if way == "refused by their home":
        gamma.scripted["authorize-req"] = [{"status": "blocked"}]
        assert await (await wire("CP1")).authorize("gamma*u1") == "Blocked"
    else:
        await (
            alpha.run("peer suspend", id="GAMMA")
            if way == "suspended"
            else alpha.run("peer set", id="GAMMA", credit_limit="0")
        )
    await until(lambda: charger.hardware.knows_offline("GAMMA*U1"), False, seconds=3)


async def test_a_charger_that_is_no_longer_free_forgets_the_cards_that_it_took(alpha, connect):
    await alpha.run("charger set", id="CP0", free=True)
    await visit(charger := await connect(), "ANYBODY")
    await alpha.run("charger set", id="CP0", free=False)
    await until(lambda: charger.hardware.knows_offline("ANYBODY"), False, seconds=3)


async def test_the_stop_of_a_blocked_card_does_not_put_it_back_in_the_cache(alpha, wire, clock):
    charger = await wire(version="2.0.1")
    await charger.start("T0")
    await alpha.run("token block", id="T0")
    await until(lambda: charger.sent("ClearCache"))
    reply = await charger.event("Ended", idToken=charger.id_token("T0"))
    assert datetime.fromisoformat(reply["idTokenInfo"]["cacheExpiryDateTime"]) <= clock.now()


async def test_a_charger_without_a_cache_is_not_made_to_delete_its_transactions(alpha, connect, asked, clock, either):
    charger = await connect("no-cache", version=either)
    await visit(charger, "T0")
    await alpha.run("token block", id="T0")
    await clock.sleep(10)
    assert "ClearCache" not in await asked()
    assert await alpha.db.fetchval("select count(*) from acceptances") == 0


async def test_a_cache_that_is_not_cleared_is_reported_or_gives_way_to_the_list(alpha, connect, problems, either):
    charger = await connect("keeps-cache", version=either)
    await visit(charger, "T0")
    await alpha.run("token block", id="T0")
    await until(problems, ["may have a blocked card in its cache: it answered ClearCache with Rejected"])
    await alpha.tell("sync-list")
    assert [charger.hardware.knows_offline(token) for token in ("T0", "T1")] == [False, True]
    await until(problems, [])


async def test_a_call_to_clear_it_that_gets_no_answer_is_made_again(alpha, wire):
    def answer(action, payload):
        return None if len(charger.sent("ClearCache")) == 1 and action == "ClearCache" else agree(action, payload)

    charger = await wire(answer=answer)
    await charger.authorize("T0")
    await alpha.run("token block", id="T0")
    await until(lambda: len(charger.sent("ClearCache")), 2)


async def test_a_blocked_card_does_not_get_in_as_an_unknown_one(alpha, connect, either):
    charger = await connect(version=either)
    charger.hardware.settings["accepts_unknown"] = "true"
    await alpha.run("token block", id="T0")
    await alpha.tell("sync-list")
    assert not charger.hardware.knows_offline("T0")


async def test_after_an_upgrade_caches_are_cleared_and_lists_are_spelt_as_cards_were_shown(
    new_database, simulated, tmp_path, clock, stack
):
    url, released = await new_database("template0"), [file.stem for file in migrations_folder().glob("000[1-6]_*")]
    async with connect_to(url) as db:
        await migrate(db, migrations_folder(), only=released)
        await db.execute(
            """insert into chargers (ocpp_id, security_profile, connections, keeps_local_list)
               values ('CP0', 0, 1, true);
               insert into evses (charger_id, number, max_amps) values (1, 1, 32);
               insert into setups (charger_id, list_version, list_entries, list_wanted_digest)
               values (1, 3, '{"5AC3E19B": [null, null]}', 'old');
               insert into tokens (uid) values ('5AC3E19B');
               insert into sessions (charger_id, transaction_id, opening, occupies, presented_token, started_at,
                                     received_at) values (1, '1', '', false, 'de:ad:be:ef', now(), now())"""
        )
    provider = Provider("ALPHA", url, tmp_path / "upgraded", clock)
    stack.push_async_callback(provider.stop)
    await provider.start()
    charger = simulated(url=provider.ocpp_url, faults=["lower-case-cards", "cards-with-colons"])
    charger.hardware.cards.heard("FORMER", "Accepted", None)
    async with charger.connected():
        await until(lambda: (charger.hardware.local_list, charger.hardware.cards.cache), ({"5a:c3:e1:9b"}, {}))
