from csms.authorization.tokens.holders import is_due_a_token
from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from csms.db.secrets.hashing import Hasher
from tests.support.clients.visitor import Visitor
from tests.support.provider import Provider


async def test_links_and_cookies_go_on_working_and_a_revoked_driver_stays_out(new_database, tmp_path, clock, stack):
    url, released = await new_database("template0"), [file.stem for file in migrations_folder().glob("000[1-6]_*")]
    async with connect(url) as db:
        await migrate(db, migrations_folder(), only=released)
        await db.execute("insert into installation (provider_id, hash_key) values ('ALPHA', 'hash key')")
        await db.execute(
            """insert into api_keys values (default, 'old', '', 'admin', null, now());
               insert into drivers (name) values ('Linked again'), ('Revoked'), ('Never linked');
               insert into audit_entries (at, api_key_id, operation, details)
               select now(), 1, 'driver unlink', jsonb_build_object('driver_id', id) from drivers where id < 3"""
        )
        stored = Hasher(b"hash key", [b"key"], (1, 8)).fingerprint(b"old-secret")
        await db.execute("insert into driver_links values (1, $1, now())", stored)
    provider = Provider("ALPHA", url, tmp_path / "upgraded", clock)
    stack.push_async_callback(provider.stop)
    await provider.start()
    stack.push_async_callback((phone := Visitor(provider)).http.close)

    assert "Linked again" in (await phone.get("/me/", headers={"Cookie": "fairamp-ALPHA-driver=old-secret"})).text
    await phone.get("/me/link/old-secret")
    assert "Linked again" in (await phone.get("/me/")).text
    pages = [
        (await provider.run("driver status", name=name))["page"] for name in ("Linked again", "Revoked", "Never linked")
    ]
    assert pages == ["open", "revoked", "new"]

    # Their card may have been removed to stop them, so signing in by email brings them none.
    await provider.run("driver add", name="Newcomer")
    assert [await is_due_a_token(provider.db, driver_id, clock.now()) for driver_id in (3, 4)] == [False, True]
