"""Alerts about what has gone quiet or is broken: chargers, webhooks and the mail server; and about billing."""

from datetime import datetime, timedelta

from csms.billing.alerts import billing_alerts
from csms.common.messages import Message
from csms.db.pool import Db, transaction
from csms.events import alerts
from csms.events.alert_types import AlertKey, AlertType
from csms.notifications import mail
from csms.services import Services

GRACE = timedelta(minutes=3)  # a reboot or a short break in the line is no outage

_GRACE_OF_DELIVERIES = timedelta(minutes=15)

_Found = dict[int | None, dict[AlertKey, Message | str]]  # by site


class HealthMonitor:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._first_look: datetime | None = None

    async def look(self) -> None:
        pool, now = self._services.pool, self._services.clock.now()
        self._first_look = self._first_look or now
        if now < self._first_look + GRACE:  # after a start, or another node's end, chargers are still on their way back
            return
        found, known = await _troubled_chargers(pool, now), _Found()
        found.setdefault(None, {}).update(await _failing_deliveries(pool, now) | await billing_alerts(pool, now))
        for site_id, condition, subject, text in await pool.fetch(
            """select s.id, condition, subject, details->>'text' from alerts a left join sites s on s.id = a.site_id
               where cleared_at is null and condition = any($1)""",
            alerts.HEALTH_ALERTS,
        ):
            known.setdefault(site_id, {})[condition, subject] = text
        for site_id in found.keys() | known.keys():
            if {key: str(said) for key, said in found.get(site_id, {}).items()} != known.get(site_id, {}):
                async with transaction(pool) as db:
                    await alerts.sync_alerts(db, site_id, found.get(site_id, {}), now, among=alerts.HEALTH_ALERTS)


async def _troubled_chargers(db: Db, now: datetime) -> _Found:
    """An open alert stays open when its charger comes back for only a moment between two looks."""
    found = _Found()
    for site_id, condition, subject, text in await db.fetch(
        """with c as (select c.*, k.site_id from chargers c left join circuits k on k.id = c.circuit_id
                      where c.state = 'active')
           select site_id, $2::text, ocpp_id, 'it is not connected' from c
           where not online and (online_changed_at < $1 or exists (
               select from alerts where cleared_at is null and condition = $2 and subject = ocpp_id))
           union all
           select site_id, $3::text, ocpp_id || ' connector ' || e.number, 'it reports ' || coalesce(n.error, 'a fault')
           from c join evses e on e.charger_id = c.id join connectors n on n.evse_id = e.id
           where n.status = 'faulted' and n.changed_at < $1 and not e.tripped""",
        now - GRACE,
        AlertType.OFFLINE,
        AlertType.FAULTED,
    ):
        found.setdefault(site_id, {})[AlertType(condition), subject] = text
    return found


async def _failing_deliveries(db: Db, now: datetime) -> dict[AlertKey, str]:
    since = now - _GRACE_OF_DELIVERIES
    webhooks = await db.fetch(
        "select * from webhooks where state = 'given-up' or state = 'on' and failing_since < $1", since
    )
    found: dict[AlertKey, str] = {
        (AlertType.WEBHOOK_FAILS, row["name"]): row["last_error"] + ("" if row["state"] == "on" else ", so it is off")
        for row in webhooks
    }
    if cause := await db.fetchval(
        "select last_error from outbox where lane = $1 and posted_at < $2 order by id limit 1", mail.KIND, since
    ):
        found[AlertType.EMAIL_FAILS, "email"] = cause
    return found
