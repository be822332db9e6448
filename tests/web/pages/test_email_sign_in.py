import asyncio
import json
from datetime import timedelta

import pytest

from csms.maintenance.backup.create import our_tables
from csms.maintenance.retention.service import remove_old
from csms.settings import Settings
from tests.support.mail import code_in, link_in
from tests.support.waiting import until

ADDRESS = "flat1@example.org"


@pytest.fixture
async def settings_of_alpha(inbox, stack):
    return await inbox.settings(stack) | {"trusted_proxy": ["127.0.0.1"]}


@pytest.fixture(autouse=True)
async def flat(alpha):
    await alpha.run("driver add", name="Flat 1", email=ADDRESS)


@pytest.fixture
def ask(new_visitor):
    async def ask_for_email(address=ADDRESS, visitor=None, path="/me/sign-in", **headers):
        visitor = visitor or new_visitor()
        form = (await visitor.get("/me/sign-in")).form | {"email": address}
        visitor.answer = await visitor.request("POST", path, data=form, headers=headers)
        return visitor

    return ask_for_email


@pytest.fixture
def by_email(ask, inbox):
    async def sign_in():
        visitor = await ask()
        assert (await visitor.post("/me/sign-in/code", code=code_in(await inbox.take()))).status == 303
        return visitor

    return sign_in


async def is_in(visitor):
    return (await visitor.get("/me/")).status == 200


async def nothing_is_sent(alpha, inbox):
    await until(lambda: alpha.db.fetchval("select count(*) from outbox"), 0)
    return inbox.messages == []


async def test_a_link_survives_a_scanner_works_once_and_leaves_other_devices_alone(alpha, ask, inbox, new_visitor):
    personal, tablet = (await alpha.run("driver link", name="Flat 1"))["link"], new_visitor()
    await tablet.get(personal)
    await ask(" FLAT1@example.org ", path="/me/sign-in?next=/me/charge%3Fcode%3DCP0", Host="elsewhere.example")
    link, phone, late = link_in(message := await inbox.take()), new_visitor(), new_visitor()
    assert link.startswith(f"{alpha.api_url}/me/sign-in/link/")
    assert (message["To"], message["From"]) == (ADDRESS, "ALPHA <csms@example.org>")
    for visitor in (late, phone):
        assert "Sign in as Flat 1" in (await visitor.get(link)).text
    assert not await is_in(phone)

    clicks = await asyncio.gather(phone.post(link), phone.post(link))
    assert [each.headers["Location"] for each in clicks] == ["/me/charge?code=CP0"] * 2
    assert "has been used" in (await late.post(link)).text
    assert [await is_in(each) for each in (phone, tablet, late)] == [True, True, False]
    assert (await alpha.run("driver status", name="Flat 1"))["devices"] == 2
    assert (await new_visitor().get(personal)).status == 303

    await phone.post("/me/sign-out")
    assert (await phone.get(link)).status == 404


async def test_an_unknown_address_gets_the_same_answers_from_the_same_work(alpha, ask, inbox):
    inbox.refusals, seen = ["451 later"] * 3, []
    for address in (ADDRESS, "nobody@example.org"):
        visitor = await ask(address)
        pages = [visitor.answer, await visitor.get("/me/")]
        pages += [await visitor.post("/me/sign-in/code", code="0") for _ in range(5)]
        seen.append([(page.status, page.headers.get("Location"), page.text) for page in pages])
    assert seen[0] == seen[1]
    assert [status for status, _, _ in seen[0]] == [303, 403, 400, 400, 400, 400, 404]
    assert await alpha.db.fetchval("select count(*) from driver_sign_in_requests where wrong_codes = 5") == 2
    assert await alpha.db.fetchval("select last_value from outbox_id_seq") == 2
    assert (await inbox.take())["To"] == ADDRESS
    assert await nothing_is_sent(alpha, inbox)


async def test_neither_link_nor_code_is_readable_while_the_mail_waits(alpha, ask, inbox):
    inbox.refusals = ["451 later"]
    await ask()
    await until(lambda: alpha.db.fetchval("select attempts from outbox"))
    rows = [await alpha.db.fetch(f"select t::text from {table} t") for table in await our_tables(alpha.db)]
    stored = " ".join(row[0] for some in rows for row in some) + json.dumps(await alpha.run("outbox list"))
    message = await inbox.take()
    for secret in (link_in(message).rpartition("/")[2], code_in(message).replace(" ", "")):
        assert secret not in stored
        assert secret.encode().hex() not in stored
    assert stored.count(ADDRESS) == 1


