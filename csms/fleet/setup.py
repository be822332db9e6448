"""What is done for a charger when it boots or comes back."""

from collections.abc import Coroutine
from datetime import timedelta
from typing import Any

from csms import logs
from csms.fleet.commands import Command, Trigger, WriteSetting
from csms.fleet.dispatch import COMMANDS, Outcome, send
from csms.fleet.journal import Journal
from csms.fleet.signals import CHARGER_READY, FLEET_CHANGED, SITE_CONFIGURED, STATUS_WANTED, Ready
from csms.fleet.site_records import MEASURANDS_SQL, METER_SECONDS_SQL
from csms.operations.context import Services
from csms.store.database import Row
from csms.store.gathering import Gathering
from csms.tasks import Routine, Tasks

# A call that is not answered holds up the limits behind it, so these are given up sooner than an operator's.
_ANSWER_WITHIN = timedelta(seconds=8)
_SURVIVED_SECONDS = 15
# After so many configurations in a row that were followed by a boot, the measurands are left out; after twice, all.
_STRIKES = 2
_GATHER_SECONDS = 0.5  # chargers return in crowds
_REGISTER = "Energy.Active.Import.Register"

_FORGIVE = """update setups set strikes = 0, configured = null where charger_id in
              (select c.id from chargers c join circuits k on k.id = c.circuit_id where k.site_id = any($1))"""
# Each configuration is a strike until the charger has outlived it.
_DUE = f"""
    with asked as (select c.id, c.ocpp_id, c.boots, {METER_SECONDS_SQL} as meter_seconds,
                          {MEASURANDS_SQL} || case when s.measurands is null and exists (
                              select from evses where charger_id = c.id and kind = 'dc') then '{{SoC}}'::text[] end
                              as measurands
                   from chargers c join circuits k on k.id = c.circuit_id join sites s on s.id = k.site_id
                   join circuits root on root.site_id = s.id and root.parent_id is null
                   where c.online and c.node_id = $1 and c.id = any($2)),
         wanted as (select a.*, wish from asked a left join setups u on u.charger_id = a.id,
                                          concat(meter_seconds, measurands) wish
                    where wish <> '' and (a.id = any($3) or u.configured is distinct from wish)),
         setup as (insert into setups as u (charger_id, strikes) select id, 1 from wanted order by id
                   on conflict (charger_id) do update set strikes = u.strikes + 1
                   returning charger_id as id, strikes, asked_measurands, accepted_measurands)
    select * from wanted join setup using (id)"""


class Setup:
    def __init__(self, services: Services, tasks: Tasks, journal: Journal) -> None:
        self._services, self._pool, self._tasks, self._journal = services, services.pool, tasks, journal
        self._booted: set[int] = set()  # since the latest run, as are the next two
        self._returned: set[int] = set()
        self._sites: set[int] = set()  # whose configuration has been set
        self._ready: set[int] = set()  # those that have been here at all
        self._under_way: set[int] = set()
        self._survivors = Gathering(tasks, self._note_survivors)
        self.routine = Routine("configuring chargers", self._configure_due, services.clock, every_seconds=3600)
        services.bus.subscribe(CHARGER_READY, self._on_ready)
        services.bus.subscribe(STATUS_WANTED, self._on_status_wanted)
        services.bus.subscribe(SITE_CONFIGURED, self._on_site_configured)
        services.bus.subscribe(FLEET_CHANGED, self._look_at_all)

    def _on_ready(self, ready: Ready) -> None:
        if self._is_here(ready.charger_id):
            self._ready.add(ready.charger_id)
            (self._booted if ready.booted else self._returned).add(ready.charger_id)
            self.routine.wake()

    def _on_site_configured(self, site_id: int) -> None:
        self._sites.add(site_id)
        self._under_way.clear()
        self._look_at_all(None)

    def _look_at_all(self, _: None) -> None:
        self._returned |= self._ready
        self.routine.wake()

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

    async def _configure_due(self) -> None:
        """Each that has booted, and each that has not been asked for what its site now needs."""
        booted, returned, sites = self._booted, self._returned, self._sites
        self._booted, self._returned, self._sites = set(), set(), set()
        if not (booted or returned):
            return
        try:
            if sites:
                await self._pool.execute(_FORGIVE, sites)
            due = await self._pool.fetch(_DUE, self._services.node.id, booted | returned - self._under_way, booted)
        except Exception:
            self._booted |= booted
            self._returned |= returned
            self._sites |= sites
            raise
        for wanted in due:
            self._under_way.add(wanted["id"])
            self._spawn(self._configure(wanted))
        await self._services.clock.sleep(_GATHER_SECONDS)

    async def _configure(self, wanted: Row) -> None:
        """Nothing is read back, because that makes some firmware reboot."""
        charger_id, outcomes = wanted["id"], []
        try:
            if wanted["meter_seconds"] and wanted["strikes"] <= 2 * _STRIKES:
                outcomes.append(
                    await self._send(charger_id, WriteSetting("meter_seconds", str(wanted["meter_seconds"])))
                )
                if outcomes[-1] is Outcome.REFUSED:
                    self._journal.repaired(charger_id, "refuses-configuration", "the metering interval")
            if wanted["strikes"] > _STRIKES:
                # The count stays, or it would be back in its loop at the next power cut.
                self._journal.repaired(
                    charger_id, "reboots-when-configured", "its site's configuration is no longer sent in full"
                )
                logs.warning("a charger reboots when it is configured", charger=wanted["ocpp_id"])
            elif wanted["measurands"]:
                await self._set_measurands(wanted)
                await self._send(charger_id, WriteSetting("edge_measurands", _REGISTER))
            await self._services.clock.sleep(_SURVIVED_SECONDS)
            # Asked, because a charger that reboots may leave its connection open.
            if await self._send(charger_id, Trigger("heartbeat")) in (Outcome.ACCEPTED, Outcome.REFUSED):
                await self._survivors.ask((wanted, not {Outcome.NOT_SENT, Outcome.UNANSWERED} & {*outcomes}))
        finally:
            self._under_way.discard(charger_id)

    async def _note_survivors(self, survivors: list[tuple[Row, bool]]) -> list[None]:
        await self._pool.execute(
            """update setups u set strikes = case when strikes > $4 then $4 else 0 end, configured = given.configured
               from unnest($1::bigint[], $2::bigint[], $3::text[]) given (id, boots, configured)
               join chargers c using (id, boots) where u.charger_id = c.id""",
            [wanted["id"] for wanted, _ in survivors],
            [wanted["boots"] for wanted, _ in survivors],
            [wanted["wish"] if heard else None for wanted, heard in survivors],
            _STRIKES,
        )
        return [None] * len(survivors)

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
