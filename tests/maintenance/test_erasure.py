import json

import asyncpg
import pytest

from csms.common.messages import Message
from csms.db.pool import transaction
from csms.events.alert_types import AlertType
from csms.events.alerts import sync_alerts
from csms.maintenance.privacy.mentions import MESSAGE_COLUMNS, erase_from_messages
from csms.maintenance.retention.service import unlock_append_only
from tests.support.databases import tables_that_mention
from tests.support.provider import Refused
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until


@pytest.fixture
def clock():
    return LoopClock("2026-11-15T12:00")  # so that a statement of this month has the charging of an hour ago


async def test_a_driver_is_exported_then_erased_and_the_books_stay(alpha, wire, clock):
    name, personal = "Flat Twelve", "twelve|CAFE1234"
    await alpha.yard(per_kwh="0.25")
    await alpha.run("driver add", name=name, email="twelve@example.org", reference="door twelve", group=["staff"])
    await alpha.run("token add", id="CAFE1234", driver=name, note="twelve's spare")
    await alpha.run("token set", id="T0", driver=name)
    await alpha.run("priority grant", token="cafe1234", level="3")
    await alpha.run("driver link", name=name)
    charger = await wire()
    await charger.authorize("CAFE1234")
    await charger.start("CAFE1234")
    await charger.report(3000)
    with pytest.raises(Refused, match="is charging"):
        await alpha.run("driver erase", name=name, anyway=True)
    await charger.stop(5000)
    await until(alpha.billing_caught_up)
    with pytest.raises(Refused, match=r"owes 1\.20 EUR"):
        await alpha.run("driver erase", name=name)
    await alpha.run("driver pay", name=name, amount="1.20", reference="from twelve")

    exported = json.loads(await alpha.download("driver export", name=name))
    assert exported["driver"]["email"] == "twelve@example.org"
    assert [token["id"] for token in exported["tokens"]] == ["T0", "CAFE1234"]
    assert [reading["energy_wh"] for reading in exported["sessions"][0]["readings"]] == [3000]
    assert (exported["bills"][0]["bill"]["amount"], exported["payments"][0]["amount"]) == ("1.20", "1.20")

    ledger = await alpha.db.fetch("table ledger_entries")
    await alpha.run("driver erase", name=name, dry_run=True)
    assert {"audit_entries", "bills", "events", "payments"} < await tables_that_mention(alpha, personal)
    erased = await alpha.run("driver erase", name=name)
    assert (erased["sessions"], erased["tokens_erased"], erased["tokens_blocked"]) == (1, 1, 1)
    assert await tables_that_mention(alpha, personal) == set()
    assert [await charger.authorize(token) for token in ("T0", "CAFE1234")] == ["Blocked", "Invalid"]
    await alpha.run("session reprice", **{"from": clock.stamp(3000)[:10], "to": clock.stamp(-3000)[:10]})
    assert await alpha.db.fetch("table ledger_entries") == ledger
    assert await alpha.column("statement", "driver") == [erased["now_called"]]

    for statement in (
        "update bills set net = net + 1, gross = gross + 1",
        """update bills set document = document || '{"amount": "0"}'""",
        "update payments set amount = 0",
        "delete from payments",
        "delete from ledger_entries",
    ):
        with pytest.raises(asyncpg.RaiseError, match="append-only"):
            async with transaction(alpha.db) as db:
                await unlock_append_only(db)
                await db.execute(statement)
    with pytest.raises(asyncpg.RaiseError, match="append-only"):
        await alpha.db.execute("delete from audit_entries")


async def test_every_json_column_is_searched_or_holds_no_message(alpha):
    without_messages = """
        bank_entries.marks bank_entry_details.details
        audit_entries.details away_charges.prices bills.document chargers.learnt_habits chargers.told_habits
        disputed_bills.document grants.weekly_windows held_limits.periods invoices.parties invoices.totals
        local_lists.entries settlements.document
        meters.config outbox.body peer_replies.reply readings.other_samples setups.id_style setups.list_entries
        setups.switches tariff_versions.ocpi tariff_versions.terms grid_caps.drawn grid_cap_inputs.config
        authorizations.quoted_tariff evses.recent_states sessions.states meter_quarters.last_sample
        evses.reported_plugs ocpi_links.endpoints ocpi_tariff_versions.document
        ocpi_commands.result ocpi_published.patch"""
    about_guests = """authorizations.guest_token reservations.guest_token sessions.guest_token ocpi_commands.body
                      ocpi_sent_cdrs.document"""
    erased_by_row = "ocpi_published.document ocpi_received.document original_bills.document"  # see tests/roaming/ocpi
    kept_as_the_peer_sent_it = "ocpi_locations.allowed_to"
    known = f"{MESSAGE_COLUMNS} {without_messages} {about_guests} {erased_by_row} {kept_as_the_peer_sent_it}"
    query = """select relname || '.' || attname from pg_attribute join pg_class c on c.oid = attrelid
               where relkind = 'r' and relnamespace = current_schema()::regnamespace and atttypid = 'jsonb'::regtype"""
    columns = {name for (name,) in await alpha.db.fetch(query)}
    assert columns - {*known.split()} == set()


