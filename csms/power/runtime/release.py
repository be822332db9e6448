"""Removes our profiles from chargers that we no longer control. They would otherwise stay at our default's 0 A."""

from csms.common import logs
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import transaction
from csms.events.alerts import sync_alerts
from csms.events.log import EVENTS_APPENDED
from csms.fleet import status
from csms.fleet.commands import ClearLimits, CommandOutcome, CommandResult
from csms.fleet.dispatch import send
from csms.fleet.topics import CHARGER_READY, FLEET_CHANGED
from csms.power.runtime.snapshot_request import request_snapshot
from csms.services import Services


async def remove_our_limits(services: Services, charger_id: int) -> CommandResult:
    """Delete a charger's stored limits, and send it ClearChargingProfile."""
    query = "delete from held_limits where evse_id in (select id from evses where charger_id = $1)"
    await services.pool.execute(query, charger_id)
    answer = await send(services, charger_id, ClearLimits())
    if answer.outcome is CommandOutcome.ACCEPTED:
        await services.pool.execute("update chargers set adopted = false where id = $1", charger_id)
    await status.invalidate_limits(services, charger_id)  # a controller may have taken it on meanwhile
    return answer


async def end_control(services: Services, site_id: int) -> None:
    """End the pauses, pre-emptions and alerts of a site that has lost its limit, since no controller will."""
    query = """with resumed as (update pauses set ended_at = $2 from sessions s
                                where s.id = session_id and s.site_id = $1 and s.occupies and pauses.ended_at is null)
               update preemptions set ended_at = $2 where site_id = $1 and ended_at is null"""
    async with transaction(services.pool) as db:
        if await db.fetchval("select bool_and(limit_amps is null) from circuits where site_id = $1", site_id):
            await db.execute(query, site_id, now := services.clock.now())
            await sync_alerts(db, site_id, {}, now)
    services.bus.publish(EVENTS_APPENDED, None)


class ProfileRelease:
    """Finds the chargers that hold our profiles but are on no managed site or take no limits, and clears them."""

    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._tasks = services, tasks
        self._under_way: set[int] = set()
        self.task = PeriodicTask("releasing chargers", self._run, services.clock, every_seconds=60)
        services.bus.subscribe(FLEET_CHANGED, self.task.wake)
        services.bus.subscribe(CHARGER_READY, self.task.wake)

    async def _run(self) -> None:
        for site_id, is_unmanaged, chargers in await self._services.pool.fetch(
            """select k.site_id, m.id is null, array_agg((c.id, c.ocpp_id))
               from chargers c left join circuits k on k.id = c.circuit_id
               left join managed_sites m on m.id = k.site_id
               where c.adopted and c.online and (m.id is null or c.control = 'none') group by 1, 2"""
        ):
            # A controller that has not heard yet would put its limits back. Asking makes it catch up,
            # and one that must stop or give way to an observer wakes us when it has.
            snapshot = await request_snapshot(self._services, site_id)
            if is_unmanaged and snapshot and not snapshot.observing:
                continue
            for key, name in chargers:
                if key not in self._under_way:
                    self._under_way.add(key)
                    self._tasks.spawn_logged("removing our limits", self._release(key, name))
        await self._services.clock.sleep(1)  # chargers return in crowds

    async def _release(self, charger_id: int, name: str) -> None:
        try:
            answer = await remove_our_limits(self._services, charger_id)
        finally:
            self._under_way.discard(charger_id)
        if answer.outcome is not CommandOutcome.ACCEPTED:
            logs.warning("our limits are still on a charger that we do not control", charger=name, cause=answer.reason)
