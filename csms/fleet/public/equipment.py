"""Asking a published charger for its plugs, and whether it takes reservations. It is asked once for each firmware."""

import asyncio
from collections.abc import Iterable
from datetime import timedelta

from csms.common.tasks import PeriodicTask
from csms.fleet.commands import CommandOutcome, ReadEquipment
from csms.fleet.dispatch import send
from csms.fleet.topics import PUBLISHED_CHARGER_CHANGED, PublishedCharger
from csms.services import Services

_FIRMWARE_SQL = "concat_ws(' ', c.protocol, c.vendor, c.model, c.firmware)"
IS_UNASKED_SQL = f"(c.online and c.equipment_read_in is distinct from {_FIRMWARE_SQL})"
"""Whether the charger `c` is to be asked."""

_WAIT_SECONDS = 30  # a charger that has just come gets its limits and its settings first
_CALL_TIMEOUT = timedelta(seconds=8)
_AT_ONCE = 20


class EquipmentReader:
    """Asks the chargers that it is given, in the background."""

    def __init__(self, services: Services) -> None:
        self._services, self._due = services, set[int]()
        self.task = PeriodicTask("asking chargers for their plugs", self._ask_due, services.clock, every_seconds=3600)

    def ask(self, charger_ids: Iterable[int]) -> None:
        """Have these chargers asked soon."""
        self._due.update(charger_ids)
        if self._due:
            self.task.wake()

    async def _ask_due(self) -> None:
        if not self._due:
            return
        due, self._due = [*self._due], set()
        await self._services.clock.sleep(_WAIT_SECONDS)
        query = f"select c.id from chargers c where c.id = any($1) and {IS_UNASKED_SQL}"
        rows = await self._services.pool.fetch(query, due)
        for start in range(0, len(rows), _AT_ONCE):
            await asyncio.gather(*(self._ask(charger_id) for (charger_id,) in rows[start : start + _AT_ONCE]))

    async def _ask(self, charger_id: int) -> None:
        pool, result = self._services.pool, await send(self._services, charger_id, ReadEquipment(), _CALL_TIMEOUT)
        if result.outcome is CommandOutcome.NOT_SENT:
            return
        # One that gives no answer is not asked again either, since some firmware reboots when it is read.
        query = f"update chargers c set equipment_read_in = {_FIRMWARE_SQL}, takes_reservations = $2 where id = $1"
        await pool.execute(query, charger_id, result.payload.get("takes_reservations"))
        await pool.execute(
            """update evses e set reported_plugs = plugs, reported_phases = phases
               from (select evse, jsonb_object_agg(connector, plug) as plugs, max(phases) as phases
                     from jsonb_to_recordset($2) as (evse integer, connector text, plug text, phases smallint)
                     group by evse) reported
               where charger_id = $1 and number = evse""",
            charger_id,
            result.payload.get("connectors", []),
        )
        self._services.bus.publish(PUBLISHED_CHARGER_CHANGED, PublishedCharger(charger_id))
