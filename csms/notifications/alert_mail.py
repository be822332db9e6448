"""Alerts by email: one message for all that has changed at a site, to each user who may see it and has asked."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from csms.db.installation import provider_zone
from csms.db.pool import Connection, transaction
from csms.notifications import digests
from csms.notifications.digests import AlertChange
from csms.notifications.mail import Mail, Mailer
from csms.operations.principal import Principal, Role
from csms.services import Services

_WORTH_SENDING_FOR = timedelta(days=3)


class AlertMail:
    def __init__(self, services: Services, mailer: Mailer) -> None:
        self._services, self._mailer = services, mailer
        self._urgently_told_at: dict[int | None, datetime] = {}

    async def send_due(self) -> None:
        now, by_site = self._services.clock.now(), dict[int | None, list[AlertChange]]()
        for site_id, *fields in await self._services.pool.fetch(
            """select site_id, id, condition, subject,
                      concat_ws('; later: ', history->0->>'text', nullif(details->>'text', history->0->>'text')),
                      opened_at, cleared_at, told is not null
               from alerts where told is null or told = 'opened' and cleared_at is not null order by id"""
        ):
            by_site.setdefault(site_id, []).append(AlertChange(*fields))
        for site_id, changes in by_site.items():
            news = [change for change in changes if change.is_news(now)]
            if not news or digests.is_due(news, now, self._urgently_told_at.get(site_id)):
                async with transaction(self._services.pool) as db:
                    await _mark_told(db, changes)
                    if news:
                        await self._tell(db, site_id, news)
                if any(change.is_urgent for change in news):
                    self._urgently_told_at[site_id] = now

    async def _tell(self, db: Connection, site_id: int | None, news: list[AlertChange]) -> None:
        site = await db.fetchrow("select name, timezone from sites where id = $1", site_id)
        place, zone = site or (self._services.provider_id, (await provider_zone(db)).key)
        subject, text = digests.worded(place, news, ZoneInfo(zone), self._services.addresses.public_url)
        users = await db.fetch("select * from users where wants_alerts and removed_at is null")
        for address in {user["email"] for user in users if Principal.of_row("user", user).may(Role.VIEWER, site_id)}:
            await self._mailer.post(db, Mail(address, subject, text), _WORTH_SENDING_FOR)


async def _mark_told(db: Connection, changes: list[AlertChange]) -> None:
    """As they were read: one that has cleared since is still to be told."""
    await db.execute(
        "update alerts a set told = x.told from unnest($1::bigint[], $2::text[]) x (id, told) where a.id = x.id",
        [change.id for change in changes],
        ["cleared" if change.cleared_at else "opened" for change in changes],
    )
