"""An EVSE that is kept for a token. The charger enforces that, and so do we, since some do not."""

from typing import NamedTuple

from csms.authorization.decision import Decision, TransactionStart
from csms.db.pool import Db


class ActiveReservation(NamedTuple):
    id: int
    token_id: int
    parent: str | None

    def admits(self, decision: Decision) -> bool:
        same_parent = self.parent and self.parent.lower() == (decision.parent or "").lower()
        return decision.token_id == self.token_id or bool(same_parent)


async def find_reservation(db: Db, charger_id: int, use: TransactionStart) -> ActiveReservation | None:
    """A start from before it was made does not fall under it. A charger's clock may be a little behind."""
    row = await db.fetchrow(
        """select r.id, r.token_id, t.parent from reservations r
           join evses e on e.id = r.evse_id join tokens t on t.id = r.token_id
           where e.charger_id = $1 and e.number = $2 and r.state = 'active'
             and $3 between r.created_at - interval '1 minute' and r.expires_at""",
        charger_id,
        use.evse_number,
        use.at,
    )
    return ActiveReservation(*row) if row else None


async def mark_used(db: Db, reservation_id: int) -> None:
    await db.execute("update reservations set state = 'used' where id = $1", reservation_id)


async def mark_ended(db: Db, charger_id: int, reservation_id: int, *, expired: bool) -> None:
    await db.execute(
        """update reservations set state = $3
           where id = $2::numeric and state = 'active' and evse_id in (select id from evses where charger_id = $1)""",
        charger_id,
        reservation_id,
        "expired" if expired else "cancelled",
    )
