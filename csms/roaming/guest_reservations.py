"""Reservations that a home makes for its driver, within limits that keep it from blocking a site."""

from datetime import datetime, timedelta
from typing import NamedTuple

from csms.authorization import reservations
from csms.authorization.decision import Decision
from csms.authorization.tokens.formats import StoredToken, format_of_charger, format_token
from csms.authorization.tokens.local import unguessable_id
from csms.authorization.tokens.spelling import without_separators
from csms.common.errors import Conflict, Invalid
from csms.db.pool import Connection, Db, Row, transaction
from csms.fleet.commands import CancelReservation, CommandOutcome, IdToken, Reserve
from csms.fleet.dispatch import send
from csms.fleet.public.sites import IS_OFFERED_SQL
from csms.roaming.guest_evses import GuestEvse, require_free
from csms.services import Services
from csms.sessions.remote import require_done

_MAX_LENGTH = timedelta(hours=1)  # from when it was first made, however often it is replaced
_CLOCK_SLACK = timedelta(minutes=1)
_DAILY_TIME = timedelta(hours=4)  # that one peer may hold each of a site's EVSEs, on average
_MAX_ID_LENGTH = 20  # of a token, in OCPP 1.6

_AT_SITE = "evses e join chargers c on c.id = e.charger_id join circuits k on k.id = c.circuit_id and k.site_id = $1"
_USAGE = f"""
    select (select count(*) from {_AT_SITE} where {IS_OFFERED_SQL}) as evses,
           count(*) filter (where r.state = 'active') as held,
           count(*) filter (where r.state = 'active' and (r.peer_id, r.party) = ($2, $6)
                             and token_key(r.userid) = token_key($3)) as own,
           coalesce(sum(coalesce(r.ended_at, r.expires_at) - r.created_at) filter (where r.peer_id = $2), '0') as used
    from {_AT_SITE} join reservations r on r.evse_id = e.id
    where r.peer_id is not null and r.created_at > $4::timestamptz - interval '1 day' and r.id is distinct from $5"""
# Whether an emergency vehicle may come to the site $1.
_HAS_EMERGENCIES = """
    select exists (select from grants where revoked_at is null and $2 < coalesce(valid_until, 'infinity')
                                        and (is_emergency(level) or weekly_windows is not null))
           or exists (select from peers where trust_priority or priority_authority)
              and not exists (select from priority_caps where site_id = $1 and not is_emergency(level))"""


class ReservationName(NamedTuple):
    """What a home calls a reservation. It is one of its kind only at one site."""

    peer_id: int
    party: str
    reference: str  # in upper case


async def find_named(db: Db, name: ReservationName, site_id: int, now: datetime) -> Row | None:
    """Return the reservation that is in force at a site under this name."""
    query = f"""select r.*, e.charger_id from {_AT_SITE} join reservations r on r.evse_id = e.id
                where (r.peer_id, r.party, r.reference) = ($2, $3, $4) and r.state = 'active' and r.expires_at > $5"""
    return await db.fetchrow(query, site_id, *name, now)


