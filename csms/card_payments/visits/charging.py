"""Starting and stopping a visitor's charger, and what the visitor owes. It never calls the payment provider.

A visit's token is an authorization: it is in no list, and works once, on one connector, for a few minutes.
"""

from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from asyncpg import UniqueViolationError

from csms.authorization.authorizations import record
from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import Decision, TokenStatus
from csms.card_payments.moves import PaymentClaim
from csms.card_payments.visits.budget import STOP_TAKES, most_cost, most_watts
from csms.db.pool import Db, Row, transaction
from csms.fleet.lookup import lookup_charger
from csms.services import Services
from csms.sessions.cost.session_costs import costs_where
from csms.sessions.energy.readings import RATED_WATTS_SQL, energy_so_far
from csms.sessions.flags import HELD_SQL
from csms.sessions.remote import RemoteRefused, connector_uses, start_remotely
from csms.sessions.supervisor import REVIEW_WANTED
from csms.tariffs.versions import load_versions

# Before a reservation lapses. The second leaves time for a provider that is down.
STOP_BEFORE, TAKE_BEFORE = timedelta(hours=36), timedelta(hours=24)
_TIME_TO_START = timedelta(minutes=5)  # after that, another car may be plugged in
_QUEUE_TAKES = timedelta(minutes=1)  # for a charger that is back to send what it has kept
_LAST_TRY = timedelta(seconds=30)  # for a start to be reported

# The visit `v` with its payment `p`, and its authorization `a` and charging session `s` once it has them.
VISIT_SQL = """visits v join card_payments p using (id) left join authorizations a on a.id = v.authorization_id
               left join sessions s on s.authorization_id = v.authorization_id"""
# The condition on the bill `b` that it is this visitor's, and not that of a driver who has taken the charge over.
OWN_BILL_SQL = "b.session_id = s.id and b.driver_id = p.driver_id"
IN_REVIEW_SQL = f"coalesce(s.ended_at is not null and {HELD_SQL}, false)"

_VISIT = f"""
    select v.*, p.reference, p.driver_id, p.amount, p.state, p.paid_at, p.lapses_at, s.id as session_id, s.ended_at,
           s.closing is not null as has_stop, s.occupies, s.driver_id = p.driver_id as is_theirs, a.refused_since,
           case when a.handle is not null then nullif(a.expires_at, '-infinity') end as sent_until,
           c.ocpp_id, c.online, c.online_changed_at, {IN_REVIEW_SQL} as in_review,
           s.ended_at is not null and not {HELD_SQL}
               and (s.review is not distinct from 'void' or s.bill_id is not null and not s.awaits_events) as is_billed,
           (select coalesce(sum(gross), 0) from bills b where {OWN_BILL_SQL} and b.currency = p.currency) as billed
    from {VISIT_SQL} left join evses e on e.id = v.evse_id left join chargers c on c.id = e.charger_id
    where v.id = $1"""
# How long the session $1 may have charged since the reading that its cost rests on, and in all, at the time $2.
# A charger's clock may be behind: no start is earlier than both its authorization and its arrival here.
_UNPRICED = f"""
    select s.tariff_version_id, {RATED_WATTS_SQL} as watts, last.at as read_at, $2 - s.started_at as length,
           $2 - last.at - (
               select coalesce(sum(greatest(coalesce(ended_at, $2) - greatest(started_at, last.at), '0')), '0')
               from pauses where session_id = s.id) as unseen,
           (select max(per_kwh) from hourly_prices h join tariff_versions t using (tariff_id)
            where t.id = s.tariff_version_id and h.ends_at > last.at and h.starts_at < $2 + $3::interval) as hourly
    from sessions s join authorizations a on a.id = s.authorization_id, lateral (
        select least($2::timestamptz, coalesce(max(at), s.started_at)
                                      + greatest(least(a.created_at, s.received_at) - s.started_at, '0')) as at
        from readings where session_id = s.id and energy_wh is not null) last
    where s.id = $1"""


class VisitProgress(NamedTuple):
    """What a visitor owes, once that can be said, and the seconds after which to ask again."""

    claim: PaymentClaim | None
    again_seconds: float | None = None


async def steer(services: Services, authorizer: Authorizer, visit_id: int) -> VisitProgress | None:
    """Take the next step at the charger for a visit that has been paid. Return None if the payment is a top-up."""
    if (visit := await services.pool.fetchrow(_VISIT, visit_id)) is None:
        return None
    if visit["session_id"]:
        return await _follow(services, visit)
    if visit["stage"] == "lost":  # only a person can know what it used
        return VisitProgress(None, 600 if visit["state"] == "held" else None)
    if visit["stage"] == "not-started":
        return VisitProgress(PaymentClaim(Decimal(0)))
    return await _start(services, authorizer, visit)


async def ask_to_stop(db: Db, visit_id: int, cause: str, now: datetime) -> None:
    """End a visit's right to charge. The sessions' supervisor then stops its charger, and keeps asking until it has."""
    await db.execute(
        """with visit as (update visits v set cause = $2 where id = $1 and stage <> 'not-started'
                          and not exists (select from authorizations where id = v.authorization_id and refused_since)
                          returning authorization_id)
           update authorizations set refused_since = true, expires_at = least(expires_at, $3)
           where id in (select authorization_id from visit)""",
        visit_id,
        cause,
        now,
    )


