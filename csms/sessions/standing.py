"""The authorization decision, made again for the charging sessions that are running."""

from datetime import datetime

from csms.access.bays import kept_from_sql
from csms.access.decision import Status
from csms.access.levels import highest, is_emergency
from csms.access.registry import Applicant, levels
from csms.access.tokens import decide_own
from csms.store.database import Db, Row


async def decide_again(db: Db, now: datetime) -> list[Row]:
    """Returns those that changed. A home's yes covers its driver's whole charging session."""
    running = await db.fetch(
        f"""select s.id, s.charger_id, s.site_id, s.userid, s.token_id, s.vehicle_id, s.allowed, s.priority,
                   s.current_priority, a.priority as vouched,
                   {kept_from_sql("s.evse_id", "s.driver_id", "s.started_at")} as in_kept_bay
            from sessions s left join authorizations a on a.id = s.authorization_id and a.kind = 'received'
            where s.occupies and s.token_status = $1""",
        Status.ACCEPTED,
    )
    ours = [s for s in running if s["token_id"]]
    decisions = await decide_own(db, [(s["userid"], s["site_id"]) for s in ours], now)
    own = {s["id"]: decision for s, decision in zip(ours, decisions, strict=True)}
    others = await levels(db, [Applicant(s["site_id"], None, s["vehicle_id"], s["vouched"]) for s in running], now)
    changed = []
    for s, level in zip(running, others, strict=True):
        allowed = True
        if decision := own.get(s["id"]):
            allowed, level = decision.accepted, highest([level, decision.priority])
        # Whoever came as an emergency vehicle may finish.
        if s["in_kept_bay"] and not is_emergency(highest([level, s["priority"]])):
            allowed = False
        level = level if allowed else None
        if (s["allowed"], s["current_priority"]) != (allowed, level):
            await db.execute(
                """update sessions set allowed = $2, current_priority = $3
                   where id = $1 and userid is not distinct from $4""",  # a card may just have taken it over
                s["id"],
                allowed,
                level,
                s["userid"],
            )
            changed.append(s)
    return changed
