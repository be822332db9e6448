"""Alerts. One fault is one alert, however long it lasts, and it clears by itself."""

from collections.abc import Collection, Mapping
from datetime import datetime

from csms.common import logs
from csms.common.messages import Message
from csms.db.pool import Connection, Row
from csms.events.alert_history import AlertText, with_text
from csms.events.conditions import Condition, Key
from csms.events.log import Event, Kind, append

OF_THE_LOOKOUT = (
    Condition.OFFLINE,
    Condition.FAULTED,
    Condition.WEBHOOK_FAILS,
    Condition.EMAIL_FAILS,
    Condition.DISPUTED,
    Condition.ZONE_IN_DOUBT,
    Condition.DETAILS_MISSING,
    Condition.VAT_UNKNOWN,
    Condition.REFUSED_AT_PEER,
)
_OF_POWER = tuple(condition for condition in Condition if condition not in OF_THE_LOOKOUT)


async def keep(
    db: Connection,
    site_id: int | None,
    present: Mapping[Key, Message | str],
    now: datetime,
    *,
    undecided: Collection[Key] = (),
    among: Collection[Condition] = _OF_POWER,
) -> None:
    """Make these the open alerts of a site, or of no site, `among` some conditions. The `undecided` are left alone."""
    rows = await db.fetch(
        """select a.id, a.condition, a.subject, a.details, a.site_id from alerts a left join sites s on s.id = a.site_id
           where a.cleared_at is null and s.id is not distinct from $1 and a.condition = any($2) for update of a""",
        site_id,
        among,
    )
    known = {(row["condition"], row["subject"]): row for row in rows}
    for key, row in known.items():
        if key not in present and key not in undecided:
            await db.execute("update alerts set cleared_at = $2 where id = $1", row["id"], now)
            await append(db, Event(Kind.ALERT_CLEARED, now, row["site_id"], details=_details(row["id"], key)))
    for key, said in present.items():
        text = Message.of(said)
        if key not in known:
            known[key] = await _open(db, site_id, key, text, now)
        if known[key]["details"]["text"] != str(text):
            await _reword(db, known[key]["id"], text, now)


async def _open(db: Connection, site_id: int | None, key: Key, text: Message, now: datetime) -> Row:
    """One that is open at another site, from which its charger has moved, goes on at this one."""
    (row,) = await db.fetch(
        """insert into alerts (condition, subject, site_id, details, opened_at, history) values ($1, $2, $3, $4, $5, $6)
           on conflict (condition, subject) where cleared_at is null do update set site_id = $3
           returning id, details""",
        *key,
        site_id,
        text,
        now,
        [dict(each) for each in with_text([], text, now)],
    )
    await append(db, Event(Kind.ALERT_OPENED, now, site_id, details=_details(row["id"], key) | {"text": text}))
    logs.warning("alert", condition=key[0], subject=key[1], text=text)
    return row


async def _reword(db: Connection, alert_id: int, text: Message, now: datetime) -> None:
    history = [AlertText(**each) for each in await db.fetchval("select history from alerts where id = $1", alert_id)]
    await db.execute(
        "update alerts set details = $2, history = $3, changes = changes + 1 where id = $1",
        alert_id,
        text,
        [dict(each) for each in with_text(history, text, now)],
    )


def _details(alert_id: int, key: Key) -> dict[str, object]:
    return {"alert": alert_id, "condition": key[0], "subject": key[1]}
