"""Removes our profiles from chargers that we no longer control. They would otherwise stay at our default's 0 A."""

from csms.common import logs
from csms.common.tasks import PeriodicTask, Tasks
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


class ProfileRelease:
    """Finds the chargers that hold our profiles but have no site, take no limits or are observed, and clears them."""

    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._tasks = services, tasks
        self._under_way: set[int] = set()
        self.task = PeriodicTask("releasing chargers", self._run, services.clock, every_seconds=60)
        services.bus.subscribe(FLEET_CHANGED, self.task.wake)
        services.bus.subscribe(CHARGER_READY, self.task.wake)

    async def _run(self) -> None:
        for site_id, is_observed, chargers in await self._services.pool.fetch(
            """select s.id, s.mode = 'observe', array_agg((c.id, c.ocpp_id))
               from chargers c left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id
               where c.adopted and c.online and (s.mode = 'observe' or c.control = 'none' or s.id is null)
               group by s.id"""
        ):
            # A controller that has not heard yet would put its limits back. Asking makes it catch up,
            # and one that must give way to an observer wakes us when it has.
            snapshot = await request_snapshot(self._services, site_id)
            if is_observed and snapshot and not snapshot.observing:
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
