"""Makes the authorization decision again for running charging sessions, since tokens, credit and priority change."""

import asyncio
from datetime import datetime

from csms.accounts.ledger import driver_balances
from csms.accounts.payers import payer_sql
from csms.authorization.bays import excluded_sql
from csms.authorization.decision import GuestToken, TokenStatus
from csms.authorization.levels import highest, is_emergency
from csms.authorization.priority_registry import LevelQuery, find_levels, guest_names
from csms.authorization.tokens.local import NO_SITE, decide_own
from csms.db.pool import Db, Row
from csms.sessions.cost.session_costs import spent_by_driver

_BATCH_SIZE, _REST_SECONDS = 100, 0.015  # so that chargers are answered in between
# The token is compared, because a card may just have taken the charging session over.
_STORE = "update sessions set allowed = $2, current_priority = $3 where id = $1 and userid is not distinct from $4"


async def reauthorize(db: Db, now: datetime) -> list[Row]:
    """Store whether each may still charge, and at which level. Return those that changed.

    A guest's home provider is not asked again: its answer covers the whole charging session.
    """
    query = f"""select s.id, s.charger_id, s.site_id, s.userid, s.token_id, s.vehicle_id, s.allowed, s.priority,
                       s.current_priority, s.vouched_priority, s.certified_priority, s.bought_priority, d.prepaid,
                       d.id as payer_id, p.provider_id, s.guest_token,
                       {excluded_sql("s.evse_id", "s.driver_id", "s.started_at")} in_kept_bay,
                       (select refused_since from authorizations where id = s.authorization_id and kind = 'own') revoked
                from sessions s left join drivers d on d.id = {payer_sql("s.driver_id", "s.started_at")}
                left join peers p on p.id = s.peer_id
                where s.occupies and s.token_status = $1"""
    running = await db.fetch(query, TokenStatus.ACCEPTED)
    changed = []
    for first in range(0, len(running), _BATCH_SIZE):
        await asyncio.sleep(_REST_SECONDS if first else 0)
        changed += await _reauthorize_batch(db, running[first : first + _BATCH_SIZE], now)
    return changed


async def _reauthorize_batch(db: Db, running: list[Row], now: datetime) -> list[Row]:
    ours = [s for s in running if s["token_id"]]
    decisions = await decide_own(db, [(s["userid"], s["site_id"] or NO_SITE) for s in ours], now)
    own = {s["id"]: decision for s, decision in zip(ours, decisions, strict=True)}
    other_levels = await find_levels(db, [*map(_level_query, running)], now)
    out_of_credit = await _out_of_credit(db, {s["payer_id"] for s in running if s["prepaid"]})
    changed = []
    for s, level in zip(running, other_levels, strict=True):
        allowed = not s["revoked"]  # as a visitor's is when the reserved amount is used
        if decision := own.get(s["id"]):
            level = highest([level, decision.priority, s["bought_priority"]])
            may_go_on = decision.accepted or decision.status is TokenStatus.OVERDUE  # a block strands no car half full
            has_run_out = may_go_on and s["payer_id"] in out_of_credit
            lacks_credit = decision.status is TokenStatus.NO_CREDIT or has_run_out
            allowed = is_emergency(level) if lacks_credit or decision.outsider else may_go_on
        # Whoever came as an emergency vehicle may finish.
        if s["in_kept_bay"] and not is_emergency(highest([level, s["priority"]])):
            allowed = False
        level = level if allowed else None
        if (s["allowed"], s["current_priority"]) != (allowed, level):
            await db.execute(_STORE, s["id"], allowed, level, s["userid"])
            changed.append(s)
    return changed


def _level_query(s: Row) -> LevelQuery:
    """Return what can give a charging session priority, apart from a token of ours."""
    guest = guest_names(s["provider_id"], s["userid"], GuestToken.of(s["guest_token"]))
    stated_level = highest([s["vouched_priority"], s["certified_priority"]])
    return LevelQuery(s["site_id"], None, s["vehicle_id"], stated_level, *guest)


async def _out_of_credit(db: Db, prepaid: set[int]) -> set[int]:
    """Return the prepaid drivers whose cars have together used up their credit."""
    out_of_credit = set()
    spent = await spent_by_driver(db, [*prepaid]) if prepaid else {}
    for (driver_id, currency), amount in spent.items():
        owes = sum(each.owes for each in await driver_balances(db, driver_id) if each.currency == currency)
        if amount and amount + owes >= 0:
            out_of_credit.add(driver_id)
    return out_of_credit