async def test_a_code_works_only_where_it_was_asked_for_with_five_tries_and_in_time(ask, inbox, clock):
    asker, code = await ask(), code_in(await inbox.take())
    other = await ask("nobody@example.org")
    assert (await other.post("/me/sign-in/code", code=code)).status == 400
    guesses = await asyncio.gather(*(asker.post("/me/sign-in/code", code=str(n)) for n in range(9)))
    assert sorted(each.status for each in guesses) == [400] * 4 + [404] * 5
    assert (await asker.post("/me/sign-in/code", code=code)).status == 404

    asker, message = await ask(), await inbox.take()
    await clock.jump(15 * 60)
    assert (await asker.post("/me/sign-in/code", code=code_in(message))).status == 404
    assert (await asker.get(link_in(message))).status == 404

    asker, first = await ask(), await inbox.take()
    await ask(visitor=asker, path="/me/sign-in?next=//elsewhere.example")
    assert (await asker.post("/me/sign-in/code", code=code_in(first))).headers["Location"] == "/me/"
    assert (await asker.post(link_in(await inbox.take()))).headers["Location"] == "/me/"


async def test_requests_are_limited_for_each_address_and_each_client(alpha, ask, inbox, new_visitor, clock):
    async def status(address, client):
        return (await ask(address, visitor, **{"X-Forwarded-For": f"192.0.2.{client}"})).answer.status

    visitor = new_visitor()
    form = (await visitor.get("/me/sign-in")).form | {"email": ADDRESS}
    assert [(await visitor.post("/me/sign-in", **form)).status for _ in range(4)] == [303] * 4
    await inbox.take()
    assert await nothing_is_sent(alpha, inbox)
    assert [await status("a@example.org", 1) for _ in range(4)] == [303, 303, 303, 429]
    assert ("try again in 15 minutes" in visitor.answer.text, "Retry-After" in visitor.answer.headers) == (True, True)
    assert [await status("A@example.org", n) for n in range(2, 10)] == [303] * 7 + [429]
    assert [await status(f"{n}@example.org", 99) for n in range(61)] == [303] * 60 + [429]
    await clock.jump(30)
    assert await status("b@example.org", 99) == 303
    for wrong in ("nobody", "a@b\0", "a" * 300 + "@example.org", "a@example.org\r\nBcc: b@example.org"):
        assert await status(wrong, 100) == 400


async def test_drivers_who_share_an_address_choose_among_themselves_only(alpha, ask, inbox):
    await alpha.run("driver add", name="Flat 1, van", email=ADDRESS.upper())
    await alpha.run("driver add", name="Flat 2", email="flat2@example.org")
    visitor, code = await ask(), code_in(await inbox.take())
    for fields in ({}, {"driver": "3"}):
        text = (await visitor.post("/me/sign-in/code", code=code, **fields)).text
        assert ("Sign in as Flat 1 Sign in as Flat 1, van" in text, "Flat 2" in text) == (True, False)
    await visitor.post("/me/sign-in/code", code=code, driver="2")
    assert "Flat 1, van" in (await visitor.get("/me/")).text
    assert await alpha.column("token list", "driver") == ["Flat 1, van"]
    assert await nothing_is_sent(alpha, inbox)


@pytest.mark.parametrize("what", ["blocked", "given away", "removed", "removed card", "expired", "blocked vehicle"])
async def test_signing_in_brings_no_token_where_the_operator_took_one(alpha, by_email, what):
    if what == "removed":
        await by_email()
        await alpha.run("token remove", id=(await alpha.column("token list", "id"))[0])
    else:
        uid = "VID:AABBCC" if "vehicle" in what else "T1"
        await alpha.run("token add", id=uid, driver="Flat 1", blocked="blocked" in what)
    if what == "removed card":
        await alpha.run("token remove", id="T1")
    if what == "expired":
        await alpha.run("token set", id="T1", valid_until="2001-01-01")
    if what == "given away":
        await alpha.clock.sleep(1)
        await alpha.run("token set", id="T1", driver="New tenant")
    before = await alpha.run("token list")
    assert await is_in(await by_email())
    assert await alpha.run("token list") == before
    assert (await alpha.run("driver status", name="Flat 1"))["cannot_charge"]


