import asyncio
import base64
import json

import pytest

from csms.admin_modules import OPERATIONS
from csms.auth import passwords
from csms.auth.login import SignIn
from csms.auth.login_throttle import LoginThrottle
from csms.auth.one_time_links import first_password_link
from csms.common.errors import Conflict, Forbidden, Invalid, NotFound, TooMany, Unauthenticated
from csms.operations.context import Context
from csms.operations.declare import NoInput, Removed, operation
from csms.operations.executor import OperationExecutor
from csms.operations.principal import Principal, Role
from tests.support.provider import Refused

WORDS, OTHER_WORDS, HERE, DAY = "wet café horse battery", "another few words", "192.0.2.1", 86_400


def secret_of(link):
    return link.rpartition("/")[2]


@pytest.fixture
def sign_in(alpha):
    return SignIn(alpha.services)


async def caretaker(alpha, sign_in, role="operator", **fields):
    added = await alpha.run("user add", name="Caretaker", role=role, **fields)
    return await sign_in.set_password(secret_of(added["link"]), WORDS)


async def test_the_first_link_works_once_and_is_offered_until_somebody_has_signed_in(alpha, sign_in):
    stale, link = await first_password_link(alpha.services), await first_password_link(alpha.services)
    assert link.startswith(f"{alpha.api_url}/password/")
    assert await sign_in.name_of_link(secret_of(stale), "password") is None
    assert await sign_in.name_of_link(secret_of(link), "password") == "admin"
    for weak in ("short", "a" * 20, "adminadmin123", "abcdefg" * 30):
        with pytest.raises(Invalid):
            await sign_in.set_password(secret_of(link), weak)
    with pytest.raises(NotFound):
        await sign_in.with_link(secret_of(link))
    both = [sign_in.set_password(secret_of(link), WORDS) for _ in range(2)]
    secret, refusal = sorted(await asyncio.gather(*both, return_exceptions=True), key=lambda r: type(r) is not str)
    assert isinstance(refusal, NotFound)
    assert (await sign_in.identify(secret))[2:5] == ("admin", Role.ADMIN, None)
    assert await first_password_link(alpha.services) is None


async def test_a_sign_in_follows_its_user_and_ends_with_time(alpha, sign_in, clock):
    await alpha.yard(0)
    first = await caretaker(alpha, sign_in, site=["YARD"])
    assert len((await sign_in.identify(first)).site_ids) == 1
    await alpha.run("site remove", name="yard")
    assert (await alpha.run("user show", name="caretaker"))["sites"] == []
    await alpha.run("user set", name="caretaker", role="viewer", every_site=True)
    assert (await sign_in.identify(first))[3:5] == (Role.VIEWER, None)

    busy, idle = [await sign_in.with_password(" CARETAKER ", "wet cafe\u0301 horse battery", HERE) for _ in range(2)]
    await sign_in.sign_out(first)
    assert await sign_in.identify(first) is None
    for _ in range(4):
        await clock.jump(6.5 * DAY)
        assert await sign_in.identify(busy)
    assert await sign_in.identify(idle) is None
    await clock.jump(5 * DAY)
    assert await sign_in.identify(busy) is None


async def test_a_change_a_reset_and_a_removal_each_close_every_other_way_in(alpha, sign_in, clock, caplog):
    first = await caretaker(alpha, sign_in)
    me = await sign_in.identify(first)
    with pytest.raises(Invalid, match="present password"):
        await sign_in.change_password(me, OTHER_WORDS, OTHER_WORDS, HERE)
    second = await sign_in.change_password(me, WORDS, OTHER_WORDS, HERE)
    assert (await sign_in.identify(first), await sign_in.identify(second)) == (None, me)

    unused = secret_of((await alpha.run("user link", name="caretaker"))["link"])
    reset = secret_of((await alpha.run("user reset", name="caretaker"))["link"])
    assert (await sign_in.identify(second), await sign_in.name_of_link(unused, "sign-in")) == (None, None)
    for name in ("caretaker", WORDS, "nul\0", "\ud800"):
        with pytest.raises(Unauthenticated, match="the name or the password is wrong"):
            await sign_in.with_password(name, OTHER_WORDS, HERE)
    await clock.jump(3 * DAY)
    with pytest.raises(NotFound, match="expired"):
        await sign_in.set_password(reset, WORDS)

    third = await sign_in.with_link(secret_of((await alpha.run("user link", name="caretaker"))["link"]))
    await alpha.run("user remove", name="caretaker")
    await alpha.run("user add", name="caretaker", role="viewer")
    assert await sign_in.identify(third) is None
    entries = await alpha.run("audit list")
    assert [(e["by"], e["kind"]) for e in entries if e["operation"] == "user password"] == [("Caretaker", "user")] * 2
    written = json.dumps(entries) + str([record.__dict__ for record in caplog.records])
    assert [text for text in (WORDS, OTHER_WORDS, reset, first) if text in written] == []


