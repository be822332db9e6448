"""Configuring a charger's meter readings when it boots or reconnects, or when its site or a tariff needs others.

Some firmware reboots when it is configured. So each configuration counts as a strike until the charger has stayed up
for a while, and a charger with too many strikes is sent less.
"""

from collections.abc import Coroutine
from datetime import timedelta
from typing import Any

from csms.common import logs
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import Row
from csms.db.query_batcher import QueryBatcher
from csms.fleet.commands import Command, CommandOutcome, SettingName, Trigger, WriteSetting
from csms.fleet.dispatch import COMMANDS, send
from csms.fleet.fault_log import FaultLog
from csms.fleet.fields.sites import MEASURANDS_SQL, METER_SECONDS_SQL
from csms.fleet.topics import CHARGER_READY, FLEET_CHANGED, SITE_CONFIGURED, STATUS_WANTED, ChargerReady
from csms.services import Services
from csms.tariffs.readings_needed import readings_needed
from csms.tariffs.versions import PRICES_CHANGED

_CALL_TIMEOUT = timedelta(seconds=8)
"""An unanswered call holds up the limits behind it, so these are given up sooner than an operator's."""
_REBOOT_WATCH_SECONDS = 15
_MAX_STRIKES = 2
"""Above this many strikes, the measurands are left out. Above twice as many, nothing is sent."""
_BATCH_SECONDS = 0.5  # chargers return in crowds
_REGISTER = "Energy.Active.Import.Register"
_ANSWERED = {CommandOutcome.ACCEPTED, CommandOutcome.REFUSED}

_RESET_STRIKES = """update setups set strikes = 0, configured = null where charger_id in
                    (select c.id from chargers c join circuits k on k.id = c.circuit_id where k.site_id = any($1))"""
# What is asked for a tariff, where the site asks for nothing. Prices change at the quarter hours.
_TARIFF_SECONDS, _ALIGNED_SECONDS = 300, 900
_TARIFF_MEASURANDS = f"array['{_REGISTER}', 'Power.Active.Import', 'Current.Import']"
_MAX_UNALIGNED_SECONDS = 60  # readings so close together need no aligning


def _among_sql(first: int) -> str:
    """Return SQL for whether charger `c` at site `s` is among the places given by three parameters from `first` on."""
    return f"""(${first + 2} or s.id = any(${first}) or cardinality(${first + 1}::bigint[]) > 0
                and exists (select from evses where charger_id = c.id and id = any(${first + 1})))"""


_DUE_SETUPS = f"""
    with needs as (select c.id, c.ocpp_id, c.boots, s.measurands is null as may_add, {_among_sql(7)} as by_the_clock,
                          coalesce({METER_SECONDS_SQL}, case when s.meter_seconds is null and {_among_sql(4)}
                                                             then {_TARIFF_SECONDS} end) as meter_seconds,
                          coalesce({MEASURANDS_SQL}, case when s.measurands is null and {_among_sql(4)}
                                                          then {_TARIFF_MEASURANDS} end) as measurands
                   from chargers c left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id
                   left join circuits root on root.site_id = s.id and root.parent_id is null
                   where c.online and c.node_id = $1 and c.id = any($2)),
         asked as (select id, ocpp_id, boots, meter_seconds,
                          case when by_the_clock and meter_seconds > {_MAX_UNALIGNED_SECONDS}
                               then {_ALIGNED_SECONDS} end as aligned_seconds,
                          measurands || case when may_add and measurands is not null and exists (
                              select from evses where charger_id = n.id and kind = 'dc') then '{{SoC}}'::text[] end
                              as measurands
                   from needs n),
         wanted as (select a.*, fingerprint from asked a left join setups u on u.charger_id = a.id,
                         concat(meter_seconds, measurands, aligned_seconds) fingerprint
                    where fingerprint <> '' and (a.id = any($3) or u.configured is distinct from fingerprint)),
         setup as (insert into setups as u (charger_id, strikes) select id, 1 from wanted order by id
                   on conflict (charger_id) do update set strikes = u.strikes + 1
                   returning charger_id as id, strikes, asked_measurands, accepted_measurands)
    select * from wanted join setup using (id)"""
