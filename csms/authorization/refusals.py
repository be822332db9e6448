"""Recording each refusal of an emergency vehicle, and each guest's level that is ignored, with the cause."""

from datetime import datetime, timedelta

from csms.accounts.peers import Peer, peer_with_id
from csms.authorization import bays, priority_registry
from csms.authorization.decision import Decision, TokenStatus, TransactionStart
from csms.authorization.levels import highest, is_emergency, read_window
from csms.db.pool import Db, Row
from csms.events.log import EVENTS_APPENDED, Event, EventType
from csms.fleet.lookup import site_and_free
from csms.services import Services

# For so long before and after its level, a vehicle is taken for an emergency vehicle.
_LATELY = timedelta(days=90)
_LATE_START = timedelta(minutes=2)

_UNTRUSTED = "its home {} is not trusted for priority"
_CAUSES = {
    TokenStatus.BLOCKED: "its token is blocked",
    TokenStatus.EXPIRED: "its token has expired or is not yet valid",
    TokenStatus.NO_CREDIT: "it has no credit",
    TokenStatus.UNKNOWN: "no account has this id",
    TokenStatus.NOT_HERE: "its token is not valid at this site",
    TokenStatus.IN_USE: "its token is in use at another charger",
    TokenStatus.RESERVED: "the connector is reserved for another",
}
_CAUSES_FOR_GUESTS = _CAUSES | {
    TokenStatus.UNKNOWN: "its home does not know it, or gave no answer",
    TokenStatus.NOT_HERE: "the link with its home is suspended, or its home refuses our key",
}


async def record_if_emergency(
    services: Services, verdict: Decision, charger_id: int, use: TransactionStart | None = None
) -> Decision:
    """Gives the verdict back. An acceptance, and a card that nobody knows, cost no query."""
    if verdict.accepted or not (verdict.token_id or verdict.peer_id or verdict.vehicle):
        return verdict
    db, now = services.pool, services.clock.now()
    home = (await peer_with_id(db, verdict.peer_id)).provider_id if verdict.peer_id else None
    if (standing := await _standing(db, verdict, home, charger_id, now)) is None:
        return verdict
    level, lapse = standing
    cause = (_CAUSES_FOR_GUESTS if home else _CAUSES).get(verdict.status, verdict.status.replace("-", " "))
    if verdict.status is TokenStatus.RESERVED and await bays.is_excluded(
        db, verdict, charger_id, use or TransactionStart(now, None)
    ):
        cause = "the connector is a bay"
    cause += f", and {lapse}" if lapse else ""
    if use and use.at < now - _LATE_START:
        cause += f"; the charger had let it start at {_written(use.at)}, and reported that late"
    details = {"token": verdict.userid, "provider": home, "level": level, "status": verdict.status, "cause": cause}
    await _record(services, EventType.PRIORITY_REFUSED, charger_id, details)
    return verdict


async def record_if_ignored(services: Services, home: Peer, userid: str, level: str | None, charger_id: int) -> None:
    """For a guest whom their home has accepted, with that level."""
    if is_emergency(level) and not home.trust_priority:
        cause = _UNTRUSTED.format(home.provider_id)
        details = {"token": userid, "provider": home.provider_id, "level": level, "cause": cause}
        await _record(services, EventType.PRIORITY_IGNORED, charger_id, details)


async def _record(services: Services, kind: EventType, charger_id: int, details: dict[str, str | None]) -> None:
    site_id, _ = await site_and_free(services.pool, charger_id)
    await priority_registry.append_once(
        services.pool, Event(kind, services.clock.now(), site_id, charger_id, details=details)
    )
    services.bus.publish(EVENTS_APPENDED, None)


async def _standing(
    db: Db, verdict: Decision, home: str | None, charger_id: int, now: datetime
) -> tuple[str, str | None] | None:
    """The emergency level that it has or lately had, and why that does not count now. None for an ordinary car."""
    guest = priority_registry.short_form(home, verdict.userid) if home else None
    rows = await db.fetch(
        """select g.*, lately.* from (
               select (select v.level::text from sessions s join emergency_visits v on v.session_id = s.id
                       where lower(s.userid) = lower($6) and s.peer_id is not distinct from $7 and s.started_at > $4
                       order by s.id desc limit 1) as earlier,
                      (select details->>'level' from events
                       where kind like 'priority.%' and kind = $8 and at > $4 and details->>'provider' = $9
                         and lower(details->>'token') = lower($6) order by at desc limit 1) as ignored) lately
           left join grants g on (token_id = $1 or vehicle_id in ($2, $3))
                             and valid_from < least(revoked_at, $5) and least(valid_until, revoked_at, 'infinity') > $4
           order by valid_from > $10, id desc""",
        verdict.token_id,
        verdict.vehicle,
        guest,
        now - _LATELY,
        now + _LATELY,
        verdict.userid,
        verdict.peer_id,
        EventType.PRIORITY_IGNORED,
        home,
        now,
    )
    earlier, ignored = rows[0]["earlier"], rows[0]["ignored"]
    grant = next((each for each in rows if is_emergency(_best_level(each))), None)
    word = highest([verdict.home_level, verdict.authority_level])
    if (level := word or (grant and _best_level(grant)) or ignored or earlier) is None:
        return None
    site_id, _ = await site_and_free(db, charger_id)
    (present,) = await priority_registry.find_levels(
        db, [priority_registry.LevelQuery(site_id, verdict.token_id, verdict.vehicle, word, guest)], now
    )
    if present and is_emergency(present):
        return present, None
    if word:
        return level, "this site honours no level on a peer's word"
    if grant:
        return level, _why_not_in_force(grant, now)
    if verdict.status not in (TokenStatus.RESERVED, TokenStatus.NO_CREDIT):  # no level would have helped
        return level, None
    is_untrusted = ignored and verdict.peer_id and not (await peer_with_id(db, verdict.peer_id)).trust_priority
    return level, _UNTRUSTED.format(home) if is_untrusted else "it was given no level this time"


def _best_level(grant: Row) -> str | None:
    return highest([grant["level"], *(read_window(text)[1] for text in grant["weekly_windows"] or [])])


def _why_not_in_force(grant: Row, now: datetime) -> str:
    if grant["valid_from"] > now:
        return f"its grant begins only at {_written(grant['valid_from'])}"
    if grant["revoked_at"]:
        return f"its grant was revoked or replaced at {_written(grant['revoked_at'])}"
    if grant["valid_until"] and grant["valid_until"] <= now:
        return f"its grant ended at {_written(grant['valid_until'])}"
    return "its grant gives no emergency level at this time of the week"


def _written(at: datetime) -> str:
    return f"{at:%Y-%m-%d %H:%M} UTC"
