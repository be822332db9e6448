"""Repeats the authorization decision for running charging sessions, so that a block or a grant takes effect in them."""

from csms import logs
from csms.access.decision import ACCESS_CHANGED, Status
from csms.access.tokens import decide_own
from csms.fleet.commands import Outcome, RemoteStop, send
from csms.fleet.signals import CHARGER_CHANGED
from csms.operations.context import Services
from csms.tasks import Routine, Tasks


class Supervisor:
    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._tasks = services, tasks
        self._being_stopped: set[int] = set()
        self.routine = Routine("supervisor", self._review, services.clock, every_seconds=60)
        services.bus.subscribe(ACCESS_CHANGED, self.routine.wake)

    async def _review(self) -> None:
        await self._decide_again()
        unwanted = await self._services.pool.fetch(
            """select s.id, s.charger_id, s.transaction_id from sessions s join chargers c on c.id = s.charger_id
               where s.ended_at is null and s.token_status is not null and not s.allowed and c.online"""
        )
        for session_id, charger_id, transaction_id in unwanted:
            if session_id not in self._being_stopped:
                self._being_stopped.add(session_id)
                self._tasks.spawn(self._stop(session_id, charger_id, transaction_id))

    async def _decide_again(self) -> None:
        """For our own tokens. What a guest's home said covers the whole charging session."""
        pool = self._services.pool
        running = await pool.fetch(
            """select id, charger_id, userid, allowed, current_priority from sessions
               where ended_at is null and token_id is not null and token_status = $1""",
            Status.ACCEPTED,
        )
        decisions = await decide_own(pool, [session["userid"] for session in running], self._services.clock.now())
        for session, decision in zip(running, decisions, strict=True):
            if (session["allowed"], session["current_priority"]) != (decision.accepted, decision.priority):
                await pool.execute(
                    "update sessions set allowed = $2, current_priority = $3 where id = $1",
                    session["id"],
                    decision.accepted,
                    decision.priority,
                )
                self._services.bus.publish(CHARGER_CHANGED, None, key=session["charger_id"])

    async def _stop(self, session_id: int, charger_id: int, transaction_id: str) -> None:
        try:
            answer = await send(self._services, charger_id, RemoteStop(transaction_id))
        finally:
            self._being_stopped.discard(session_id)
        if answer.outcome is not Outcome.ACCEPTED:
            logs.warning("a charging session with a refused token goes on", session=session_id, charger=answer.cause)
