import json

from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect


async def details_in(db, table):
    return [json.loads(text) for (text,) in await db.fetch(f"select details::text from {table} order by id")]


async def test_pins_and_cards_that_are_stored_already_are_hidden(new_database):
    async with connect(await new_database("template0")) as db:
        await migrate(db, migrations_folder(), [file.stem for file in migrations_folder().glob("000*")])
        await db.execute(
            """insert into api_keys (name, fingerprint, role, created_at) values ('admin', '', 'admin', now());
               insert into chargers (ocpp_id, security_profile, protocol) values ('CP0', 0, 'ocpp2.0.1');
               insert into tokens (uid, shown_type, parent) values ('73519046', 'KeyCode', null),
                                                                   ('04A1B2C3', 'ISO14443', '73519046');
               insert into unknown_tokens values ('73519946', 1, 1, now()), ('DEADBEEF', 1, 1, now());
               insert into grants (token_id, level, valid_from, valid_until) values (2, '1', now(), now() + '1 day');
               insert into alerts (condition, subject, details, opened_at, history)
               values ('grant-expires', '04A1B2C3', '{}', now(), '[]');
               insert into events (kind, at, details) values
                   ('priority.granted', now(), '{"token": "73519046"}'),
                   ('alert.opened', now(), '{"alert": 1, "condition": "grant-expires", "subject": "04A1B2C3"}');
               insert into audit_entries (at, api_key_id, operation, details) values
                   (now(), 1, 'token add', '{"id": "73519046"}'),
                   (now(), 1, 'session start', '{"token": "ALPHA*73519046"}')"""
        )
        await migrate(db, migrations_folder())
        pin, card = await db.fetch("select * from tokens order by id")
        assert (pin["kind"], pin["pin"], card["uid"], card["parent"]) == ("pin", "73519046", "04A1B2C3", pin["uid"])
        assert await details_in(db, "events") == [
            {"token": pin["uid"]},
            {"alert": 1, "condition": "grant-expires", "subject": "grant 1"},
        ]
        audited = await details_in(db, "audit_entries")
        assert audited == [{"id": pin["uid"]}, {"token": "ALPHA*(PIN)"}]
        shown = await db.fetchval("select array(select without_pin(uid) from unknown_tokens order by uid)")
        assert shown == ["(PIN)", "DEADBEEF"]
