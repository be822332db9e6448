"""Reservations: an EVSE is kept for a token. The charger enforces that, and so do we, since some chargers do not."""

from datetime import datetime
from typing import NamedTuple

from csms.authorization.decision import Decision, TransactionStart
from csms.db.pool import Db


class ActiveReservation(NamedTuple):
    """A reservation that is in force, with the token that it is for."""

    id: int
    token_id: int
    parent: str | None

    def admits(self, decision: Decision) -> bool:
        """Return whether this is its token, or one with the same parent id."""
        same_parent = self.parent and self.parent.lower() == (decision.parent or "").lower()
        return decision.token_id == self.token_id or bool(same_parent)


async def find_reservation(db: Db, charger_id: int, start: TransactionStart) -> ActiveReservation | None:
    """Return the reservation that was in force on an EVSE at a start. The charger's clock may be a minute behind."""
    query = """select r.id, r.token_id, t.parent from reservations r
               join evses e on e.id = r.evse_id join tokens t on t.id = r.token_id
               where e.charger_id = $1 and e.number = $2 and r.state = 'active'
                 and $3 between r.created_at - interval '1 minute' and r.expires_at"""
    row = await db.fetchrow(query, charger_id, start.evse_number, start.at)
    return ActiveReservation(*row) if row else None


async def reserving_tokens(db: Db, charger_id: int, evse_number: int | None, now: datetime) -> set[int]:
    """Return the tokens for which an EVSE is reserved now. Without a number, it is any EVSE of the charger."""
    query = """select r.token_id from reservations r join evses e on e.id = r.evse_id
               where e.charger_id = $1 and e.number = coalesce($2, e.number)
                 and r.state = 'active' and r.expires_at >= $3"""
    return {token_id for (token_id,) in await db.fetch(query, charger_id, evse_number, now)}


async def mark_used(db: Db, reservation_id: int) -> None:
    """End a reservation because its token has started charging."""
    await db.execute("update reservations set state = 'used' where id = $1", reservation_id)


async def mark_ended(db: Db, charger_id: int, reservation_id: int, *, expired: bool) -> None:
    """End a reservation that its charger reports as expired or removed."""
    query = """update reservations set state = $3 where id = $2::numeric and state = 'active'
               and evse_id in (select id from evses where charger_id = $1)"""
    await db.execute(query, charger_id, reservation_id, "expired" if expired else "cancelled")
