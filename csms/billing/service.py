"""Billing's background work."""

from datetime import datetime

from csms.billing.invoices.sent import issue_due, resend
from csms.billing.invoices.uninvoiced import judge_again
from csms.billing.session_billing import bill_sessions
from csms.billing.transaction import begin_accounting
from csms.common import logs
from csms.common.tasks import PeriodicTask
from csms.db.pool import OUTAGE, Connection, transaction
from csms.events.log import EVENTS_APPENDED, Event, EventFollower, EventType
from csms.services import Services


def billing_follower(services: Services) -> EventFollower:
    """Return the follower that bills ended sessions. It reads the event log, so no fault in pricing can fail a stop."""

    async def session_ended(db: Connection, event: Event) -> None:
        tx = await begin_accounting(db, services.clock.now())
        try:
            async with db.transaction():
                await bill_sessions(tx, [event.session_id or 0])
        except OUTAGE:
            raise
        except Exception:  # it must not hold up all later bills, and closing its month tries again
            logs.exception("a charging session could not be billed", session=event.session_id)

    async def prices_loaded(db: Connection, event: Event) -> None:
        tx = await begin_accounting(db, services.clock.now())
        waiting = await db.fetch(
            """select s.id from sessions s join tariff_versions v on v.id = s.tariff_version_id
               where v.tariff_id = $1 and s.bill_id is null and s.ended_at >= $2 order by s.id""",
            event.details["tariff_id"],
            datetime.fromisoformat(event.details["since"]),
        )
        await bill_sessions(tx, [row["id"] for row in waiting])

    handlers = {EventType.SESSION_ENDED: session_ended, EventType.PRICES_LOADED: prices_loaded}
    return EventFollower(
        services, "billing", handlers, after_commit=lambda: services.bus.publish(EVENTS_APPENDED, None)
    )


def invoicing_task(services: Services) -> PeriodicTask:
    """Return the task that issues the daily and monthly invoices, and sends those in dispute again."""

    async def work() -> None:
        async with transaction(services.pool) as db:
            tx = await begin_accounting(db, services.clock.now())
            await issue_due(tx)
            due = await db.fetch("select id, running_key from invoices where resend_at <= $1", tx.now)
            for invoice_id, running_key in due:
                await (judge_again if running_key else resend)(tx, invoice_id)
        services.bus.publish(EVENTS_APPENDED, None)

    return PeriodicTask("invoicing", work, services.clock, every_seconds=300)