async def test_the_first_token_has_the_limits_of_their_vehicle(alpha, by_email):
    await alpha.run("site add", name="yard")
    await alpha.run("token add", id="VID:AABBCC", driver="Flat 1", site=["yard"])
    assert "only their car" in (await alpha.run("driver status", name="Flat 1"))["cannot_charge"]
    await by_email()
    tokens = await alpha.run("driver tokens", name="Flat 1")
    assert [(each["kind"], each["sites"]) for each in tokens] == [("vehicle", ["yard"]), ("app", ["yard"])]


@pytest.mark.parametrize(
    ("command", "fields", "link_stays"),
    [
        ("driver set", {"email": "new@example.org"}, True),
        ("driver set", {"email": ""}, True),
        ("driver unlink", {}, False),
        ("driver erase", {}, False),
        ("driver remove", {}, False),
    ],
)
async def test_what_ends_a_sign_in_ends_the_emails_under_way_too(
    alpha, ask, inbox, by_email, driver, command, fields, link_stays
):
    linked, mailed = await driver("Flat 1"), await by_email()
    waiting, message = await ask(), await inbox.take()
    await alpha.run("driver set", name="Flat 1", email=ADDRESS.upper(), reference="1")
    assert await is_in(mailed)
    await alpha.run("token remove", id=(await alpha.column("token list", "id"))[0])
    await alpha.run(command, name="Flat 1", **fields)
    assert (await is_in(linked), await is_in(mailed)) == (link_stays, False)
    assert (await waiting.post("/me/sign-in/code", code=code_in(message))).status == 404
    assert (await waiting.post(link_in(message))).status == 404
    await ask()
    assert await nothing_is_sent(alpha, inbox)


async def test_a_driver_who_never_had_a_link_can_be_shut_out_and_a_new_link_lets_them_in(alpha, ask, inbox, by_email):
    await alpha.run("driver unlink", name="Flat 1")
    await ask()
    assert await nothing_is_sent(alpha, inbox)
    await alpha.run("driver link", name="Flat 1")
    assert await is_in(await by_email())


async def test_a_link_that_was_mailed_ends_when_the_address_changes(alpha, inbox, new_visitor):
    await alpha.run("driver lost-phone", name="Flat 1")
    link, phone = link_in(await inbox.take()), new_visitor()
    await phone.get(link)
    assert await is_in(phone)
    await alpha.run("driver set", name="Flat 1", email="right@example.org")
    assert (await is_in(phone), (await phone.get(link)).status) == (False, 404)


async def test_signing_out_ends_only_that_device_and_a_bookmark_stays_one_device(alpha, new_visitor):
    link, phone, tablet = (await alpha.run("driver link", name="Flat 1"))["link"], new_visitor(), new_visitor()
    cookie = {"Cookie": (await phone.get(link)).headers["Set-Cookie"].partition(";")[0]}
    for visitor in (phone, tablet, tablet):
        await visitor.get(link)
    assert (await alpha.run("driver status", name="Flat 1"))["devices"] == 2
    await phone.get("/me/")
    await phone.post("/me/sign-out")
    assert ((await new_visitor().get("/me/", headers=cookie)).status, await is_in(tablet)) == (403, True)
    for _ in range(21):
        await new_visitor().get(link)
    assert (await alpha.run("driver status", name="Flat 1"))["devices"] == 20


async def test_sign_ins_are_exported_and_go_when_they_are_old(alpha, by_email, clock):
    await by_email()
    exported = json.loads(await alpha.download("driver export", name="Flat 1"))
    assert ([each["by_email"] for each in exported["sign_ins"]], exported["sign_in_emails"][0]["used"]) == (
        [True],
        True,
    )
    removed = await remove_old(alpha.db, Settings(), clock.now() + timedelta(days=401))
    assert (removed["driver_sign_ins"], removed["driver_sign_in_requests"]) == (1, 1)


async def test_the_email_is_in_the_chosen_language_else_the_browsers_else_the_providers(alpha, ask, inbox):
    await alpha.run("provider set", name='Søndre "Gård", AS', language="nb")
    await ask()
    message = await inbox.take()
    assert (message["Content-Language"], message["From"].addresses[0].display_name) == ("nb", 'Søndre "Gård", AS')
    await ask(**{"Accept-Language": "nl"})
    assert (await inbox.take())["Content-Language"] == "nl"
    await alpha.run("driver set", name="Flat 1", language="de")
    await ask(**{"Accept-Language": "nl"})
    assert (await inbox.take())["Content-Language"] == "de"
