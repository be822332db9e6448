"""Recording each refusal of an emergency vehicle, and each guest's level that is ignored, with the reason."""

from datetime import datetime, timedelta

from csms.accounts.peers import Peer, peer_with_id
from csms.authorization import bays
from csms.authorization.decision import Decision, TokenStatus, TransactionStart
from csms.authorization.levels import best_level, is_emergency
from csms.authorization.priority_registry import LevelQuery, append_once, find_levels, guest_names
from csms.common.messages import Message
from csms.db.pool import Db, Row
from csms.events.log import EVENTS_APPENDED, Event, EventType
from csms.fleet.lookup import site_and_free
from csms.services import Services

LEVEL_MARGIN = timedelta(days=90)  # for so long before and after its level, a car counts as an emergency vehicle here
_REASONS = {
    TokenStatus.BLOCKED: "refusal-blocked",
    TokenStatus.EXPIRED: "refusal-expired",
    TokenStatus.NO_CREDIT: "refusal-no-credit",
    TokenStatus.OVERDUE: "refusal-overdue",
    TokenStatus.UNKNOWN: "refusal-unknown",
    TokenStatus.NOT_HERE: "refusal-not-here",
    TokenStatus.IN_USE: "refusal-in-use",
    TokenStatus.RESERVED: "refusal-reserved",
}
_GUEST_REASONS = {TokenStatus.UNKNOWN: "refusal-unknown-at-home", TokenStatus.NOT_HERE: "refusal-home-suspended"}
# A car's grants around now. Each row, of which there is at least one, also has its last level in a charging session,
# and the last level from its home that we ignored.
_LEVEL_HISTORY = """
    select g.*, recent.* from (
        select (select v.level::text from sessions s join emergency_visits v on v.session_id = s.id
                where lower(s.userid) = lower($6) and s.peer_id is not distinct from $7 and s.started_at > $4
                order by s.id desc limit 1) as earlier,
               (select details->>'level' from events
                where kind like 'priority.%' and kind = $8 and at > $4 and details->>'provider' = $9
                  and lower(details->>'token') = lower($6) order by at desc limit 1) as ignored) recent
    left join grants g on (token_id = $1 or vehicle_id in ($2, $3) or contract_key(vehicle_id) = contract_key($11))
                      and valid_from < least(revoked_at, $5) and least(valid_until, revoked_at, 'infinity') > $4
    order by valid_from > $10, id desc"""


async def record_if_emergency(
    services: Services, decision: Decision, charger_id: int, start: TransactionStart | None
) -> None:
    """Record a decision if it refuses an emergency vehicle. An acceptance, and an unknown card, cost no query."""
    if decision.accepted or not (decision.token_id or decision.peer_id or decision.vehicle):
        return
    db, now = services.pool, services.clock.now()
    home = await peer_with_id(db, decision.peer_id) if decision.peer_id else None
    level, why_no_level = await _emergency_level(db, decision, home, charger_id, now)
    if level is None:
        return
    status, start = decision.status, start or TransactionStart(now, None)
    reason = Message((_REASONS | _GUEST_REASONS if home and not decision.outsider else _REASONS)[status])
    if status is TokenStatus.RESERVED and await bays.is_excluded(db, decision, charger_id, start):
        reason = Message("refusal-bay")
    if why_no_level:
        reason = Message("refusal-without-level", reason=reason, why_no_level=why_no_level)
    if start.was_queued(now):  # the time is cut to the minute, as it is shown, so that a repeat is recognized
        reason = Message("refusal-reported-late", reason=reason, at=start.at.replace(second=0, microsecond=0))
    details = {"token": decision.userid, "provider": home and home.provider_id, "level": level, "status": status}
    await _record(services, EventType.PRIORITY_REFUSED, charger_id, **details, cause=reason)


async def record_if_ignored(services: Services, home: Peer, userid: str, level: str | None, charger_id: int) -> None:
    """Record the emergency level with which a guest's home has accepted them, if that home is not trusted for it."""
    if is_emergency(level) and not home.trust_priority:
        reason = Message("level-home-not-trusted", home=home.provider_id)
        details = {"token": userid, "provider": home.provider_id, "level": level, "cause": reason}
        await _record(services, EventType.PRIORITY_IGNORED, charger_id, **details)


async def _record(services: Services, kind: EventType, charger_id: int, **details: object) -> None:
    site_id, _ = await site_and_free(services.pool, charger_id)
    await append_once(services.pool, Event(kind, services.clock.now(), site_id, charger_id, details=details))
    services.bus.publish(EVENTS_APPENDED, None)


async def _emergency_level(
    db: Db, refused: Decision, home: Peer | None, charger_id: int, now: datetime
) -> tuple[str | None, Message | None]:
    """Return the emergency level that a car has or lately had, if any, and why that does not count now."""
    guest, contract, party = guest_names(home.provider_id if home else None, refused.userid, refused.guest_token)
    ids, period = (refused.token_id, refused.vehicle, guest), (now - LEVEL_MARGIN, now + LEVEL_MARGIN)
    ignored_from = EventType.PRIORITY_IGNORED, home and home.provider_id
    rows = await db.fetch(_LEVEL_HISTORY, *ids, *period, refused.userid, refused.peer_id, *ignored_from, now, contract)
    earlier, ignored = rows[0]["earlier"], rows[0]["ignored"]
    grant = next((row for row in rows if is_emergency(best_level(row["level"], row["weekly_windows"]))), None)
    granted = best_level(grant["level"], grant["weekly_windows"]) if grant else None
    if (level := refused.peer_level or granted or ignored or earlier) is None:
        return None, None
    site_id, _ = await site_and_free(db, charger_id)
    query = LevelQuery(site_id, refused.token_id, refused.vehicle, refused.peer_level, guest, contract, party)
    (present,) = await find_levels(db, [query], now)
    if is_emergency(present):
        return present, None
    if refused.peer_level:
        return level, Message("level-capped-at-site")
    if grant:
        return level, _why_not_in_force(grant, now)
    if not refused.needs_emergency_level:
        return level, None
    if ignored and home and not home.trust_priority:
        return level, Message("level-home-not-trusted", home=home.provider_id)
    return level, Message("level-not-given")


def _why_not_in_force(grant: Row, now: datetime) -> Message:
    if grant["valid_from"] > now:
        return Message("level-grant-not-begun", at=grant["valid_from"])
    if grant["revoked_at"]:
        return Message("level-grant-revoked", at=grant["revoked_at"])
    if grant["valid_until"] and grant["valid_until"] <= now:
        return Message("level-grant-ended", at=grant["valid_until"])
    return Message("level-grant-outside-window")
