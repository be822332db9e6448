"""Joins the parts of this package to the event log and the outbox."""

from collections.abc import Callable

import aiohttp

from csms.events.log import Event, Follower, Kind
from csms.notify import drivers, mail, webhooks
from csms.notify.alert_mail import AlertMail
from csms.notify.drivers import DriverMail
from csms.notify.lookout import Lookout
from csms.notify.mail import Mailer
from csms.notify.webhooks import Webhooks
from csms.operations.context import Services
from csms.settings import Settings
from csms.store.database import Connection
from csms.store.outbox import Courier
from csms.tasks import Routine


class Notifier:
    def __init__(self, services: Services, settings: Settings, http: aiohttp.ClientSession) -> None:
        self._services, self._lookout = services, Lookout(services)
        self._webhooks, self._mailer = Webhooks(services, http), Mailer(settings, services.clock)
        self._drivers, self._alerts = DriverMail(services, self._mailer), AlertMail(services, self._mailer)
        self.parts = self._webhooks, self._mailer
        self.couriers: dict[str, Courier] = {webhooks.KIND: self._webhooks.deliver, mail.KIND: self._mailer.deliver}
        self.routine = Routine("alerts", self._look_and_tell, services.clock, every_seconds=15)

    def follower(self, wake_outbox: Callable[[], None]) -> Follower:
        """One for all of it, since each follower looks at the log every second."""
        return Follower(self._services, "notify", dict.fromkeys(Kind, self._on_event), wake_outbox)

    async def _on_event(self, db: Connection, event: Event) -> None:
        await self._webhooks.on_event(db, event)
        if self._mailer.is_set_up and event.kind in drivers.SUBJECTS:
            await self._drivers.on_event(db, event)
        if event.kind is Kind.SESSION_ENDED:
            await _tally(db, event)

    async def _look_and_tell(self) -> None:
        await self._lookout.look()
        if self._mailer.is_set_up:
            await self._alerts.send_due()


async def _tally(db: Connection, ended: Event) -> None:
    """An end is logged again when late messages change it."""
    await db.execute(
        """insert into site_tallies as t
           select coalesce(site_id, 0), 1, greatest(energy_wh, 0) from sessions s where id = $1
           and not exists (select from events where session_id = s.id and kind = 'session.ended' and position < $2)
           on conflict (site_id)
           do update set sessions = t.sessions + 1, energy_wh = t.energy_wh + excluded.energy_wh""",
        ended.session_id,
        ended.position,
    )