async def _start(services: Services, authorizer: Authorizer, visit: Row) -> VisitProgress:
    """Send the start until the charger takes it, or give the visit up."""
    pool, now = services.pool, services.clock.now()
    if visit["state"] != "held":
        return await _give_up(pool, visit, None)
    if visit["sent_until"]:
        # A charger that is offline may be charging, and will tell us when it is back.
        is_silent = now > visit["sent_until"] + _LAST_TRY and _has_caught_up(visit, now)
        if is_silent or now > visit["lapses_at"] - TAKE_BEFORE:
            return await _give_up(pool, visit, "cancelled" if visit["cause"] == "cancelled" else "no-start")
        return VisitProgress(None, 2 if visit["online"] else 30)
    charger = await lookup_charger(pool, visit["ocpp_id"] or "")
    if not charger or visit["cause"] == "cancelled" or now > visit["paid_at"] + _TIME_TO_START:
        return await _give_up(pool, visit, visit["cause"] or "no-start")
    visitor = Decision(TokenStatus.ACCEPTED, f"VISIT-{visit['reference'][:8]}", driver_id=visit["driver_id"])
    use = (await connector_uses(services, authorizer, charger, visitor)).get(visit["connector"])
    if use in ("in-use", "bay", "reserved"):
        return await _give_up(pool, visit, use)
    try:
        accepted = await _authorize(services, visit, visitor, charger.id)
    except UniqueViolationError:
        return await _give_up(pool, visit, "in-use")
    cause = None
    try:
        if accepted:
            await start_remotely(services, authorizer, charger, visit["connector"], accepted)
    except RemoteRefused as refusal:
        cause = refusal.cause
    note = "update visits set cause = $2 where id = $1 and cause is distinct from 'cancelled'"
    await pool.execute(note, visit["id"], cause)
    return VisitProgress(None, 10 if cause else 1)


async def _authorize(services: Services, visit: Row, visitor: Decision, charger_id: int) -> Decision | None:
    """Claim the connector, and store an authorization at the price that was shown. None: it was just cancelled."""
    async with transaction(services.pool) as db:
        accepted = await record(db, "own", visitor, None, charger_id, services.clock.now())
        price = "update authorizations set tariff_version_id = $2 where id = $1"
        await db.execute(price, accepted.authorization_id, visit["tariff_version_id"])
        claim = """update visits set stage = 'starting', authorization_id = $2
                   where id = $1 and cause is distinct from 'cancelled' returning true"""
        return accepted if await db.fetchval(claim, visit["id"], accepted.authorization_id) else None


async def _give_up(db: Db, visit: Row, cause: str | None) -> VisitProgress:
    """End a visit that has not begun. A start that comes after all is refused, or is stopped at once."""
    await db.execute(
        """with visit as (update visits set stage = 'not-started', cause = coalesce($2, cause) where id = $1
                          returning authorization_id)
           update authorizations set refused_since = true, expires_at = '-infinity'
           where id in (select authorization_id from visit)""",
        visit["id"],
        cause,
    )
    return VisitProgress(None, 0)  # look once more for a session that began meanwhile


async def _follow(services: Services, visit: Row) -> VisitProgress:
    """Stop a charge in time, and claim its bill. If that is late, claim a guess before the reservation lapses."""
    pool, now = services.pool, services.clock.now()
    if visit["stage"] != "started":
        started = """update visits set stage = 'started', cause = case when cause = 'cancelled' then cause end
                     where id = $1"""
        await pool.execute(started, visit["id"])
    if visit["occupies"] and not visit["refused_since"] and (cause := await _reason_to_stop(pool, visit, now)):
        await ask_to_stop(pool, visit["id"], cause, now)
        services.bus.publish(REVIEW_WANTED, None)
    if visit["is_billed"]:
        return VisitProgress(PaymentClaim(visit["billed"]))
    again_seconds = 10 if visit["online"] and not visit["in_review"] else 60
    if visit["state"] != "held" or now < visit["lapses_at"] - TAKE_BEFORE:
        return VisitProgress(None, again_seconds)
    # Without its stop, nobody knows how much it has used.
    known, _ = await _so_far(pool, visit["session_id"]) if visit["has_stop"] else (None, None)
    guess = (visit["amount"] if known is None else known) if visit["is_theirs"] else Decimal(0)
    return VisitProgress(PaymentClaim(guess, is_final=False), again_seconds)


async def _reason_to_stop(db: Db, visit: Row, now: datetime) -> str | None:
    if visit["state"] != "held" or now > visit["lapses_at"] - STOP_BEFORE:
        return "reservation-ends"
    if not visit["online"]:
        return None
    (unpriced,) = await db.fetch(_UNPRICED, visit["session_id"], now, STOP_TAKES)
    tariff = (await load_versions(db, [unpriced["tariff_version_id"]])).get(unpriced["tariff_version_id"])
    if tariff is None:  # its start is still being stored
        return None
    so_far, energy_wh = await _so_far(db, visit["session_id"])
    watts = most_watts(unpriced["watts"], energy_wh, unpriced["length"] - unpriced["unseen"])
    unseen = unpriced["length" if so_far is None else "unseen"]
    if not _has_caught_up(visit, now) and unpriced["read_at"] < visit["online_changed_at"]:
        unseen = timedelta(0)  # newer readings are on their way
    most = most_cost(tariff, so_far or Decimal(0), watts, unseen + STOP_TAKES, unpriced["hourly"])
    return "reserve-used" if most > visit["amount"] else None


async def _so_far(db: Db, session_id: int) -> tuple[Decimal | None, Decimal]:
    """Return the cost, if it has one, and the energy."""
    for session, cost in await costs_where(db, "s.id = $1", session_id):
        return cost.gross, energy_so_far(session).energy_wh
    return None, Decimal(0)


def _has_caught_up(visit: Row, now: datetime) -> bool:
    """Say whether the charger has been online for long enough to have told us all."""
    return bool(visit["online"] and (visit["online_changed_at"] or now) + _QUEUE_TAKES <= now)