async def test_stored_messages_lose_the_drivers_address_and_cards(alpha, wire, clock):
    name, personal = 'Flat "Twelve"', "twelve|CA:?FE:?12:?34"
    await alpha.yard()
    await alpha.run("driver add", name=name, email="twelve@example.org")
    await alpha.run("token add", id="CAFE1234", driver=name)
    charger = await wire()
    await charger.call("DataTransfer", {"vendorId": "maker", "data": "read ca:fe:12:34\nand T0"})
    await charger.exchange([2, "1", "Authorize", {"idTag": "T0", "CAFE1234": 1}])
    await until(lambda: alpha.db.fetchval("select true from faulty_frames where frame like '%CAFE1234%'"))

    message = Message(
        "error-in", place="CAFE1234", reason=Message.of("550 <twelve@example.org>, card\tCAFE1234, Driver 0")
    )
    async with transaction(alpha.db) as db:
        for present in ({(AlertType.GRANT_EXPIRES, "x"): message}, {}):
            await sync_alerts(db, None, present, clock.now(), among=[AlertType.GRANT_EXPIRES])
    for insert in (
        "attempts values ('CP9', '', $1, '', false, null, 1, $2)",
        "repairs values (1, 'odd-path', 1, $2, jsonb_build_object('text', $1::jsonb->'values'->>'place'))",
        "charger_tests values (1, 1, $2, $2, $1, jsonb_build_array(jsonb_build_object('detail', $1::jsonb)))",
        "outbox values (default, 'x', 'x', '{}', $2, 'infinity', 1, $1::jsonb->'text')",  # an older row
    ):
        await alpha.db.execute(f"insert into {insert}", message, clock.now())
    tables = {"alerts", "attempts", "charger_tests", "events", "faulty_frames", "outbox", "repairs"}
    assert tables < await tables_that_mention(alpha, personal)

    await alpha.run("driver erase", name=name)
    assert await tables_that_mention(alpha, personal) == set()
    erased = Message("error-in", place="erased", reason=Message.of("550 <erased>, card\terased, Driver 0"))
    assert await alpha.db.fetchval("select details from alerts where subject = 'x'") == erased.to_json()
    assert await alpha.db.fetchval("select last_error from outbox where lane = 'x'") == str(erased)
    assert "read erased\\nand T0" in json.dumps(await alpha.run("charger events", id="CP0"))
    assert {each["example"] for each in (await alpha.run("charger show", id="CP0"))["repairs"]} == {"erased"}


async def test_a_site_that_is_called_like_the_driver_stays_in_messages(alpha, clock):
    await alpha.run("driver add", name="Garage")
    stored = {"text": Message("no-such-site", name="Garage").to_json()}
    await alpha.db.execute("insert into events (kind, at, details) values ('month.closed', now(), $1)", stored)
    await alpha.run("driver erase", name="Garage")
    assert await alpha.db.fetchval("select details from events where kind = 'month.closed'") == stored


async def test_only_whole_words_of_free_text_are_erased(alpha, clock):
    message = Message("error-in", place=["Flat 1", "Flat 12", "16"], reason=clock.now())
    stored = {"since": "2026-11-15", "status": "Flat 1", "text": message.to_json() | {"text": "Flat 1"}}
    await alpha.db.execute("insert into events (kind, at, details) values ('month.closed', now(), $1)", stored)
    await erase_from_messages(alpha.db, ["Flat 1", "2026", "16", "error"])
    stored["text"]["values"]["place"][0] = stored["text"]["text"] = "erased"
    assert await alpha.db.fetchval("select details from events") == stored


async def test_an_export_gives_the_reason_of_a_refusal_as_text(alpha, clock):
    await alpha.yard()
    insert = "insert into events (kind, at, details) values ('priority.refused', $1, $2)"
    for reason in ("from an older release", Message("database-unavailable")):
        await alpha.db.execute(insert, clock.now(), {"token": "T0", "cause": reason})
    refusals = json.loads(await alpha.download("driver export", name="Driver 0"))["refusals"]
    assert [each["cause"] for each in refusals] == ["from an older release", "the database is not available"]
