"""Bays: EVSEs that are kept for groups of drivers. An emergency vehicle may always use one."""

from csms.authorization.decision import Decision, TransactionStart
from csms.db.pool import Db


def excluded_sql(evse_id: str, driver_id: str, at: str) -> str:
    """Return the condition that an EVSE is a bay for other drivers. A start from before it became one is exempt."""
    return f"""(exists (select from bays b where b.evse_id = {evse_id} and b.since - interval '1 minute' <= {at})
                and not exists (select from bays b join driver_group_members m using (group_id)
                                where b.evse_id = {evse_id} and m.driver_id = {driver_id}))"""


async def is_excluded(db: Db, decision: Decision, charger_id: int, start: TransactionStart) -> bool:
    """Return whether a bay keeps this driver out. While no EVSE is named, one that is open to them is enough."""
    query = f"""select bool_and({excluded_sql("e.id", "$3", "$4")}) from evses e
                where e.charger_id = $1 and e.number = coalesce($2, e.number)"""
    values = charger_id, start.evse_number, decision.driver_id, start.at
    return not decision.emergency and bool(await db.fetchval(query, *values))
