"""Deciding when each charger is synced: after a change, a boot or a reconnect, and at intervals."""

import asyncio
import math
from collections import defaultdict

from csms.authorization import authorization_cache
from csms.authorization.decision import ACCESS_CHANGED, LISTS_CHANGED, PARTNER_TOKENS_CHANGED
from csms.authorization.offline import charger_state
from csms.authorization.offline.alerts import sync_offline_alerts
from csms.authorization.offline.allowed_tokens import AllowedTokens, read_allowed_tokens, read_out_of_credit
from csms.authorization.offline.charger_state import OfflineCharger
from csms.authorization.offline.charger_sync import ChargerSync
from csms.authorization.offline.sync_io import Recheck, SyncIo, SyncMemory
from csms.bus import Topic
from csms.common import logs
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import OUTAGE
from csms.fleet.commands import CommandOutcome, CommandResult
from csms.fleet.topics import CHARGER_CHANGED, CHARGER_READY, CHARGER_RECONFIGURED, FLEET_CHANGED, ChargerReady
from csms.services import Services

_WITHDRAWN = Topic[int]("lists.withdrawn")  # with the charger's id

_SCAN_SECONDS, _CREDIT_SECONDS, _RECHECK_SECONDS = 300, 10, 3600
_RECONNECT_SECONDS = 300  # the longest back-off of a charger that has reconnected
_REST_SECONDS, _REST_TO_WORK = 1, 20  # a rest lets a crowd of returning chargers gather in one batch
_OUTAGE_SECONDS, _BATCH_SIZE = 5, 200


