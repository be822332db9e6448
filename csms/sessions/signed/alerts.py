"""The alert about charging sessions that are held for their signed readings: one for each site."""

from csms.common.messages import Message
from csms.db.pool import Db
from csms.events.alert_types import AlertKey, AlertType
from csms.sessions.flags import HELD_SQL, OF_SIGNATURES


async def signature_alerts(db: Db) -> list[tuple[int | None, AlertKey, Message]]:
    """Return the alerts that should be open now, each after its site."""
    query = f"""select s.site_id, coalesce('site ' || site.name, 'provider'), min(s.id)
                from sessions s left join sites site on site.id = s.site_id
                where {HELD_SQL} and array(select unnest(s.flags) except select unnest(s.approved_flags)) && $1::text[]
                group by 1, 2"""
    return [
        (site_id, (AlertType.SIGNATURES, subject), Message("bills-held-for-signatures", id=first))
        for site_id, subject, first in await db.fetch(query, [*OF_SIGNATURES])
    ]
