import pytest

from chargepoint_sim.car import Car
from tests.support.mail import link_in
from tests.support.waiting import until

NAME = "Driver 0"


@pytest.fixture
async def settings_of_alpha(inbox, stack):
    return await inbox.settings(stack)


async def tokens(alpha):
    return {each.pop("id"): each for each in await alpha.run("driver tokens", name=NAME)}


async def test_all_that_the_page_showed_is_blocked_and_replaced_on_the_same_terms(alpha, wire, clock):
    await alpha.yard()
    terms = {"site": ["yard"], "valid_until": "2040-01-01", "max_concurrent": 2, "parent": "FAMILY"}
    await alpha.run("token set", id="T0", **terms)
    await alpha.run("token add", id="SPARE", driver=NAME, **terms)
    await alpha.run("token add", id="OLD", driver=NAME, valid_until="2001-01-01")
    await alpha.run("token add", id="VID:AABBCC", driver=NAME)
    await alpha.run("token add", id="TAKEN", driver=NAME, blocked=True)
    for token in ("T0", "SPARE"):
        await alpha.run("priority grant", token=token, level="3", authority="County", valid_until="2039-01-01")
        await alpha.run("priority grant", token=token, level="2", valid_from="2038-01-01")
    before, plan = await tokens(alpha), await alpha.run("driver lost-phone", name=NAME, dry_run=True)
    assert (plan["blocked"], plan["link"], await tokens(alpha)) == (["T0", "SPARE", "OLD"], None, before)

    result = await alpha.run("driver lost-phone", name=NAME)
    (new,), charger = result["replacements"], await wire()
    assert (result["blocked"], result["mailed_to"], result["cannot_charge"]) == (plan["blocked"], None, None)
    assert (await tokens(alpha))[new] == before["T0"] | {"kind": "app"}
    assert [await charger.authorize(each) for each in ("T0", "TAKEN", new)] == ["Blocked", "Blocked", "Accepted"]
    assert (await tokens(alpha))["VID:AABBCC"]["state"] == "active"

    (newer,) = (await alpha.run("driver lost-phone", name=NAME))["replacements"]
    grants = {}
    for each in await alpha.run("priority list"):
        grants.setdefault(each["token"], []).append((each["level"], each["authority"], each["valid_until"]))
    assert (grants[newer], len(grants[newer]), new in grants) == (grants["T0"], 2, False)


async def test_a_found_card_has_its_priority_again_and_revoking_it_reaches_the_phone(alpha):
    await alpha.yard()
    await alpha.run("priority grant", token="T0", level="1")
    renewal = await alpha.run("priority grant", token="T0", level="2", valid_from="2038-01-01")
    for _ in range(2):
        (phone,) = (await alpha.run("driver lost-phone", name=NAME))["replacements"]
    await alpha.run("token unblock", id="T0")
    await alpha.run("priority revoke", token="T0", id=renewal["id"])
    left = {(each["token"], each["level"], each["valid_until"]) for each in await alpha.run("priority list")}
    assert left == {("T0", "1", None), (phone, "1", None)}
    await alpha.run("priority revoke", token="T0")
    assert await alpha.run("priority list") == []


async def test_a_car_that_the_finder_has_started_is_stopped(alpha, simulated, stack):
    await alpha.yard()
    await stack.enter_async_context((charger := simulated()).connected())
    await charger.plug_in(Car(follow_seconds=0), "T0")
    await until(lambda: charger.connector().drawn_amps)
    await alpha.run("driver lost-phone", name=NAME)
    await until(lambda: charger.connector().drawn_amps, 0)


async def test_tokens_with_different_terms_each_get_a_replacement(alpha):
    await alpha.yard()
    await alpha.run("token set", id="T0", site=["yard"])
    await alpha.run("token add", pin="482913", driver=NAME, valid_until="2040-01-01")
    result, held = await alpha.run("driver lost-phone", name=NAME), await tokens(alpha)
    terms = [(held[each]["sites"], bool(held[each]["valid_until"])) for each in result["replacements"]]
    assert terms == [(["yard"], False), (None, True)]


async def test_cards_can_be_kept_but_never_the_phones_own_token(alpha):
    await alpha.yard()
    own = (await alpha.run("token add", driver=NAME))["id"]
    result = await alpha.run("driver lost-phone", name=NAME, keep_cards=True)
    assert (result["blocked"], result["kept"], len(result["replacements"])) == ([own], ["T0"], 1)


async def test_a_block_stays_and_is_named_unless_the_operator_asks_for_a_replacement(alpha):
    await alpha.yard()
    await alpha.run("token set", id="T0", site=["yard"])
    await alpha.run("driver unlink", name=NAME)
    await alpha.run("token block", id="T0")
    for command in ("driver link", "driver lost-phone", "driver status"):
        assert "all their cards are blocked" in (await alpha.run(command, name=NAME))["cannot_charge"]
    result = await alpha.run("driver lost-phone", name=NAME, replace_blocked=True)
    assert (result["cannot_charge"], (await tokens(alpha))[result["replacements"][0]]["sites"]) == (None, ["yard"])


async def test_a_link_says_that_there_is_no_credit_or_no_valid_card(alpha):
    async def reason():
        return (await alpha.run("driver link", name=NAME))["cannot_charge"]

    await alpha.yard(per_kwh="0.25")
    await alpha.run("driver set", name=NAME, prepaid=True)
    assert "have no credit" in await reason()
    await alpha.run("driver pay", name=NAME, amount="5")
    assert await reason() is None
    await alpha.run("token set", id="T0", valid_from="2040-01-01")
    assert "not valid yet" in await reason()


async def test_the_link_is_mailed_unless_the_finder_can_read_the_mail(alpha, inbox):
    await alpha.run("driver add", name=NAME, email="flat@example.org", language="de")
    await alpha.run("driver lost-phone", name=NAME, dry_run=True)
    result, message = await alpha.run("driver lost-phone", name=NAME), await inbox.take()
    assert (link_in(message), message["To"], message["Content-Language"]) == (result["link"], result["mailed_to"], "de")
    assert (await alpha.run("driver lost-phone", name=NAME, remove_email=True))["mailed_to"] is None
    await until(lambda: alpha.db.fetchval("select count(*) from outbox"), 0)
    assert (inbox.messages, (await alpha.run("driver show", name=NAME))["email"]) == ([], None)