class LocalLists:
    """Keeps all chargers' local lists, caches and switches in sync with our tokens. Its times are monotonic."""

    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._tasks, self._clock, self._io = services, tasks, services.clock, SyncIo(services, tasks)
        self._pool, self._monotonic, bus = services.pool, services.clock.monotonic, services.bus
        self._memory: dict[int, SyncMemory] = defaultdict(lambda: SyncMemory(services.clock.monotonic()))
        self._locks: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._due: dict[int, float] = {}  # when each charger's next sync is due
        self._running: set[int] = set()
        self._tokens: AllowedTokens | None = None
        self._reading, self._change_count, self._tokens_expire = asyncio.Lock(), 0, -math.inf
        self._scan_due = self._credit_due = -math.inf
        self._last_entry_id: int | None = None
        self._problems_changed = False
        self.task = PeriodicTask("local lists", self._run_due, services.clock, every_seconds=_SCAN_SECONDS)
        for topic in (ACCESS_CHANGED, FLEET_CHANGED):
            bus.subscribe(topic, self._on_change)
        bus.subscribe(LISTS_CHANGED, self._on_change)
        bus.subscribe(PARTNER_TOKENS_CHANGED, lambda _: self._on_change(None))
        bus.subscribe(CHARGER_READY, self._on_ready)
        bus.subscribe(CHARGER_RECONFIGURED, lambda charger_id: self._recheck(charger_id, Recheck.ALL))
        bus.subscribe(_WITHDRAWN, self._on_withdrawn)

    async def sync(self, charger_id: int) -> CommandResult:
        """Sync a charger now, even one that has said before that it keeps no list, and return the list's result."""
        self._memory[charger_id].limits = None
        await self._pool.execute("update setups set list_lacking_in = null where charger_id = $1", charger_id)
        sync = await self._sync(charger_id, forced=True)
        if sync is None or sync.charger.withdrawn:
            return CommandResult(CommandOutcome.NOT_SENT, Message("offline-list-withdrawn"))
        problems, payload = sync.charger.installed.problems, dict[str, object](sync.list_sync.counts)
        if problem := problems.get("switches") or problems.get("cache"):
            payload["warning"] = str(Message("offline-sync-warning", problem=problem))
        return sync.failures.get("list") or CommandResult(CommandOutcome.ACCEPTED, payload=payload)

    async def withdraw(self, charger_id: int) -> CommandResult:
        """Empty a charger's list and cache, and switch its offline authorization off. Call it outside a transaction.

        That holds while it is retired or at no site, and for the first minute anyway. What cannot be done now is
        done when the charger is next connected.
        """
        self._services.bus.publish(_WITHDRAWN, charger_id)
        async with self._locks[charger_id]:
            await charger_state.mark_withdrawn(self._pool, charger_id, self._clock.now())
            await authorization_cache.invalidate_all(self._pool, [charger_id])
        sync = await self._sync(charger_id, forced=True)
        return next(iter(sync.failures.values() if sync else ()), CommandResult(CommandOutcome.ACCEPTED))

    def _on_change(self, charger_id: int | None) -> None:
        if charger_id is not None:
            self._recheck(charger_id, Recheck.NONE)
            return
        self._tokens, self._change_count = None, self._change_count + 1
        self._tokens_expire = self._scan_due = -math.inf
        self.task.wake()

    def _on_ready(self, ready: ChargerReady) -> None:
        memory, latest = self._memory[ready.charger_id], self._monotonic() + _RECONNECT_SECONDS
        memory.retries = {part: each._replace(due_at=min(each.due_at, latest)) for part, each in memory.retries.items()}
        if ready.booted and "list" not in memory.retries:
            memory.limits = None
        self._recheck(ready.charger_id, Recheck.ALL if ready.booted else Recheck.LIST)

    def _on_withdrawn(self, charger_id: int) -> None:
        self._memory[charger_id].interrupted = True
        self._schedule(charger_id, self._monotonic() + charger_state.WITHDRAWAL_GRACE.total_seconds() + 1)

    def _recheck(self, charger_id: int, recheck: Recheck) -> None:
        memory = self._memory[charger_id]
        memory.recheck = max(memory.recheck, recheck)
        self._schedule(charger_id, -math.inf)

    def _schedule(self, charger_id: int, at: float) -> None:
        self._due[charger_id] = min(at, self._due.get(charger_id, at))
        self.task.wake()

    async def _run_due(self) -> float:
        """Start all work that is due, and return the seconds until more is."""
        began = self._monotonic()
        if began >= self._credit_due:
            await self._check_credit()
        if began >= self._scan_due:
            await self._scan()
        if self._problems_changed:
            self._problems_changed = False
            await sync_offline_alerts(self._services)
        for charger_id in [key for key, at in self._due.items() if at <= began and key not in self._running]:
            del self._due[charger_id]
            self._running.add(charger_id)
            self._tasks.spawn_logged("sending a local list", self._sync_in_background(charger_id))
        await self._clock.sleep(max(_REST_SECONDS, _REST_TO_WORK * min(0.25, self._monotonic() - began)))
        waiting = (at for key, at in self._due.items() if key not in self._running)
        return max(0.0, min(self._scan_due, self._credit_due, *waiting) - self._monotonic())

    async def _check_credit(self) -> None:
        """Check whether anybody's credit has run out or come back. Every bill and payment makes a ledger entry."""
        if not ((tokens := self._tokens) and tokens.out_of_credit.is_possible):
            self._credit_due = math.inf
            return
        last_entry_id = await self._pool.fetchval("select max(id) from ledger_entries")
        if last_entry_id != self._last_entry_id and await read_out_of_credit(self._pool) != tokens.out_of_credit:
            self._on_change(None)
        self._last_entry_id, self._credit_due = last_entry_id, self._monotonic() + _CREDIT_SECONDS

    async def _scan(self) -> None:
        """Go through all online chargers, and make those due that have work."""
        pool, now, monotonic = self._pool, self._clock.now(), self._monotonic()
        await authorization_cache.forget_expired(pool, now)
        await charger_state.delete_unused_lists(pool)
        changes, self._problems_changed = self._change_count, True
        self._due |= dict.fromkeys(self._running, -math.inf)  # they still use the tokens as they were
        for count, charger in enumerate(await charger_state.load(pool, None, now), 1):
            tokens, memory = await self._tokens_for(charger), self._memory[charger.id]
            if monotonic >= memory.checked_at + _RECHECK_SECONDS:
                memory.checked_at, memory.recheck = monotonic, Recheck.ALL
            if ChargerSync(self._io, charger, tokens, memory, memory.recheck).has_work():
                self._due[charger.id] = -math.inf
            elif charger.id not in self._due:
                memory.recheck = Recheck.NONE
            del tokens  # they may be read again for the next charger
            if not count % _BATCH_SIZE:
                await asyncio.sleep(0)
        if changes == self._change_count:
            self._scan_due = self._tokens_expire if self._tokens_expire > monotonic else monotonic + _SCAN_SECONDS

    async def _tokens_for(self, charger: OfflineCharger) -> AllowedTokens:
        """Return the current tokens, with this charger's list worked out. A thread does that, since it may be long."""
        async with self._reading:
            if self._monotonic() >= self._tokens_expire:
                self._tokens = None  # first, so that two sets of all tokens are not in memory at once
            tokens = self._tokens or await self._read_tokens()
            if charger.keeps_list and not charger.lacks_list and not tokens.has_list_for(charger):
                await asyncio.to_thread(tokens.list_for, charger)
            return tokens

    async def _read_tokens(self) -> AllowedTokens:
        """Read the tokens, and keep them for other chargers unless they have changed meanwhile."""
        now, monotonic, changes = self._clock.now(), self._monotonic(), self._change_count
        tokens = await read_allowed_tokens(self._pool, now)
        if changes == self._change_count:
            lasts = (tokens.changes_at - now).total_seconds() if tokens.changes_at else math.inf
            self._tokens, self._tokens_expire = tokens, monotonic + min(lasts, _SCAN_SECONDS)
            self._scan_due = min(self._scan_due, self._tokens_expire)
            if tokens.out_of_credit.is_possible:
                self._credit_due = min(self._credit_due, monotonic + _CREDIT_SECONDS)
            self.task.wake()
        return tokens

    async def _sync_in_background(self, charger_id: int) -> None:
        try:
            await self._sync(charger_id, forced=False)
        except OUTAGE:
            self._memory[charger_id].recheck = Recheck.ALL
            self._schedule(charger_id, self._monotonic() + _OUTAGE_SECONDS)
        finally:
            self._running.discard(charger_id)
            if charger_id in self._due:
                self.task.wake()

    async def _sync(self, charger_id: int, *, forced: bool) -> ChargerSync | None:
        """Sync one charger. A `forced` sync, for a caller who waits, checks all parts and waits for no retry."""
        memory = self._memory[charger_id]
        async with self._locks[charger_id]:
            if forced:
                memory.retries.clear()
            recheck, memory.recheck, memory.interrupted = Recheck.ALL if forced else memory.recheck, Recheck.NONE, False
            if recheck is Recheck.ALL:
                memory.checked_at = self._monotonic()
            if (charger := await self._io.chargers.ask(charger_id)) is None or not (charger.online or forced):
                memory.recheck = max(memory.recheck, recheck)
                return None
            sync = ChargerSync(self._io, charger, await self._tokens_for(charger), memory, recheck)
            await sync.run(compare=forced)
        for retry in memory.retries.values():
            self._schedule(charger_id, retry.due_at)
        if charger.withdrawn_until:
            remaining = charger.withdrawn_until - self._clock.now()
            self._schedule(charger_id, self._monotonic() + remaining.total_seconds())
        if (problem := charger.installed.problem) != charger.stored_problem:
            self._services.bus.publish(CHARGER_CHANGED, None, key=charger_id)
            self._problems_changed = True
            self.task.wake()
            if problem:
                logs.warning("a charger may decide wrongly offline", charger=charger.ocpp_id, cause=f"it {problem}")
        return sync
