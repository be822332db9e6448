"""Reservations: an EVSE is kept for a token. The charger enforces that, and so do we, since some chargers do not.

The token is one of ours, or a guest's, which is known by its home and its `userid`.
"""

from datetime import datetime
from typing import NamedTuple

from csms.authorization.decision import Decision, TransactionStart
from csms.authorization.tokens.spelling import token_key
from csms.bus import Bus, Topic
from csms.db.pool import Db
from csms.fleet.topics import CHARGER_CHANGED

RESERVATIONS_CHANGED = Topic[None]("reservations.changed")

# The fields of an `ActiveReservation`, of the reservation `r`.
ACTIVE_SQL = "r.id, r.token_id, (select parent from tokens where id = r.token_id), r.peer_id, r.party, r.userid"


class ActiveReservation(NamedTuple):
    """A reservation that is in force, with the token that it is for."""

    id: int
    token_id: int | None
    parent: str | None
    peer_id: int | None
    party: str | None
    userid: str | None

    def admits(self, decision: Decision) -> bool:
        """Return whether this is its token, or one of ours with the same parent id."""
        if self.userid:
            has_same_home = (decision.peer_id, decision.party) == (self.peer_id, self.party)
            return has_same_home and token_key(decision.userid) == token_key(self.userid)
        same_parent = self.parent and not decision.peer_id and self.parent.lower() == (decision.parent or "").lower()
        return decision.token_id == self.token_id or bool(same_parent)


async def find_reservation(db: Db, charger_id: int, start: TransactionStart) -> ActiveReservation | None:
    """Return the reservation that was in force on an EVSE at a start. The charger's clock may be a minute behind."""
    query = f"""select {ACTIVE_SQL} from reservations r join evses e on e.id = r.evse_id
                where e.charger_id = $1 and e.number = $2 and r.state = 'active'
                  and $3 between r.created_at - interval '1 minute' and r.expires_at"""
    row = await db.fetchrow(query, charger_id, start.evse_number, start.at)
    return ActiveReservation(*row) if row else None


async def reserving_tokens(db: Db, charger_id: int, evse_number: int | None, now: datetime) -> set[int]:
    """Return our tokens for which an EVSE is reserved now. Without a number, it is any EVSE of the charger."""
    query = """select r.token_id from reservations r join evses e on e.id = r.evse_id
               where e.charger_id = $1 and e.number = coalesce($2, e.number)
                 and r.state = 'active' and r.expires_at >= $3 and r.token_id is not null"""
    return {token_id for (token_id,) in await db.fetch(query, charger_id, evse_number, now)}


async def reserving_homes(db: Db, charger_id: int, userid: str) -> set[int]:
    """Return the peers that have reserved one of a charger's EVSEs for a card."""
    query = """select r.peer_id from reservations r join evses e on e.id = r.evse_id
               where e.charger_id = $1 and r.state = 'active' and token_key(r.userid) = token_key($2)"""
    return {peer_id for (peer_id,) in await db.fetch(query, charger_id, userid)}


async def mark_used(db: Db, reservation_id: int, session_id: int) -> None:
    """End a reservation because its token has started charging."""
    query = """update reservations set state = 'used', session_id = $2,
                   ended_at = (select received_at from sessions where id = $2) where id = $1"""
    await db.execute(query, reservation_id, session_id)


async def mark_ended(db: Db, charger_id: int, reservation_id: int, now: datetime, *, expired: bool = False) -> None:
    """End a reservation that is cancelled, or that its charger reports as expired."""
    query = """update reservations set state = $3, ended_at = least($4, expires_at)
               where id = $2::numeric and state = 'active'
                 and evse_id in (select id from evses where charger_id = $1)"""
    await db.execute(query, charger_id, reservation_id, "expired" if expired else "cancelled", now)


async def expire(db: Db, now: datetime) -> set[int]:
    """End the reservations whose time is up, of which a 1.6 charger says nothing. Return their chargers."""
    query = """update reservations set state = 'expired', ended_at = expires_at
               where state = 'active' and expires_at <= $1
               returning (select charger_id from evses where id = evse_id)"""
    return {charger_id for (charger_id,) in await db.fetch(query, now)}


def announce(bus: Bus, charger_id: int) -> None:
    """Tell the other parts that a charger's reservations have changed."""
    bus.publish(RESERVATIONS_CHANGED, None)
    bus.publish(CHARGER_CHANGED, None, key=charger_id)
