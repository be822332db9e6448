"""Alerts. One fault is one alert, however long it lasts, and it clears by itself."""

from collections.abc import Collection, Mapping
from datetime import datetime

from csms.common import logs
from csms.common.messages import Message
from csms.db.pool import Connection, Row
from csms.events.alert_history import AlertText, with_text
from csms.events.alert_subjects import read_subject
from csms.events.alert_types import AlertKey, AlertType
from csms.events.log import Event, EventType, append

# The health monitor reports these, and the sites' controllers report the others.
HEALTH_ALERTS = (
    AlertType.OFFLINE,
    AlertType.FAULTED,
    AlertType.WEBHOOK_FAILS,
    AlertType.EMAIL_FAILS,
    AlertType.CDR_WAITS,
    AlertType.DISPUTED,
    AlertType.ZONE_IN_DOUBT,
    AlertType.DETAILS_MISSING,
    AlertType.PDF_FAILS,
    AlertType.VAT_UNKNOWN,
    AlertType.DEBIT,
    AlertType.PRICES_MISSING,
    AlertType.SIGNATURES,
    AlertType.REFUSED_AT_PEER,
)
# These have a task of their own.
_OWN_TASK = AlertType.CAP_INPUT_FAILS, AlertType.CARD_PAYMENT
_POWER_ALERTS = tuple(each for each in AlertType if each not in (*HEALTH_ALERTS, *_OWN_TASK))


async def sync_alerts(
    db: Connection,
    site_id: int | None,
    present: Mapping[AlertKey, Message],
    now: datetime,
    *,
    undecided: Collection[AlertKey] = (),
    among: Collection[AlertType] = _POWER_ALERTS,
) -> None:
    """Open, reword and clear the alerts of a site, or of no site, so that just the `present` ones are open.

    Only the types `among` are looked at, and the `undecided` alerts are left as they are.
    """
    query = """select a.id, a.condition, a.subject, a.details, a.site_id from alerts a
               left join sites s on s.id = a.site_id
               where a.cleared_at is null and s.id is not distinct from $1 and a.condition = any($2) for update of a"""
    open_alerts = {(row["condition"], row["subject"]): row for row in await db.fetch(query, site_id, among)}
    for key, row in open_alerts.items():
        if key not in present and key not in undecided:
            await db.execute("update alerts set cleared_at = $2 where id = $1", row["id"], now)
            charger_id, details = await _charger_id(db, key), _details(row["id"], key)
            await append(db, Event(EventType.ALERT_CLEARED, now, row["site_id"], charger_id, details=details))
    for key, text in present.items():
        if key not in open_alerts:
            open_alerts[key] = await _open(db, site_id, key, text, now)
        if open_alerts[key]["details"]["text"] != str(text):
            await _reword(db, open_alerts[key]["id"], text, now)


async def _open(db: Connection, site_id: int | None, key: AlertKey, text: Message, now: datetime) -> Row:
    """Open an alert. If it is open at another site, from which its charger has moved, it goes on at this one."""
    insert = """insert into alerts (condition, subject, site_id, details, opened_at, history)
                values ($1, $2, $3, $4, $5, $6)
                on conflict (condition, subject) where cleared_at is null do update set site_id = $3
                returning id, details"""
    (condition, subject), history = key, [dict(each) for each in with_text([], text, now)]
    (row,) = await db.fetch(insert, condition, subject, site_id, text, now, history)
    details = _details(row["id"], key) | {"text": text}
    await append(db, Event(EventType.ALERT_OPENED, now, site_id, await _charger_id(db, key), details=details))
    logs.warning("alert", condition=condition, subject=subject, text=text)
    return row


async def _reword(db: Connection, alert_id: int, text: Message, now: datetime) -> None:
    history = [AlertText(**each) for each in await db.fetchval("select history from alerts where id = $1", alert_id)]
    update = "update alerts set details = $2, history = $3, changes = changes + 1 where id = $1"
    await db.execute(update, alert_id, text, [dict(each) for each in with_text(history, text, now)])


async def _charger_id(db: Connection, key: AlertKey) -> int | None:
    """Return the charger that an alert is about, if any."""
    kind, name, _ = read_subject(*key)
    query = "select id from chargers where lower(ocpp_id) = lower($1)"
    return await db.fetchval(query, name) if kind == "charger" else None


def _details(alert_id: int, key: AlertKey) -> dict[str, object]:
    condition, subject = key
    return {"alert": alert_id, "condition": condition, "subject": subject}
