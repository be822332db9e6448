"""Raises the alerts that no site's controller does: about chargers, webhooks, the mail server, billing and prices."""

from datetime import datetime, timedelta

from csms.billing.alerts import billing_alerts
from csms.billing.debits.alerts import debit_alerts
from csms.common.messages import Message
from csms.db.pool import Db, transaction
from csms.energy_prices.series.gaps import price_alerts
from csms.events import alerts
from csms.events.alert_types import AlertKey, AlertType
from csms.notifications import mail
from csms.notifications.invoices import letters
from csms.services import Services
from csms.sessions.signed.alerts import signature_alerts

_CHARGER_GRACE = timedelta(minutes=3)  # a reboot or a short loss of the network is no outage
_DELIVERY_GRACE = timedelta(minutes=15)
# For each peer, why its oldest overdue CDR waits. One that fetches its CDRs may do so only once a month.
_WAITING_CDRS = """
    select distinct on (p.id) p.provider_id, last_error from outbox o join peers p on p.id::text = body->>'peer_id'
    where kind in ('cdr-to-make', 'cdr') and last_error is not null and posted_at <= $1::timestamptz - case
        when last_error->>'code' in ('cdr-refused', 'cdr-not-made') then interval '0'
        when last_error->>'code' = 'cdr-waits-to-be-pulled' then interval '35 days' else interval '1 day' end
    order by p.id, o.id"""

_AlertsBySite = dict[int | None, dict[AlertKey, Message]]


class HealthMonitor:
    """Looks for what has gone quiet or is broken, and keeps the alerts about it up to date."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._first_check: datetime | None = None

    async def check(self) -> None:
        """Open, reword and clear alerts. It waits at first, since chargers take a while to return after a start."""
        pool, now = self._services.pool, self._services.clock.now()
        self._first_check = self._first_check or now
        if now < self._first_check + _CHARGER_GRACE:  # also when this node has just taken over from another
            return
        found, stored = await _charger_alerts(pool, now), dict[int | None, dict[AlertKey, str]]()
        found.setdefault(None, {}).update(await _delivery_alerts(pool, now) | await billing_alerts(pool, now))
        for site_id, key, message in await signature_alerts(pool):
            found.setdefault(site_id, {})[key] = message
        found[None] |= await price_alerts(pool, now) | await debit_alerts(pool, now)
        for site_id, condition, subject, text in await pool.fetch(
            """select s.id, condition, subject, details->>'text' from alerts a left join sites s on s.id = a.site_id
               where cleared_at is null and condition = any($1)""",
            alerts.HEALTH_ALERTS,
        ):
            stored.setdefault(site_id, {})[condition, subject] = text
        for site_id in found.keys() | stored.keys():
            if {key: str(message) for key, message in found.get(site_id, {}).items()} != stored.get(site_id, {}):
                async with transaction(pool) as db:
                    await alerts.sync_alerts(db, site_id, found.get(site_id, {}), now, among=alerts.HEALTH_ALERTS)


async def _charger_alerts(db: Db, now: datetime) -> _AlertsBySite:
    """Find the offline chargers and the faulted connectors.

    An open alert stays open when its charger comes back for only a moment between two checks.
    """
    found = _AlertsBySite()
    for site_id, condition, subject, error in await db.fetch(
        """with c as (select c.*, k.site_id from chargers c left join circuits k on k.id = c.circuit_id
                      where c.state = 'active')
           select site_id, $2::text, ocpp_id, null from c
           where not online and (online_changed_at < $1 or exists (
               select from alerts where cleared_at is null and condition = $2 and subject = ocpp_id))
           union all
           select site_id, $3::text, ocpp_id || ' connector ' || e.number, n.error
           from c join evses e on e.charger_id = c.id join connectors n on n.evse_id = e.id
           where n.status = 'faulted' and n.changed_at < $1 and not e.tripped""",
        now - _CHARGER_GRACE,
        AlertType.OFFLINE,
        AlertType.FAULTED,
    ):
        fault = Message("health-fault") if error is None else Message("health-error", error=error)
        message = Message("health-offline") if condition == AlertType.OFFLINE else fault
        found.setdefault(site_id, {})[AlertType(condition), subject] = message
    return found


async def _delivery_alerts(db: Db, now: datetime) -> dict[AlertKey, Message]:
    """Find the webhooks, the mail server and the peers to which deliveries have been failing for a while."""
    since, found = now - _DELIVERY_GRACE, dict[AlertKey, Message]()
    query = """select name, state, last_error from webhooks
               where state = 'given-up' or state = 'on' and failing_since < $1"""
    for name, state, error in await db.fetch(query, since):
        error = Message.of(error)
        found[AlertType.WEBHOOK_FAILS, name] = error if state == "on" else Message("webhook-given-up", reason=error)
    query = f"""({_WAITING_CDRS}) union all
                (select null, last_error from outbox where lane = any($2) and posted_at < $3 order by id limit 1)"""
    for peer, error in await db.fetch(query, now, [mail.KIND, letters.LANE], since):
        key = (AlertType.CDR_WAITS, f"peer {peer}") if peer else (AlertType.EMAIL_FAILS, "email")
        if error:
            found[key] = Message.of(error)
    return found
