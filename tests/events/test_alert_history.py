from datetime import UTC, datetime, timedelta

from hypothesis import given
from hypothesis import strategies as st

from csms.common.messages import Message
from csms.db.pool import transaction
from csms.events import alerts
from csms.events.alert_history import MAX_TEXTS, with_text
from csms.events.alert_types import AlertType
from tests.support.clients.visitor import Visitor

NOON = datetime(2026, 6, 1, 12, tzinfo=UTC)


async def say(provider, minute, text, site_id=1):
    present = {(AlertType.EMERGENCY_SHORT, "BAY"): Message.of(text)} if text else {}
    async with transaction(provider.db) as db:
        await alerts.sync_alerts(db, site_id, present, NOON + timedelta(minutes=minute))


def told(alert):
    return [(each["since"][14:16], each["until"] and each["until"][14:16], each["text"]) for each in alert["history"]]


@given(st.lists(st.integers(1, 10_000), min_size=3, max_size=80))
def test_a_history_keeps_its_first_text_its_last_and_those_that_held_longest(lengths):
    history, at = [], NOON
    for number, seconds in enumerate(lengths):
        history, at = with_text(history, Message.of(number), at), at + timedelta(seconds=seconds)
    first, *between, last = history
    assert (first.text, first.since, last.text, last.until) == ("0", NOON, str(len(lengths) - 1), None)
    assert [(each.until - each.since).seconds for each in between] == [lengths[int(each.text)] for each in between]
    assert sorted(lengths[int(each.text)] for each in between) == sorted(lengths[1:-1])[2 - MAX_TEXTS :]


async def test_a_cleared_alert_says_how_it_began_and_how_it_changed(alpha, stack):
    await alpha.yard(0)
    for minute, text in [(0, "0 A: S1 is offline"), (1, "0 A: S1 is offline"), (40, "6 A: S2 is offline")]:
        await say(alpha, minute, text)
    assert await alpha.column("alert list", "text") == ["6 A: S2 is offline"]
    await say(alpha, 41, "16 A: it is being raised")
    await say(alpha, 42, None)

    (alert,) = await alpha.run("alert list", all=True, search="S2 is")
    assert (alert["text"], alert["changes"]) == ("0 A: S1 is offline", 2)
    assert told(alert) == [
        ("00", "40", "0 A: S1 is offline"),
        ("40", "41", "6 A: S2 is offline"),
        ("41", "42", "16 A: it is being raised"),
    ]
    assert await alpha.run("alert show", id=alert["id"]) == alert
    assert await alpha.run("alert list", all=True, search="until") == []

    await alpha.run("user add", name="viewer", role="viewer")
    stack.push_async_callback((visitor := Visitor(alpha)).http.close)
    await visitor.get((await alpha.run("user link", name="viewer"))["link"])
    assert f"/alerts/{alert['id']}" in (await visitor.get("/alerts?all=yes")).links
    assert "6 A: S2 is offline" in (await visitor.get(f"/alerts/{alert['id']}")).text


async def test_an_alert_keeps_its_history_when_its_charger_moves_to_another_site(alpha):
    await alpha.yard(0)
    await alpha.run("site add", name="depot")
    await say(alpha, 0, "here")
    await say(alpha, 5, "there", site_id=2)
    (alert,) = await alpha.run("alert list")
    assert (alert["site"], told(alert)) == ("depot", [("00", "05", "here"), ("05", None, "there")])