async def test_guesses_sent_at_once_are_throttled_and_the_owner_still_gets_in(alpha, sign_in, clock):
    await caretaker(alpha, sign_in)
    guesses = [sign_in.with_password("caretaker", f"guess {n}", f"2001:db8::{n}") for n in range(12)]
    refusals = [type(refusal) for refusal in await asyncio.gather(*guesses, return_exceptions=True)]
    assert (refusals.count(Unauthenticated), refusals.count(TooMany)) == (5, 7)
    with pytest.raises(TooMany):
        await sign_in.with_password("caretaker", WORDS, "2001:db8::ffff")
    for _ in range(25):
        assert await sign_in.with_password("caretaker", WORDS, HERE)
    await clock.jump(60)
    assert await sign_in.with_password("caretaker", WORDS, "2001:db8::ffff")


@pytest.mark.parametrize(("name", "address", "allowed"), [("n{}", HERE, 20), ("admin", "192.0.2.{}", 30)])
def test_changing_the_name_or_the_address_does_not_escape_the_throttle(name, address, allowed):
    guesses = LoginThrottle()
    for n in range(allowed):
        guesses.count(name.format(n), address.format(n), 0)
    with pytest.raises(TooMany):
        guesses.count(name.format(99), address.format(99), 0)


async def test_a_hash_is_salted_and_outlives_a_change_of_cost(monkeypatch):
    stored = await passwords.hash_password(WORDS)
    assert stored != await passwords.hash_password(WORDS)
    monkeypatch.setattr(passwords, "COST", (2, 16))
    assert passwords.is_outdated(stored)
    assert [await passwords.matches(text, stored) for text in (WORDS, WORDS + " ")] == [True, False]


async def test_a_scrypt_hash_of_an_older_release_works_and_is_replaced_at_a_sign_in(alpha, sign_in):
    old = base64.b64decode(
        "c2NyeXB0DggFMf1TNIZc/+mEqcaE20tNScJpG7Bze7uE/hw/JoZfYN9Y496btgJyT2ud9m/w9sHqObWzEsWBKvt80cevZ7/2LbtdCDghpqS9"
        "+NsgjHLKolU="
    )
    earlier, stored = await caretaker(alpha, sign_in), "select password_hash from users where name = 'Caretaker'"
    await alpha.db.execute("update users set password_hash = $1", old)
    with pytest.raises(Unauthenticated):
        await sign_in.with_password("caretaker", OTHER_WORDS, HERE)
    assert await alpha.db.fetchval(stored) == old

    at_once = await asyncio.gather(*(sign_in.with_password("caretaker", WORDS, HERE) for _ in range(2)))
    assert [(await sign_in.identify(secret)).name for secret in (earlier, *at_once)] == ["Caretaker"] * 3
    assert (new := await alpha.db.fetchval(stored)).startswith(b"$argon2id$")
    assert await sign_in.with_password("caretaker", WORDS, HERE)
    assert await alpha.db.fetchval(stored) == new


async def test_keys_and_slips(alpha, sign_in):
    key = (await alpha.run("key add", name="grafana", role="viewer"))["key"]
    assert await alpha.run("site list", api_key=key) == []
    for command, fields, cause in [
        ("key add", {"name": "Grafana", "role": "viewer"}, "already a key"),
        ("key add", {"name": "x", "role": "driver"}, "must be 'admin', 'operator'"),
        ("key add", {"name": "x", "role": "admin", "site": [""]}, "names no site"),
        ("key add", {"name": "x", "role": "admin", "site": ["nowhere"]}, "no site nowhere"),
        ("key revoke", {"name": "ADMIN.KEY"}, "delete that file"),
        ("user add", {"name": "x", "role": "admin", "alerts": True}, "needed for alerts"),
        ("user add", {"name": "x", "role": "admin", "email": "a@b.org,c@d.org"}, "not an email address"),
    ]:
        with pytest.raises(Refused, match=cause):
            await alpha.run(command, **fields)
    await alpha.run("key revoke", name="GRAFANA")
    assert await alpha.column("key list", "name") == ["admin.key"]
    with pytest.raises(Refused, match="missing or unknown"):
        await alpha.run("site list", api_key=key)

    me = await sign_in.identify(await caretaker(alpha, sign_in, role="admin"))
    for command, fields in [("user remove", {}), ("user set", {"role": "viewer"})]:
        with pytest.raises(Conflict, match="your own rights"):
            await OperationExecutor(OPERATIONS, alpha.services, []).perform(
                me, command, {"name": "caretaker", **fields}
            )


async def test_drivers_and_staff_have_no_operation_in_common(alpha):
    @operation("my thing", "DELETE /my-thing", Role.DRIVER)
    async def mine(ctx: Context, _: NoInput) -> Removed:
        return Removed(removed=ctx.principal.name)

    executor, driver = OperationExecutor(OPERATIONS, alpha.services, []), Principal.of_driver(7, "Flat 7")
    assert (await executor.perform(driver, mine, {})).removed == "Flat 7"
    assert await alpha.column("audit list", "kind") == ["driver"]
    for principal, refused in [(Principal("key", 1, "k", Role.ADMIN, None), mine), *((driver, o) for o in OPERATIONS)]:
        with pytest.raises(Forbidden):
            await executor.perform(principal, refused, {})
