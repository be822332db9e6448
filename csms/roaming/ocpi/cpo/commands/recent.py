"""A card that a command has just named needs no second question to its home, as OCPI prescribes."""

from datetime import datetime

from csms.authorization.authorizations import VALIDITY
from csms.authorization.decision import GuestToken
from csms.db.pool import Db

_COMMANDED = """
    select g.guest_token from ocpi_commands c, lateral (
        select a.userid, a.guest_token from authorizations a
        where (a.peer_id, a.kind, a.authid) = ($1, 'received', c.authid) and a.charger_id = $3 and not a.refused_since
        union all
        select r.userid, r.guest_token from reservations r join evses e on e.id = r.evse_id
        where r.id = c.reservation_id and r.state = 'active' and e.charger_id = $3) g
    where c.peer_id = $1 and c.received_at > $4 and token_key(c.body->'token'->>'uid') = token_key($2)
      and token_key(g.userid) = token_key($2) and (g.guest_token->'is_card')::boolean
      and not exists (select from sessions s where s.charger_id = $3 and s.peer_id = $1 and s.userid = g.userid
                                               and s.received_at >= c.received_at)
    order by c.id desc limit 1"""


async def commanded_card(db: Db, peer_id: int, uid: str, charger_id: int, now: datetime) -> GuestToken | None:
    """Return a card for which a peer has lately started or reserved this charger, unless it has charged since."""
    return GuestToken.of(await db.fetchval(_COMMANDED, peer_id, uid, charger_id, now - VALIDITY))
