"""The id of a Session. One that begins as a reservation keeps that id when the car charges."""

import re

from csms.db.pool import Db, Row
from csms.roaming.ocpi.cpo.tokens.guests import guest_of
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.transport.links import Link

SESSION_ID_SQL = "coalesce((select 'R' || min(id) from reservations where session_id = s.id), s.id::text)"
"""The id of the Session of the charging session `s`."""
WAS_LET_IN_SQL = """(s.token_status = 'accepted' or s.began_offline
                     or exists (select from bills where session_id = s.id))"""
"""Whether the charging session `s` is its peer's business. A card that was refused is not, unless it gets a bill."""


def reservation_session_id(reservation_id: int) -> str:
    """Return the id of a reservation's Session."""
    return f"R{reservation_id}"


async def find_session(db: Db, link: Link, sender: Party | None, session_id: str) -> Row | None:
    """Return the charging session with a Session's id, if its driver is the caller's."""
    if not (named := re.fullmatch(r"(R?)([1-9]\d{0,17})", session_id.upper(), re.ASCII)):
        return None
    key = "(select session_id from reservations where id = $2::bigint)" if named[1] else "$2"
    query = f"""select s.id, s.occupies, s.charger_id, s.transaction_id, c.ocpp_id
                from sessions s join chargers c on c.id = s.charger_id
                where s.peer_id = $1 and s.id = {key} and {WAS_LET_IN_SQL}"""
    session = await db.fetchrow(query, link.peer.id, int(named[2]))
    return session if session and link.is_from(sender, (await guest_of(db, session["id"])).cdr_token.party) else None
