"""What is done for a charger when it boots or comes back."""

from collections.abc import Coroutine
from datetime import timedelta
from typing import Any

from csms import logs
from csms.fleet.commands import Command, Trigger, WriteSetting
from csms.fleet.dispatch import COMMANDS, Outcome, send
from csms.fleet.journal import Journal
from csms.fleet.signals import CHARGER_READY, SITE_CONFIGURED, STATUS_WANTED, Ready
from csms.operations.context import Services
from csms.store.database import Row
from csms.tasks import Tasks

# A call that is not answered holds up the limits behind it, so these are given up sooner than an operator's.
_ANSWER_WITHIN = timedelta(seconds=8)
_SURVIVED_SECONDS = 15
# After so many configurations in a row that were followed by a boot, the measurands are left out; after twice, all.
_STRIKES = 2


class Setup:
    def __init__(self, services: Services, tasks: Tasks, journal: Journal) -> None:
        self._services, self._pool, self._tasks, self._journal = services, services.pool, tasks, journal
        services.bus.subscribe(CHARGER_READY, self._on_ready)
        services.bus.subscribe(STATUS_WANTED, self._on_status_wanted)
        services.bus.subscribe(SITE_CONFIGURED, lambda site_id: self._spawn(self._configure_site(site_id)))

    def _on_ready(self, ready: Ready) -> None:
        if ready.booted and self._is_here(ready.charger_id):
            self._spawn(self._configure(ready.charger_id))

    def _on_status_wanted(self, charger_id: int) -> None:
        if self._is_here(charger_id):
            self._spawn(self._ask_status(charger_id))

    def _is_here(self, charger_id: int) -> bool:
        """Every node hears the news, and each sets up its own chargers."""
        return self._services.bus.serves(COMMANDS, key=charger_id)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.spawn_logged("setting up a charger", work)

    async def _send(self, charger_id: int, command: Command) -> Outcome:
        return (await send(self._services, charger_id, command, _ANSWER_WITHIN)).outcome

    async def _ask_status(self, charger_id: int) -> None:
        """Some firmware takes the question only for one connector at a time, and some not at all."""
        if await self._send(charger_id, Trigger("status")) is Outcome.REFUSED:
            for (number,) in await self._pool.fetch(
                "select number from evses where charger_id = $1 order by 1", charger_id
            ):
                if await self._send(charger_id, Trigger("status", number)) is not Outcome.ACCEPTED:
                    return

    async def _configure_site(self, site_id: int) -> None:
        chargers = await self._pool.fetch(
            "select c.id from chargers c join circuits k on k.id = c.circuit_id where k.site_id = $1", site_id
        )
        await self._pool.execute(
            "update setups set strikes = 0 where charger_id = any($1)", [row["id"] for row in chargers]
        )
        for (charger_id,) in chargers:
            if self._is_here(charger_id):
                self._spawn(self._configure(charger_id))

    async def _configure(self, charger_id: int) -> None:
        """Nothing is read back, because that makes some firmware reboot."""
        wanted = await self._pool.fetchrow(
            """with wanted as (select c.id, c.ocpp_id, c.boots, s.meter_seconds, s.measurands
                               from chargers c join circuits k on k.id = c.circuit_id join sites s on s.id = k.site_id
                               where c.id = $1 and num_nonnulls(s.meter_seconds, s.measurands) > 0),
                    setup as (insert into setups as u (charger_id, strikes) select id, 1 from wanted
                              on conflict (charger_id) do update set strikes = u.strikes + 1 returning *)
               select * from wanted, setup""",
            charger_id,
        )
        if wanted is None:
            return
        if wanted["meter_seconds"] and wanted["strikes"] <= 2 * _STRIKES:
            outcome = await self._send(charger_id, WriteSetting("meter_seconds", str(wanted["meter_seconds"])))
            if outcome is Outcome.REFUSED:
                self._journal.repaired(charger_id, "refuses-configuration", "the metering interval")
        if wanted["strikes"] > _STRIKES:
            # The count stays, or it would be back in its loop at the next power cut.
            self._journal.repaired(
                charger_id, "reboots-when-configured", "its site's configuration is no longer sent in full"
            )
            logs.warning("a charger reboots when it is configured", charger=wanted["ocpp_id"])
        elif wanted["measurands"]:
            await self._set_measurands(wanted)
        await self._services.clock.sleep(_SURVIVED_SECONDS)
        # Asked, because a charger that reboots may leave its connection open.
        if await self._send(charger_id, Trigger("heartbeat")) not in (Outcome.ACCEPTED, Outcome.REFUSED):
            return
        await self._pool.execute(
            """update setups set strikes = case when strikes > $3 then $3 else 0 end
               where charger_id = $1 and $2 = (select boots from chargers where id = $1)""",
            charger_id,
            wanted["boots"],
            _STRIKES,
        )

    async def _set_measurands(self, wanted: Row) -> None:
        """A charger refuses the whole list for one that it lacks, so they are added one at a time, and remembered."""
        charger_id, asked = wanted["id"], wanted["measurands"]

        async def offer(measurands: list[str]) -> Outcome:
            return await self._send(charger_id, WriteSetting("measurands", ",".join(measurands)))

        accepted = wanted["accepted_measurands"] if wanted["asked_measurands"] == asked else asked
        if not accepted or await offer(accepted) is not Outcome.REFUSED:
            return
        accepted = []
        for measurand in asked:
            outcome = await offer([*accepted, measurand])
            if outcome is Outcome.ACCEPTED:
                accepted.append(measurand)
            elif outcome is not Outcome.REFUSED:
                return
        self._journal.repaired(charger_id, "refuses-configuration", ", ".join(m for m in asked if m not in accepted))
        await self._pool.execute(
            "update setups set asked_measurands = $2, accepted_measurands = $3 where charger_id = $1",
            charger_id,
            asked,
            accepted,
        )