def require_length(made_at: datetime, until: datetime, now: datetime) -> None:
    """Refuse a reservation that has ended already, or would last too long."""
    if not now < until <= made_at + _MAX_LENGTH + _CLOCK_SLACK:
        raise Invalid("guest-reservation-length", minutes=_MAX_LENGTH // timedelta(minutes=1))


async def reserve(services: Services, name: ReservationName, guest: Decision, evse: GuestEvse, until: datetime) -> int:
    """Keep an EVSE for a guest who is admitted there, and return the reservation's id. Raises a `Failure`.

    It takes the place of one with the same name, which stays as it was if this fails.
    """
    pool, charger = services.pool, evse.charger
    for charger_id in await reservations.expire(pool, services.clock.now()):
        reservations.announce(services.bus, charger_id)
    async with transaction(pool) as db:
        reservation_id, former = await _store(db, name, guest, evse, until, services.clock.now())
    # A charger that holds a reservation turns other cards away without asking us, an ambulance's too.
    tells_charger = not await pool.fetchval(_HAS_EMERGENCIES, charger.site_id, services.clock.now())
    if tells_charger:
        token = await _for_charger(pool, guest, charger.id)
        answer = await send(services, charger.id, Reserve(reservation_id, evse.number, token, None, until))
        if answer.outcome is not CommandOutcome.ACCEPTED:
            await _undo(services, reservation_id, former)
            reservations.announce(services.bus, charger.id)
            if answer.outcome is CommandOutcome.UNANSWERED and not (former and former["charger_id"] == charger.id):
                await send(services, charger.id, CancelReservation(reservation_id), timedelta(seconds=5))
            require_done(answer, charger.ocpp_id)
    confirm = "update reservations set is_confirmed = true, is_at_charger = $2 where id = $1"
    await pool.execute(confirm, reservation_id, tells_charger)
    reservations.announce(services.bus, charger.id)
    if former and former["is_at_charger"] and (former["charger_id"] != charger.id or not tells_charger):
        await send(services, former["charger_id"], CancelReservation(reservation_id), timedelta(seconds=5))
        reservations.announce(services.bus, former["charger_id"])
    return reservation_id


async def withdraw(services: Services, reservation: Row) -> None:
    """End a reservation that its home has cancelled, or raise `RemoteRefused` if its charger may still hold it."""
    if reservation["is_at_charger"]:
        answer = await send(services, reservation["charger_id"], CancelReservation(reservation["id"]))
        require_done(answer, reservation["ocpp_id"])
    async with transaction(services.pool) as db:
        await reservations.mark_ended(db, reservation["charger_id"], reservation["id"], services.clock.now())
        await db.execute("update reservations set is_withdrawn = true where id = $1", reservation["id"])
    reservations.announce(services.bus, reservation["charger_id"])


async def _store(
    db: Connection, name: ReservationName, guest: Decision, evse: GuestEvse, until: datetime, now: datetime
) -> tuple[int, Row | None]:
    """Check the limits and store the reservation. Return its id, and what it was before if it is replaced."""
    await db.execute("select pg_advisory_xact_lock(hashtext('fairamp reservations'))")
    former = await find_named(db, name, evse.site_id, now)
    former_id, made_at = (former["id"], former["created_at"]) if former else (None, now)
    require_length(made_at, until, now)
    await require_free(db, evse, former_id)
    (usage,) = await db.fetch(_USAGE, evse.site_id, name.peer_id, guest.userid, now, former_id, name.party)
    is_over_time = usage["used"] + (until - made_at) > usage["evses"] * _DAILY_TIME
    if usage["own"] or usage["held"] >= max(1, usage["evses"] // 2) or is_over_time:
        raise Conflict("guest-reservations-too-many")
    terms = evse.id, until, guest.userid, guest.stored_guest_token
    if former_id:
        await _replace(db, former_id, *terms)
        return former_id, former
    insert = """insert into reservations (evse_id, expires_at, userid, guest_token, peer_id, party, reference,
                                          created_at, state)
                values ($1, $2, $3, $4, $5, $6, $7, $8, 'active') returning id"""
    return await db.fetchval(insert, *terms, *name, now), None


async def _replace(db: Db, reservation_id: int, *terms: object) -> bool:
    """Give a reservation another EVSE, end, `userid` and `guest_token`, unless that EVSE is kept for somebody else."""
    update = """update reservations set (evse_id, expires_at, userid, guest_token) = ($2, $3, $4, $5) where id = $1
                and not exists (select from reservations where evse_id = $2 and state = 'active' and id <> $1)
                returning true"""
    return bool(await db.fetchval(update, reservation_id, *terms))


async def _undo(services: Services, reservation_id: int, former: Row | None) -> None:
    pool, terms = services.pool, ("evse_id", "expires_at", "userid", "guest_token")
    if former is None:
        await pool.execute("delete from reservations where id = $1 and state = 'active'", reservation_id)
    elif not await _replace(pool, reservation_id, *(former[name] for name in terms)):
        cancel = "update reservations set state = 'cancelled', ended_at = $2 where id = $1 and state = 'active'"
        await pool.execute(cancel, reservation_id, services.clock.now())


async def _for_charger(db: Db, guest: Decision, charger_id: int) -> IdToken:
    """Return the guest's card as the charger writes it. Any other token gets an id that nobody can present."""
    is_card = guest.guest_token is None or guest.guest_token.is_card
    if is_card and len(without_separators(guest.userid)) <= _MAX_ID_LENGTH:
        return format_token(StoredToken(guest.userid), await format_of_charger(db, charger_id))
    return IdToken(unguessable_id(), "Central")
