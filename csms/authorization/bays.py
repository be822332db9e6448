"""An EVSE that is kept for groups of drivers. An emergency vehicle is never turned away from one."""

from csms.authorization.decision import Decision, TransactionStart
from csms.db.pool import Db


def excluded_sql(evse_id: str, driver_id: str, at: str) -> str:
    """The condition that a driver may not start there. A start from before it was kept does not fall under it."""
    return f"""(exists (select from bays b where b.evse_id = {evse_id} and b.since - interval '1 minute' <= {at})
                and not exists (select from bays b join driver_group_members m using (group_id)
                                where b.evse_id = {evse_id} and m.driver_id = {driver_id}))"""


async def is_excluded(db: Db, decision: Decision, charger_id: int, use: TransactionStart) -> bool:
    """While no EVSE is named, one that is open to the driver is enough."""
    return not decision.emergency and bool(
        await db.fetchval(
            f"""select bool_and({excluded_sql("e.id", "$3", "$4")}) from evses e
                where e.charger_id = $1 and e.number = coalesce($2, e.number)""",
            charger_id,
            use.evse_number,
            decision.driver_id,
            use.at,
        )
    )
