"""Peers, authorizations, reservations and charges at a peer's that were stored before there was OCPI."""

from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from csms.maintenance.backup.create import our_tables
from tests.support.provider import Provider

STORED = """
    insert into installation (provider_id, hash_key) values ('ALPHA', 'hash key');
    insert into peers (provider_id, state, card_prefixes)
    values ('BETA', 'active', '{04}'), ('GAMMA', 'suspended', '{}'), ('DELTA', 'invited', '{}');
    insert into peer_urls select 'http://127.0.0.1:1/' || id || '/', id, true from peers;
    insert into peer_keys (fingerprint, peer_id, used) values ('abc', 1, true);
    insert into drivers (name) values ('Ann');
    insert into tokens (uid) values ('04A1B2C3');
    insert into token_holders (token_id, driver_id, held_from) values (1, 1, '-infinity');
    insert into chargers (ocpp_id, security_profile) values ('CP0', 0);
    insert into evses (charger_id, number, max_amps) values (1, 1, 32), (1, 2, 32);
    insert into reservations (evse_id, token_id, created_at, expires_at, state)
    values (1, 1, NOW, NOW + '1 hour', 'active'), (2, 1, NOW, NOW + '1 hour', 'cancelled');
    insert into authorizations (kind, userid, token_id, driver_id, peer_id, authid, created_at, expires_at)
    values ('own', '04A1B2C3', 1, 1, null, null, NOW, NOW + '1 hour'),
           ('given', '04A1B2C3', 1, 1, 1, 'a1', NOW, NOW + '1 hour'),
           ('received', 'GUEST', null, null, 1, 'b1', NOW, NOW + '1 hour');
    insert into away_charges (driver_id, token_id, peer_id, cpid, connector, started_at, authid, progress)
    values (1, 1, 1, 'B1', 1, NOW, 'a1', 'charging'), (1, 1, 1, 'B1', 2, NOW, null, null);
    insert into invoices (direction, peer_id, invoiceid, billids, amount, currency, issued_at, state)
    values ('received', 1, 'B-1', '{b-1}', 4.80, 'EUR', NOW, 'disputed');
    insert into disputed_bills (invoice_id, billid, reason, document) values (1, 'b-1', '"why"', '{"userid": "X"}')"""


async def test_every_row_stays_and_the_peers_still_speak_ispcp(new_database, tmp_path, clock, stack):
    async with connect(url := await new_database("template0")) as db:
        await migrate(db, migrations_folder(), [f.stem for f in migrations_folder().glob("*.sql") if f.stem < "0051"])
        await db.execute(STORED.replace("NOW", f"timestamptz '{clock.now()}'"))
        before = {table: await db.fetch(f"table {table}") for table in await our_tables(db)}
        await migrate(db, migrations_folder())
        for table, rows in before.items():
            if rows and table != "migrations":
                after = await db.fetch(f"select {', '.join(rows[0].keys())} from {table}")
                assert sorted(map(repr, after)) == sorted(map(repr, rows)), table
    provider = Provider("ALPHA", url, tmp_path, clock)
    stack.push_async_callback(provider.stop)
    await provider.start()

    peers = {peer["id"]: (peer["protocol"], peer["state"]) for peer in await provider.run("peer list")}
    assert peers == {"BETA": ("ispcp", "active"), "GAMMA": ("ispcp", "suspended"), "DELTA": ("ispcp", "invited")}
    assert await provider.column("roam list", "driver") == ["Ann"]
    assert [(each["id"], each["token"]) for each in await provider.run("reservation list")] == [(1, "04A1B2C3")]
    assert await provider.column("invoice list", "state") == ["disputed"]
