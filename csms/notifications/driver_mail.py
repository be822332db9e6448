"""Emails the drivers who have asked for it: each kind of news at most once in a charging session."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from csms.common.messages import Message
from csms.db.pool import Connection, Db
from csms.events.log import Event, EventType
from csms.languages.choice import language_for, language_sql
from csms.notifications.mail import Mail, Mailer
from csms.power.status.driver_reasons import for_the_driver
from csms.power.status.reasons import WAITS_TO_COST_LESS
from csms.services import Services
from csms.sessions.views import SessionView, session_views

SUBJECTS = {
    EventType.SESSION_QUEUED: Message("driver-mail-queued"),
    EventType.SESSION_PREEMPTED: Message("driver-mail-preempted"),
    EventType.SESSION_RESUMED: Message("driver-mail-resumed"),
    EventType.SESSION_FINISHED: Message("driver-mail-finished"),
    EventType.SESSION_ENDED: Message("driver-mail-ended"),
}
_WITH_REASON = EventType.SESSION_QUEUED, EventType.SESSION_PREEMPTED
# A late email about a passing state would mislead. An end stays true.
_LIFETIME, _LIFETIME_OF_END = timedelta(hours=1), timedelta(days=3)


async def wants_notices(db: Db, driver_id: int) -> bool:
    """Return whether a driver has asked for these emails."""
    return bool(await db.fetchval("select true from drivers_to_notify where driver_id = $1", driver_id))


async def mail_driver(services: Services, mailer: Mailer, db: Connection, event: Event) -> None:
    """Queue an email about an event, if the session's driver wants it and has not had one of its kind."""
    lifetime = _LIFETIME_OF_END if event.kind is EventType.SESSION_ENDED else _LIFETIME
    if (left := event.at + lifetime - services.clock.now()) <= timedelta(0):
        return
    query = f"""select d.email, coalesce(site.timezone, provider_zone()) as zone,
                       seller_name(d.owner_id) as provider, {language_sql("d")} as language,
                       (select count(*) > 1 from evses where charger_id = s.charger_id) as has_several
                from sessions s join drivers_to_notify using (driver_id) join drivers d on d.id = s.driver_id
                left join sites site on site.id = s.site_id where s.id = $1 and d.email is not null"""
    driver = await db.fetchrow(query, event.session_id)
    mark_sent = "insert into sent_notices (session_id, kind) values ($1, $2) on conflict do nothing returning true"
    if driver and await db.fetchval(mark_sent, event.session_id, event.kind):
        (session,), subject = await session_views(db, "s.id = $1", event.session_id), SUBJECTS[event.kind]
        news = Message.of(event.details.get("text") or Message("driver-mail-news", subject=subject))
        facts = [*_reason(event), *_place(session, has_several=driver["has_several"])]
        facts += _amounts(session, event.at.astimezone(ZoneInfo(driver["zone"])))
        language, provider, page = (
            await language_for(driver["language"]),
            driver["provider"],
            services.addresses.public_url,
        )
        text = language.message(
            Message("driver-mail-text", news=news, facts=facts, provider=provider, url=f"{page}me/")
        )
        await mailer.post(db, Mail(driver["email"], language.message(subject), text, language.code, provider), left)


def _reason(event: Event) -> Iterator[Message]:
    stored = event.details.get("reason") if event.kind in _WITH_REASON else None
    if stored and (reason := for_the_driver(Message.of(stored))):
        yield Message("driver-mail-reason", reason=reason)
        if Message.of(stored).code in WAITS_TO_COST_LESS:
            yield Message("driver-mail-charge-now")


def _place(session: SessionView, *, has_several: bool) -> Iterator[Message]:
    """Yield a line for the charger, and one for the connector if it has several."""
    code = "driver-mail-charger-at" if session.site else "driver-mail-charger"
    yield Message(code, charger=session.charger, site=session.site)
    if has_several and session.connector:
        yield Message("driver-mail-connector", connector=session.connector)


def _amounts(session: SessionView, at: datetime) -> Iterator[Message]:
    """Yield a line each for the time, and for the energy and the cost if they are known."""
    yield Message("driver-mail-time", at=at)
    if session.flags:
        yield Message("driver-mail-in-review")
    elif session.energy_wh or session.ended_at:
        code = "driver-mail-energy" if session.ended_at else "driver-mail-energy-so-far"
        yield Message(code, kwh=session.energy_wh / 1000)
        if session.cost is not None:
            code = "driver-mail-cost" if session.ended_at else "driver-mail-cost-so-far"
            yield Message(code, cost=session.cost, currency=session.currency)
