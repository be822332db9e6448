"""What belongs to no one controller: freeing chargers that we no longer steer, and alerts about grants."""

from datetime import timedelta

from csms.authorization.decision import ACCESS_CHANGED
from csms.common import logs
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import transaction
from csms.events import alerts
from csms.events.conditions import Condition
from csms.fleet import status
from csms.fleet.commands import ClearLimits, CommandOutcome, CommandResult
from csms.fleet.dispatch import send
from csms.fleet.topics import CHARGER_READY, FLEET_CHANGED
from csms.power.runtime.site_state import state_of
from csms.services import Services

_NOTICE_OF_EXPIRY = timedelta(days=14)


async def remove_our_limits(services: Services, charger_id: int) -> CommandResult:
    await services.pool.execute(
        "delete from held_limits where evse_id in (select id from evses where charger_id = $1)", charger_id
    )
    answer = await send(services, charger_id, ClearLimits())
    if answer.outcome is CommandOutcome.ACCEPTED:
        await services.pool.execute("update chargers set adopted = false where id = $1", charger_id)
    await status.may_have_lost_limits(services, charger_id)  # a controller may have taken it on meanwhile
    return answer


class ProfileRelease:
    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._tasks = services, tasks
        self._under_way: set[int] = set()
        self.routine = PeriodicTask("housekeeping", self._run, services.clock, every_seconds=60)
        for topic in (ACCESS_CHANGED, FLEET_CHANGED):
            services.bus.subscribe(topic, self.routine.wake)
        services.bus.subscribe(CHARGER_READY, self.routine.wake)

    async def _run(self) -> None:
        for site_id, is_observed, chargers in await self._services.pool.fetch(
            """select s.id, s.mode = 'observe', array_agg((c.id, c.ocpp_id))
               from chargers c left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id
               where c.adopted and c.online and (s.mode = 'observe' or c.control = 'none' or s.id is null)
               group by s.id"""
        ):
            # A controller that has not heard yet would put its limits back. Asking makes it catch up,
            # and one that must give way to an observer wakes us when it has.
            state = await state_of(self._services, site_id) if site_id else None
            if is_observed and state and not state.observing:
                continue
            for key, name in chargers:
                if key not in self._under_way:
                    self._under_way.add(key)
                    self._tasks.spawn_logged("removing our limits", self._free(key, name))
        await self._alert_about_grants()
        await self._services.clock.sleep(1)  # chargers return in crowds

    async def _free(self, charger_id: int, name: str) -> None:
        """Otherwise it would stay at the 0 A of our default."""
        try:
            answer = await remove_our_limits(self._services, charger_id)
        finally:
            self._under_way.discard(charger_id)
        if answer.outcome is not CommandOutcome.ACCEPTED:
            logs.warning("our limits are still on a charger that we do not steer", charger=name, cause=answer.cause)

    async def _alert_about_grants(self) -> None:
        now = self._services.clock.now()
        async with transaction(self._services.pool) as db:
            ending = await db.fetch(
                """select g.id, g.level, g.valid_until from grants g
                   where g.revoked_at is null and g.level < '6' and g.valid_until between $1 and $2
                     and not exists (select from grants next
                                     where (next.token_id = g.token_id or next.vehicle_id = g.vehicle_id)
                                       and next.revoked_at is null and next.valid_from <= g.valid_until
                                       and coalesce(next.valid_until, 'infinity') > g.valid_until)""",
                now,
                now + _NOTICE_OF_EXPIRY,
            )
            present = {
                (Condition.GRANT_EXPIRES, f"grant {grant_id}"): (  # not its card, since alerts are open to all
                    f"its level {level} ends at {until:%Y-%m-%d %H:%M} UTC; see csms priority list"
                )
                for grant_id, level, until in ending
            }
            await alerts.keep(db, None, present, now)