"""Selects the chargers to configure, with what each is to be sent, and gives each a strike."""


class BootSetup:
    """Sets the metering interval and the measurands of this node's chargers, and asks silent ones for their status."""

    def __init__(self, services: Services, tasks: Tasks, fault_log: FaultLog) -> None:
        self._services, self._pool, self._tasks, self._fault_log = services, services.pool, tasks, fault_log
        self._booted: set[int] = set()  # since the latest run, as are the next two sets
        self._to_check: set[int] = set()
        self._sites: set[int] = set()  # whose configuration has been set
        self._ready: set[int] = set()  # all that have ever been ready on this node
        self._in_progress: set[int] = set()
        self._recheck_after: set[int] = set()  # their needs may have changed while they were in progress
        self._completed = QueryBatcher(tasks, self._record_completed)
        self.task = PeriodicTask("configuring chargers", self._configure_due, services.clock, every_seconds=3600)
        services.bus.subscribe(CHARGER_READY, self._on_ready)
        services.bus.subscribe(STATUS_WANTED, self._on_status_wanted)
        services.bus.subscribe(SITE_CONFIGURED, self._on_site_configured)
        services.bus.subscribe(FLEET_CHANGED, self._recheck_all)
        services.bus.subscribe(PRICES_CHANGED, self._recheck_all)

    def _on_ready(self, ready: ChargerReady) -> None:
        if self._is_on_this_node(ready.charger_id):
            self._ready.add(ready.charger_id)
            (self._booted if ready.booted else self._to_check).add(ready.charger_id)
            self.task.wake()

    def _on_site_configured(self, site_id: int) -> None:
        self._sites.add(site_id)
        self._in_progress.clear()
        self._recheck_all(None)

    def _recheck_all(self, _: None) -> None:
        self._to_check |= self._ready
        self.task.wake()

    def _on_status_wanted(self, charger_id: int) -> None:
        if self._is_on_this_node(charger_id):
            self._spawn(self._ask_status(charger_id))

    def _is_on_this_node(self, charger_id: int) -> bool:
        """Say whether the charger is connected here. Every node hears of it, and each sets up its own."""
        return self._services.bus.serves(COMMANDS, key=charger_id)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.spawn_logged("setting up a charger", work)

    async def _send(self, charger_id: int, command: Command) -> CommandOutcome:
        return (await send(self._services, charger_id, command, _CALL_TIMEOUT)).outcome

    async def _write(self, charger_id: int, name: SettingName, value: object) -> CommandOutcome:
        return await self._send(charger_id, WriteSetting(name, str(value)))

    async def _ask_status(self, charger_id: int) -> None:
        """Trigger a StatusNotification. Some firmware takes that only for one connector, and some not at all."""
        if await self._send(charger_id, Trigger("status")) is CommandOutcome.REFUSED:
            query = "select number from evses where charger_id = $1 order by 1"
            for (number,) in await self._pool.fetch(query, charger_id):
                if await self._send(charger_id, Trigger("status", number)) is not CommandOutcome.ACCEPTED:
                    return

    async def _configure_due(self) -> None:
        """Configure each charger that has booted, or that lacks what its site or a tariff now needs."""
        booted, to_check, sites = self._booted, self._to_check, self._sites
        self._booted, self._to_check, self._sites = set(), set(), set()
        if not (booted or to_check):
            return
        try:
            if sites:
                await self._pool.execute(_RESET_STRIKES, sites)
            periodic, by_the_clock = await readings_needed(self._pool, self._services.clock.now())
            asked = booted | to_check - self._in_progress
            self._recheck_after |= to_check & self._in_progress
            due = await self._pool.fetch(_DUE_SETUPS, self._services.node.id, asked, booted, *periodic, *by_the_clock)
        except Exception:
            self._booted |= booted
            self._to_check |= to_check
            self._sites |= sites
            raise
        for setup in due:
            self._in_progress.add(setup["id"])
            self._spawn(self._configure(setup))
        await self._services.clock.sleep(_BATCH_SECONDS)

    async def _configure(self, setup: Row) -> None:
        """Send one charger its settings. Nothing is read back, because that makes some firmware reboot."""
        charger_id, outcomes = setup["id"], []
        try:
            if setup["meter_seconds"] and setup["strikes"] <= 2 * _MAX_STRIKES:
                outcomes.append(outcome := await self._write(charger_id, "meter_seconds", setup["meter_seconds"]))
                if outcome is CommandOutcome.REFUSED:
                    self._fault_log.record_repair(charger_id, "refuses-configuration", Message("setup-interval"))
            if setup["strikes"] > _MAX_STRIKES:
                # The count stays, or it would be back in its loop at the next power cut.
                self._fault_log.record_repair(charger_id, "reboots-when-configured", Message("setup-cut-short"))
                logs.warning("a charger reboots when it is configured", charger=setup["ocpp_id"])
            elif setup["measurands"]:
                await self._set_measurands(setup)
                await self._write(charger_id, "edge_measurands", _REGISTER)
            if setup["aligned_seconds"] and setup["strikes"] <= _MAX_STRIKES:
                await self._write(charger_id, "aligned_measurands", _REGISTER)
                outcomes.append(await self._write(charger_id, "aligned_seconds", setup["aligned_seconds"]))
            await self._services.clock.sleep(_REBOOT_WATCH_SECONDS)
            # Asked, because a charger that reboots may leave its connection open.
            if await self._send(charger_id, Trigger("heartbeat")) in _ANSWERED:
                await self._completed.ask((setup, _ANSWERED.issuperset(outcomes)))
        finally:
            self._in_progress.discard(charger_id)
            if charger_id in self._recheck_after:
                self._recheck_after.discard(charger_id)
                self._to_check.add(charger_id)
                self.task.wake()

    async def _record_completed(self, completed: list[tuple[Row, bool]]) -> list[None]:
        """Take back the strike of each charger that has not rebooted. If it answered every call, it is configured."""
        await self._pool.execute(
            """update setups u set strikes = case when strikes > $4 then $4 else 0 end, configured = given.configured
               from unnest($1::bigint[], $2::bigint[], $3::text[]) given (id, boots, configured)
               join chargers c using (id, boots) where u.charger_id = c.id""",
            [setup["id"] for setup, _ in completed],
            [setup["boots"] for setup, _ in completed],
            [setup["fingerprint"] if was_answered else None for setup, was_answered in completed],
            _MAX_STRIKES,
        )
        return [None] * len(completed)

    async def _set_measurands(self, setup: Row) -> None:
        """Set the measurands. A charger refuses the whole list if it lacks one, so they are then added one by one.

        Those that it accepts are remembered for its next boot.
        """
        charger_id, asked = setup["id"], setup["measurands"]

        async def offer(measurands: list[str]) -> CommandOutcome:
            return await self._write(charger_id, "measurands", ",".join(measurands))

        accepted = setup["accepted_measurands"] if setup["asked_measurands"] == asked else asked
        if not accepted or await offer(accepted) is not CommandOutcome.REFUSED:
            return
        accepted = []
        for measurand in asked:
            outcome = await offer([*accepted, measurand])
            if outcome is CommandOutcome.ACCEPTED:
                accepted.append(measurand)
            elif outcome is not CommandOutcome.REFUSED:
                return
        refused = [measurand for measurand in asked if measurand not in accepted]
        self._fault_log.record_repair(charger_id, "refuses-configuration", ", ".join(refused))
        query = "update setups set asked_measurands = $2, accepted_measurands = $3 where charger_id = $1"
        await self._pool.execute(query, charger_id, asked, accepted)
