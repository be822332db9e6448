"""The authorization decision, made again for the charging sessions that are running."""

import asyncio
from datetime import datetime

from csms.accounts.ledger import driver_balances
from csms.authorization.bays import kept_from_sql
from csms.authorization.decision import Status
from csms.authorization.levels import highest, is_emergency
from csms.authorization.priority_registry import Applicant, levels, short_form
from csms.authorization.tokens.local import decide_own
from csms.db.pool import Db, Row
from csms.sessions.cost.pricing import spent_by_driver

_AT_A_TIME, _REST_SECONDS = 100, 0.015  # so that chargers are answered in between


async def reauthorize(db: Db, now: datetime) -> list[Row]:
    """Returns those that changed. A home's yes covers its driver's whole charging session."""
    running = await db.fetch(
        f"""select s.id, s.charger_id, s.site_id, s.userid, s.token_id, s.vehicle_id, s.allowed, s.priority,
                   s.current_priority, s.vouched_priority, s.certified_priority, s.driver_id, d.prepaid,
                   s.bought_priority,
                   p.provider_id, {kept_from_sql("s.evse_id", "s.driver_id", "s.started_at")} as in_kept_bay
            from sessions s left join drivers d on d.id = s.driver_id left join peers p on p.id = s.peer_id
            where s.occupies and s.token_status = $1""",
        Status.ACCEPTED,
    )
    changed = []
    for first in range(0, len(running), _AT_A_TIME):
        await asyncio.sleep(_REST_SECONDS if first else 0)
        changed += await _decide(db, running[first : first + _AT_A_TIME], now)
    return changed


async def _decide(db: Db, running: list[Row], now: datetime) -> list[Row]:
    ours = [s for s in running if s["token_id"]]
    decisions = await decide_own(db, [(s["userid"], s["site_id"]) for s in ours], now)
    own = {s["id"]: decision for s, decision in zip(ours, decisions, strict=True)}
    others = await levels(db, [*map(_applicant, running)], now)
    run_out = await _run_out(db, {s["driver_id"] for s in running if s["prepaid"]})
    changed = []
    for s, level in zip(running, others, strict=True):
        allowed = True
        if decision := own.get(s["id"]):
            level = highest([level, decision.priority, s["bought_priority"]])
            lacks_credit = decision.status is Status.NO_CREDIT or (decision.accepted and s["driver_id"] in run_out)
            allowed = is_emergency(level) if lacks_credit else decision.accepted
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


def _applicant(s: Row) -> Applicant:
    guest = short_form(s["provider_id"], s["userid"]) if s["provider_id"] else None
    word = highest([s["vouched_priority"], s["certified_priority"]])
    return Applicant(s["site_id"], None, s["vehicle_id"], word, guest)


async def _run_out(db: Db, prepaid: set[int]) -> set[int]:
    """The drivers whose cars have together used up their credit."""
    run_out = set()
    spent = await spent_by_driver(db, [*prepaid]) if prepaid else {}
    for (driver_id, currency), amount in spent.items():
        owes = sum(each.owes for each in await driver_balances(db, driver_id) if each.currency == currency)
        if amount and amount + owes >= 0:
            run_out.add(driver_id)
    return run_out
