"""Emails alerts: one digest of all that has changed at a site, to each user who may see it and has asked."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from csms.common.messages import Message
from csms.db.installation import provider_zone
from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Connection, transaction
from csms.languages.choice import language_for, language_sql
from csms.notifications import digests
from csms.notifications.digests import AlertChange
from csms.notifications.mail import Mail, Mailer, provider_name
from csms.operations.principal import Principal, Role
from csms.services import Services

_LIFETIME = timedelta(days=3)


class AlertMail:
    """Sends the digests. `alerts.told` records the latest state of an alert that has been dealt with."""

    def __init__(self, services: Services, mailer: Mailer) -> None:
        self._services, self._mailer = services, mailer
        self._last_urgent_at: dict[int | None, datetime] = {}  # by site

    async def send_due(self) -> None:
        """Queue a digest for each site where one is due."""
        now, by_site = self._services.clock.now(), dict[int | None, list[AlertChange]]()
        for site_id, first, latest, alert_id, condition, subject, *state in await self._services.pool.fetch(
            """select site_id, coalesce(nullif(history->0->'message', 'null'), history->0->'text'), details,
                      id, condition, subject, opened_at, cleared_at, told is not null
               from alerts where told is null or told = 'opened' and cleared_at is not null order by id"""
        ):
            first, latest = Message.of(first), Message.of(latest)
            text = first if str(first) == str(latest) else Message("digest-changed", first=first, latest=latest)
            by_site.setdefault(site_id, []).append(AlertChange(alert_id, condition, subject, text, *state))
        for site_id, changes in by_site.items():
            news = [change for change in changes if change.is_news(now)]
            if not news or digests.is_due(news, now, self._last_urgent_at.get(site_id)):
                async with transaction(self._services.pool) as db:
                    # As they were read, so that an alert which has cleared since is in the next digest.
                    states = [(change.id, "cleared" if change.cleared_at else "opened") for change in changes]
                    await db.executemany("update alerts set told = $2 where id = $1", states)
                    if news:
                        await self._post_digest(db, site_id, news)
                if any(change.is_urgent for change in news):
                    self._last_urgent_at[site_id] = now

    async def _post_digest(self, db: Connection, site_id: int | None, news: list[AlertChange]) -> None:
        site = await db.fetchrow("select name, timezone from sites where id = $1", site_id)
        provider = await provider_name(db)
        place, zone = site or (provider, (await provider_zone(db)).key)
        query = f"""select u.*, {language_sql("u")} as reads from users u where wants_alerts and removed_at is null
                    and owner_id in ({PROVIDER}, (select owner_id from sites where id = $1))"""
        users = [
            user for user in await db.fetch(query, site_id) if Principal.of_row("user", user).may(Role.VIEWER, site_id)
        ]
        for address, code in {user["email"]: user["reads"] for user in users}.items():
            language = await language_for(code)
            subject, text = digests.compose(language, place, news, ZoneInfo(zone), self._services.addresses.public_url)
            await self._mailer.post(db, Mail(address, subject, text, language.code, provider), _LIFETIME)
