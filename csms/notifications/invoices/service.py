"""The background work that mails invoices, reminders and notices."""

import functools
import math

from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.reminders.overdue import reminder_policies
from csms.billing.reminders.schedule import is_current
from csms.billing.transaction import begin_accounting
from csms.db.outbox import Sender
from csms.db.pool import transaction
from csms.notifications.invoices import invoice_mail, reminder_mail, report_mail, return_mail
from csms.notifications.invoices.letters import local_day
from csms.notifications.mail import Mailer
from csms.services import Services

_CHASE_SECONDS = 3600


class InvoiceMailer:
    """Queues the emails about invoices that are due, and holds their senders."""

    def __init__(self, services: Services, mailer: Mailer) -> None:
        self._services, self._mailer, self._chase_due = services, mailer, -math.inf
        deliveries = {
            invoice_mail.KIND: invoice_mail.deliver_invoice,
            reminder_mail.KIND: reminder_mail.deliver_reminder,
            report_mail.KIND: report_mail.deliver_report,
            return_mail.KIND: return_mail.deliver_return,
        }
        self.senders: dict[str, Sender] = {
            kind: functools.partial(deliver, services, mailer) for kind, deliver in deliveries.items()
        }

    async def queue_due(self) -> None:
        """Queue new invoices and returns, and once an hour the reminders."""
        await invoice_mail.queue_invoice_mails(self._services, self._mailer)
        await return_mail.queue_return_mails(self._services, self._mailer)
        if self._mailer.is_set_up and (monotonic := self._services.clock.monotonic()) >= self._chase_due:
            await self._chase()
            self._chase_due = monotonic + _CHASE_SECONDS

    async def _chase(self) -> None:
        pool, now = self._services.pool, self._services.clock.now()
        today = await local_day(pool, now)
        policies = await reminder_policies(pool, today)
        for owner_id in [key for key, policy in policies.items() if is_current(policy, today)]:
            async with transaction(pool) as db:
                _, access_changed = await reminder_mail.chase(await begin_accounting(db, now), owner_id)
            if access_changed:
                self._services.bus.publish(ACCESS_CHANGED, None)
