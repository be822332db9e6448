"""Email to the drivers who have asked for it: each kind of news at most once in a charging session."""

from datetime import timedelta
from zoneinfo import ZoneInfo

from csms.db.pool import Connection, Db
from csms.events.log import Event, EventType
from csms.notifications.mail import Mail, Mailer
from csms.services import Services
from csms.sessions.views import SessionView, session_views

SUBJECTS = {
    EventType.SESSION_QUEUED: "Your car is waiting for power",
    EventType.SESSION_PREEMPTED: "Your car is giving way to an emergency vehicle",
    EventType.SESSION_RESUMED: "Your car is charging",
    EventType.SESSION_FINISHED: "Your car has finished charging",
    EventType.SESSION_ENDED: "Your charging session has ended",
}

# Late word of how things stood would mislead. An end stays true.
_FRESH, _FRESH_END = timedelta(hours=1), timedelta(days=3)


async def wish_of(db: Db, driver_id: int) -> bool:
    return bool(await db.fetchval("select true from drivers_to_notify where driver_id = $1", driver_id))


async def set_wish(db: Db, driver_id: int, wanted: bool) -> None:
    if wanted:
        await db.execute("insert into drivers_to_notify values ($1) on conflict do nothing", driver_id)
    else:
        await db.execute("delete from drivers_to_notify where driver_id = $1", driver_id)


class DriverMail:
    def __init__(self, services: Services, mailer: Mailer) -> None:
        self._services, self._mailer = services, mailer

    async def on_event(self, db: Connection, event: Event) -> None:
        left = event.at + (_FRESH_END if event.kind is EventType.SESSION_ENDED else _FRESH) - self._services.clock.now()
        if left <= timedelta(0):
            return
        driver = await db.fetchrow(
            """select d.email, coalesce(site.timezone, provider_zone()) as zone from sessions s
               join drivers_to_notify using (driver_id) join drivers d on d.id = s.driver_id
               left join sites site on site.id = s.site_id where s.id = $1 and d.email is not null""",
            event.session_id,
        )
        first = "insert into sent_notices values ($1, $2) on conflict do nothing returning true"
        if driver and await db.fetchval(first, event.session_id, event.kind):
            (session,) = await session_views(db, "s.id = $1", event.session_id)
            text = _worded(event, session, ZoneInfo(driver["zone"]))
            footer = f"You asked {self._services.provider_id} for these notices. You can switch them off on your page."
            await self._mailer.post(db, Mail(driver["email"], SUBJECTS[event.kind], f"{text}\n\n{footer}\n"), left)


def _worded(event: Event, session: SessionView, zone: ZoneInfo) -> str:
    lines = [event.details.get("text", f"{SUBJECTS[event.kind]}."), ""]
    lines.append(f"Charger: {session.charger}" + (f", at {session.site}" if session.site else ""))
    lines.append(f"Time: {event.at.astimezone(zone):%Y-%m-%d %H:%M %Z}")
    if session.flags:
        lines.append("Its energy and cost are being checked.")
    elif session.energy_wh or session.ended_at:
        so_far = "" if session.ended_at else " so far"
        lines.append(f"Energy{so_far}: {session.energy_wh / 1000:.2f} kWh")
        if session.cost is not None:
            lines.append(f"Cost{so_far}: {session.cost:f} {session.currency}, with VAT")
    return "\n".join(lines)
