"""Having a module publish its objects, for as long as a link needs them."""

import contextlib
from typing import Any

from csms.common.tasks import PeriodicTask
from csms.roaming.ocpi.sync.modules import Outgoing
from csms.roaming.ocpi.sync.plans import indexed_transaction
from csms.roaming.ocpi.sync.publishing import PUBLISHED, last_position
from csms.services import Services

_MAX_MESSAGES = 10_000  # past this, the module looks at everything


class Refresher:
    """Calls a module's `refresh`: after its topics' messages, when the links change, and every so often."""

    def __init__(self, services: Services, module: Outgoing) -> None:
        self._services, self._module = services, module
        self._messages: list[Any] | None = None  # None: everything is due
        self._all_due_at = 0.0
        self._task = PeriodicTask(f"ocpi {module.name}", self._run, services.clock, every_seconds=module.every_seconds)

    async def run(self) -> None:
        """Run until cancelled, beginning with everything."""
        self._messages = None
        with contextlib.ExitStack() as stack:
            for topic in self._module.topics:
                stack.callback(self._services.bus.subscribe(topic, self._note))
            await self._task.run()

    def refresh_all(self) -> None:
        """Have the module look at everything."""
        self._messages = None
        self._task.wake()

    def _note(self, message: object) -> None:
        if self._messages is None or len(self._messages) >= _MAX_MESSAGES:
            self.refresh_all()
        else:
            self._messages.append(message)
            self._task.wake()

    async def _run(self) -> float:
        clock = self._services.clock
        messages, self._messages = self._messages, []
        try:
            if messages is None or clock.monotonic() >= self._all_due_at:
                await self._run_for_all()
                self._all_due_at = clock.monotonic() + self._module.every_seconds
            elif messages:
                await self._module.refresh(self._services, messages)
        except Exception:
            self._messages = None
            raise
        await self._task.pause(self._module.pause_seconds)
        return max(0, self._all_due_at - clock.monotonic())

    async def _run_for_all(self) -> None:
        """Refresh everything, and then open the module to the links that were new when that began."""
        services, name = self._services, self._module.name
        new_links = await services.pool.fetch(
            """select peer_id, registered_at from ocpi_links where registered_at is not null
               except select peer_id, registered_at from ocpi_pushes where module = $1""",
            name,
        )
        await self._module.refresh(services, None)
        for peer_id, registered_at in new_links:
            async with indexed_transaction(services.pool) as db:
                await db.execute(
                    """insert into ocpi_pushes (peer_id, module, registered_at, first_position)
                       select id, $2, $3, $4 from peers where id = $1 for key share
                       on conflict (peer_id, module) do update
                       set registered_at = $3, queued_up_to = 0, error = null""",
                    *(peer_id, name, registered_at, await last_position(db, name)),
                )
            services.bus.publish(PUBLISHED, name)
