"""Joins the parts of this package to the event log and the outbox."""

import functools
from collections.abc import Callable

import aiohttp

from csms.common.tasks import PeriodicTask
from csms.db.outbox import Sender
from csms.db.pool import Connection
from csms.events.log import Event, EventFollower, EventType
from csms.notifications import driver_mail, mail, sign_in_mail, webhooks
from csms.notifications.alert_mail import AlertMail
from csms.notifications.health_monitor import HealthMonitor
from csms.notifications.invoices.service import InvoiceMailer
from csms.services import Services
from csms.settings import Settings


class Notifier:
    """Holds the senders of webhooks and email, and the task that checks for alerts and invoices to mail."""

    def __init__(
        self, services: Services, settings: Settings, http: aiohttp.ClientSession, public_http: aiohttp.ClientSession
    ) -> None:
        self._services, self._health = services, HealthMonitor(services)
        self._webhooks = webhooks.WebhookSender(services, http, public_http)
        self.mailer = mail.Mailer(settings, services.clock, services.vault)
        self._alert_mail = AlertMail(services, self.mailer)
        self.parts = self._webhooks, self.mailer
        self.senders: dict[str, Sender] = {webhooks.KIND: self._webhooks.deliver, mail.KIND: self.mailer.deliver}
        self.senders[sign_in_mail.KIND] = functools.partial(sign_in_mail.deliver_sign_in_mail, services, self.mailer)
        self._invoices = InvoiceMailer(services, self.mailer)
        self.senders |= self._invoices.senders
        self.task = PeriodicTask("alerts", self._do_due_work, services.clock, every_seconds=15)

    def follower(self, wake_outbox: Callable[[], None]) -> EventFollower:
        """Return the follower of the event log. One serves every purpose here, as each polls the log every second."""
        return EventFollower(self._services, "notify", dict.fromkeys(EventType, self._on_event), wake_outbox)

    async def _on_event(self, db: Connection, event: Event) -> None:
        await self._webhooks.on_event(db, event)
        if self.mailer.is_set_up and event.kind in driver_mail.SUBJECTS:
            await driver_mail.mail_driver(self._services, self.mailer, db, event)
        if event.kind is EventType.SESSION_ENDED:
            await _add_to_totals(db, event)

    async def _do_due_work(self) -> None:
        await self._health.check()
        if self.mailer.is_set_up:
            await self._alert_mail.send_due()
        await self._invoices.queue_due()


async def _add_to_totals(db: Connection, ended: Event) -> None:
    """Count an ended session in its site's totals for `/metrics`, where site 0 stands for no site.

    Only its first end counts: an end is logged again when late messages change it.
    """
    upsert = """insert into site_tallies as t (site_id, sessions, energy_wh)
                select coalesce(site_id, 0), 1, greatest(energy_wh, 0) from sessions s where id = $1
                and not exists (select from events where session_id = s.id and kind = 'session.ended' and position < $2)
                on conflict (site_id)
                do update set sessions = t.sessions + 1, energy_wh = t.energy_wh + excluded.energy_wh"""
    await db.execute(upsert, ended.session_id, ended.position)
