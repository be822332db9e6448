"""How chargers' passwords are stored, and how often one may be guessed at."""

import hashlib

import pytest
import websockets

from csms.db.secrets import hashing
from csms.db.secrets.hashing import Hasher
from csms.fleet.security.credentials import generated_password
from csms.gateway.handshake.throttle import PasswordThrottle
from tests.support.clients.wire import open_socket
from tests.support.provider import PASSWORD
from tests.support.waiting import until

COST = 4, 8


async def test_a_chosen_password_is_quick_to_check_only_with_the_secret_key(monkeypatch):
    server, from_a_backup = Hasher(b"hash key", [b"secret"], COST), Hasher(b"hash key", [b"another"], COST)
    chosen, slow_hashes, matches = await server.hash_password("passwordpassword"), [], hashing.slow_hashes.matches
    monkeypatch.setattr(hashing.slow_hashes, "matches", lambda *given: slow_hashes.append(1) or matches(*given))
    assert server.fingerprint(b"passwordpassword")[-32:] not in chosen
    for hasher, slow in ((server, 0), (from_a_backup, 2)):
        assert [await hasher.matches(each, chosen) for each in (b"passwordpassword", b"wrong")] == [True, False]
        assert (len(slow_hashes), hasher.is_outdated(chosen)) == (slow, bool(slow))
    generated = generated_password()
    assert await from_a_backup.matches(generated.encode(), await server.hash_password(generated))
    assert len(slow_hashes) == 2
    assert not await from_a_backup.matches(b"x", server.quick_hash(server.fingerprint(b"x")))


def test_guesses_are_limited_from_any_number_of_networks_but_the_usual_one_keeps_its_turn():
    guesses = PasswordThrottle()
    guesses.reserve_attempt(1, "192.0.2.1", 0)
    guesses.note_success(1, "192.0.2.1", 0)
    from_one = [guesses.reserve_attempt(1, f"2001:db8::{n:x}", n / 10) for n in range(1000)]
    assert sum(wait is not None for wait in from_one) <= 10 + 110 / 5
    assert guesses.reserve_attempt(1, "192.0.2.2", 100) == 0
    from_many = [guesses.reserve_attempt(1, f"10.0.{n // 256}.{n % 256}", 100 + n / 10) for n in range(1000)]
    assert sum(wait is not None for wait in from_many) <= 100 + 110
    assert guesses.reserve_attempt(1, "192.0.2.1", 200) == guesses.reserve_attempt(2, "10.0.0.1", 200) == 0


async def test_older_hashes_work_and_are_renewed_and_a_flood_keeps_out_no_generated_password(alpha, clock, monkeypatch):
    await alpha.yard(2)
    salt, hasher = bytes(16), alpha.services.hasher
    older = [
        hasher.fingerprint(PASSWORD.encode()),
        b"scrypt:" + salt + hashlib.scrypt(b"short", salt=salt, n=2**14, r=8, p=1),
    ]
    await alpha.db.executemany("update chargers set password_hash = $2 where id = $1", enumerate(older, 1))
    for _ in range(2):
        for name, password in (("CP0", PASSWORD), ("CP1", "short")):
            await (await open_socket(alpha, name, password)).close()
        await clock.jump(61)
        await until(lambda: alpha.db.fetchval("select bool_and(position('slow:' in password_hash) = 1) from chargers"))

    generated = (await alpha.run("charger set-password", id="CP1"))["password"]
    monkeypatch.setattr(PasswordThrottle, "reserve_attempt", lambda *_: None)
    await (await open_socket(alpha, "CP1", generated)).close()
    with pytest.raises(websockets.InvalidStatus, match="429"):
        await open_socket(alpha, "CP0", PASSWORD)


async def test_a_large_file_leaves_its_long_passwords_to_the_background():
    hasher, many = Hasher(b"hash key", [b"secret"], COST), [f"a-long-password-{n:04}" for n in range(30)]
    hashes = await hasher.hash_passwords([*many, "short"])
    assert [each.startswith(hashing.FINGERPRINT) for each in hashes.values()] == [True] * 30 + [False]
    assert await hasher.matches(many[0].encode(), await hasher.strengthen(hashes[many[0]]))
