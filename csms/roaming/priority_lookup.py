"""Asking the priority authorities about those who are charging. It comes after the start, so nobody waits for it."""

import asyncio
from datetime import timedelta

from csms.authorization.guests import EmspClient
from csms.authorization.levels import highest
from csms.authorization.priority_registry import LevelQuery, find_levels, names_for_authorities
from csms.common.tasks import PeriodicTask
from csms.db.pool import Row
from csms.events.log import EVENTS_APPENDED
from csms.services import Services
from csms.sessions.supervisor import REVIEW_WANTED

_AT_A_TIME, _RETRY_SECONDS = 20, 30
_RECHECK_AFTER = timedelta(minutes=5)  # so that a revocation takes effect


class PriorityLookup:
    """Keeps the level that the priority authorities give up to date on each running charging session."""

    def __init__(self, services: Services, authorities: EmspClient) -> None:
        self._services, self._pool, self._authorities = services, services.pool, authorities
        self._unanswered: dict[int, float] = {}  # by charging session: the tick at which to ask again
        self.task = PeriodicTask("priority authorities", self._ask_all, services.clock, every_seconds=_RETRY_SECONDS)
        services.bus.subscribe(EVENTS_APPENDED, self.task.wake)

    async def _ask_all(self) -> float | None:
        clock = self._services.clock
        self._unanswered = {key: tick for key, tick in self._unanswered.items() if tick > clock.monotonic()}
        sessions = await self._pool.fetch(
            """select s.id, s.site_id, s.userid, s.vehicle_id, s.priority, s.certified_priority, s.certified_at,
                      coalesce((select provider_id from peers where id = s.peer_id), $1) as home
               from sessions s where exists (select from peers where priority_authority and state = 'active')
                and s.occupies and s.token_status = 'accepted' and s.id <> all($2)
                and (s.certified_at is null or s.certified_priority is not null and s.certified_at < $3)
               order by s.id desc limit $4""",
            self._services.provider_id,
            [*self._unanswered],
            clock.now() - _RECHECK_AFTER,
            _AT_A_TIME,
        )
        if any(await asyncio.gather(*map(self._ask, sessions))):
            self._services.bus.publish(REVIEW_WANTED, None)
        return 0 if len(sessions) == _AT_A_TIME else None

    async def _ask(self, s: Row) -> bool:
        """Ask about one session, and say whether its level has changed. Without an answer, it keeps its level."""
        names = names_for_authorities(s["home"], s["userid"], s["vehicle_id"])
        level, all_answered = await self._authorities.ask_authorities(names)
        now = self._services.clock.now()
        if not all_answered:
            self._unanswered[s["id"]] = self._services.clock.monotonic() + _RETRY_SECONDS
            level = highest([level, s["certified_priority"]])
        at_start = s["priority"]
        if level and s["certified_at"] is None:
            (capped,) = await find_levels(self._pool, [LevelQuery(s["site_id"], None, None, level)], now)
            at_start = highest([at_start, capped])
        await self._pool.execute(
            """update sessions set certified_priority = $2, certified_at = coalesce($3, certified_at), priority = $4
               where id = $1 and userid is not distinct from $5 and occupies""",  # a card may just have taken it over
            s["id"],
            level,
            now if all_answered else None,
            at_start,
            s["userid"],
        )
        return bool(level != s["certified_priority"])
