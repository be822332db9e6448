"""Keeping what chargers know of tokens in step with ours, so that they decide rightly while they are offline."""

import asyncio
import math
from collections import defaultdict

from csms.authorization import charger_caches
from csms.authorization.decision import ACCESS_CHANGED, LISTS_CHANGED
from csms.authorization.offline import charger_state
from csms.authorization.offline.alerts import alert_without_controller
from csms.authorization.offline.allowed_tokens import AllowedTokens, read_allowed_tokens, read_out_of_credit
from csms.authorization.offline.charger_state import OfflineCharger
from csms.authorization.offline.charger_sync import ChargerSync
from csms.authorization.offline.sync_io import Recheck, SyncIo, SyncMemory
from csms.bus import Topic
from csms.common import logs
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import OUTAGE
from csms.fleet.commands import CommandOutcome, CommandResult
from csms.fleet.topics import CHARGER_CHANGED, CHARGER_READY, CHARGER_RECONFIGURED, FLEET_CHANGED, ChargerReady
from csms.services import Services

# The message is a charger's key.
_WITHDRAWN = Topic[int]("lists.withdrawn")

_ROUND_SECONDS, _CREDIT_SECONDS, _CHECK_SECONDS = 300, 10, 3600
_RETURN_SECONDS = 300  # the longest back-off of a charger that has come back
_REST_SECONDS, _REST_TO_WORK = 1, 20  # chargers return in crowds
_OUTAGE_SECONDS, _AT_A_TIME = 5, 200


class LocalLists:
    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._tasks, self._clock, self._means = services, tasks, services.clock, SyncIo(services, tasks)
        self._notes: dict[int, SyncMemory] = defaultdict(lambda: SyncMemory(services.clock.monotonic()))
        self._locks: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._due: dict[int, float] = {}  # by charger: the monotonic from which it is to be looked at
        self._under_way: set[int] = set()
        self._tokens: AllowedTokens | None = None
        self._reading, self._changes, self._tokens_tick = asyncio.Lock(), 0, -math.inf
        self._round_tick = self._credit_tick = -math.inf  # when each is next due
        self._last_booking: int | None = None
        self._problems_changed = False
        self.task = PeriodicTask("local lists", self._keep_in_step, services.clock, every_seconds=_ROUND_SECONDS)
        bus = services.bus
        for topic in (ACCESS_CHANGED, FLEET_CHANGED):
            bus.subscribe(topic, self._on_change)
        bus.subscribe(LISTS_CHANGED, self._on_change)
        bus.subscribe(CHARGER_READY, self._on_ready)
        bus.subscribe(CHARGER_RECONFIGURED, lambda charger_id: self._doubt(charger_id, Recheck.ALL))
        bus.subscribe(_WITHDRAWN, self._on_withdrawn)

    async def sync(self, charger_id: int) -> CommandResult:
        """Now, and also for one that has said before that it keeps no list."""
        self._notes[charger_id].room = None
        await self._services.pool.execute("update setups set list_lacking_in = null where charger_id = $1", charger_id)
        sync = await self._sync(charger_id, now=True)
        if sync is None or sync.charger.withdrawn:
            return CommandResult(
                CommandOutcome.NOT_SENT, "was taken out of use, so it gets no list until it is at a site again"
            )
        problems = sync.charger.held.problems
        warning = problems.get("switches") or problems.get("cache")
        payload = {**sync.list_sync.counts, **({"warning": f"it {warning}"} if warning else {})}
        return sync.failures.get("list") or CommandResult(CommandOutcome.ACCEPTED, payload=payload)

    async def withdraw(self, charger_id: int) -> CommandResult:
        """Empty its list and its cache, and switch its offline authorization off. Call it outside a transaction.

        That holds while it is retired or at no site, and for the first minute anyway. What cannot be done now is
        done when the charger is next connected.
        """
        pool = self._services.pool
        self._services.bus.publish(_WITHDRAWN, charger_id)
        async with self._locks[charger_id]:
            await charger_state.mark_withdrawn(pool, charger_id, self._clock.now())
            await charger_caches.withdraw_all(pool, [charger_id])
        sync = await self._sync(charger_id, now=True)
        return next(iter(sync.failures.values() if sync else ()), CommandResult(CommandOutcome.ACCEPTED))

    def _on_change(self, charger_id: int | None) -> None:
        if charger_id is not None:
            self._doubt(charger_id, Recheck.NONE)
            return
        self._tokens, self._changes = None, self._changes + 1
        self._tokens_tick = self._round_tick = -math.inf
        self.task.wake()

    def _on_ready(self, ready: ChargerReady) -> None:
        notes, latest = self._notes[ready.charger_id], self._clock.monotonic() + _RETURN_SECONDS
        notes.retries = {
            part: retry._replace(monotonic=min(retry.monotonic, latest)) for part, retry in notes.retries.items()
        }
        if ready.booted and "list" not in notes.retries:
            notes.room = None
        self._doubt(ready.charger_id, Recheck.ALL if ready.booted else Recheck.LIST)

    def _on_withdrawn(self, charger_id: int) -> None:
        self._notes[charger_id].interrupted = True
        self._look_at(charger_id, self._clock.monotonic() + charger_state.LEAVES_WITHIN.total_seconds() + 1)

    def _doubt(self, charger_id: int, doubt: Recheck) -> None:
        notes = self._notes[charger_id]
        notes.doubt = max(notes.doubt, doubt)
        self._look_at(charger_id, -math.inf)

    def _look_at(self, charger_id: int, monotonic: float) -> None:
        self._due[charger_id] = min(monotonic, self._due.get(charger_id, monotonic))
        self.task.wake()

    async def _keep_in_step(self) -> float:
        began = self._clock.monotonic()
        if began >= self._credit_tick:
            await self._look_at_credit()
        if began >= self._round_tick:
            await self._look_at_all()
        if self._problems_changed:
            self._problems_changed = False
            await alert_without_controller(self._services)
        for charger_id in [
            key for key, monotonic in self._due.items() if monotonic <= began and key not in self._under_way
        ]:
            del self._due[charger_id]
            self._under_way.add(charger_id)
            self._tasks.spawn_logged("sending a local list", self._sync_quietly(charger_id))
        await self._clock.sleep(max(_REST_SECONDS, _REST_TO_WORK * min(0.25, self._clock.monotonic() - began)))
        waiting = (monotonic for key, monotonic in self._due.items() if key not in self._under_way)
        return max(0.0, min(self._round_tick, self._credit_tick, *waiting) - self._clock.monotonic())

    async def _look_at_credit(self) -> None:
        """Credit runs out by bills of many kinds, and the ledger has them all."""
        pool, tokens = self._services.pool, self._tokens
        if tokens and tokens.credit.can_run_out:
            last_booking = await pool.fetchval("select max(id) from ledger_entries")
            if last_booking != self._last_booking and await read_out_of_credit(pool) != tokens.credit:
                self._on_change(None)
            self._last_booking = last_booking
        self._credit_tick = (
            self._clock.monotonic() + _CREDIT_SECONDS if tokens and tokens.credit.can_run_out else math.inf
        )

    async def _look_at_all(self) -> None:
        pool, now, monotonic = self._services.pool, self._clock.now(), self._clock.monotonic()
        await charger_caches.forget_expired(pool, now)
        await charger_state.forget_unheld_lists(pool)
        changes, self._problems_changed = self._changes, True
        self._due |= dict.fromkeys(self._under_way, -math.inf)  # they go by the tokens as they were
        for place, charger in enumerate(await charger_state.load(pool, None, now), 1):
            tokens, notes = await self._tokens_for(charger), self._notes[charger.id]
            if monotonic >= notes.checked_tick + _CHECK_SECONDS:
                notes.checked_tick, notes.doubt = monotonic, Recheck.ALL
            if ChargerSync(self._means, charger, tokens, notes, notes.doubt).has_work():
                self._due[charger.id] = -math.inf
            elif charger.id not in self._due:
                notes.doubt = Recheck.NONE
            if not place % _AT_A_TIME:
                await asyncio.sleep(0)
        if changes == self._changes:
            self._round_tick = self._tokens_tick if self._tokens_tick > monotonic else monotonic + _ROUND_SECONDS

    async def _tokens_for(self, charger: OfflineCharger) -> AllowedTokens:
        """With its list worked out, in a thread, since there may be very many."""
        async with self._reading:
            tokens = self._tokens
            if tokens is None or self._clock.monotonic() >= self._tokens_tick:
                tokens = await self._read_tokens()
            if charger.keeps_list and not charger.lacks_list and not tokens.has_list_for(charger):
                await asyncio.to_thread(tokens.list_for, charger)
            return tokens

    async def _read_tokens(self) -> AllowedTokens:
        now, monotonic, changes = self._clock.now(), self._clock.monotonic(), self._changes
        tokens = await read_allowed_tokens(self._services.pool, now)
        if changes == self._changes:
            lasts = (tokens.changes_at - now).total_seconds() if tokens.changes_at else math.inf
            self._tokens, self._tokens_tick = tokens, monotonic + min(lasts, _ROUND_SECONDS)
            self._round_tick = min(self._round_tick, self._tokens_tick)
            if tokens.credit.can_run_out:
                self._credit_tick = min(self._credit_tick, monotonic + _CREDIT_SECONDS)
            self.task.wake()
        return tokens

    async def _sync_quietly(self, charger_id: int) -> None:
        try:
            await self._sync(charger_id, now=False)
        except OUTAGE:
            self._notes[charger_id].doubt = Recheck.ALL
            self._look_at(charger_id, self._clock.monotonic() + _OUTAGE_SECONDS)
        finally:
            self._under_way.discard(charger_id)
            if charger_id in self._due:
                self.task.wake()

    async def _sync(self, charger_id: int, *, now: bool) -> ChargerSync | None:
        """`now` is for a caller who waits: all is looked at, whatever has failed lately."""
        notes = self._notes[charger_id]
        async with self._locks[charger_id]:
            if now:
                notes.retries.clear()
            doubt, notes.doubt, notes.interrupted = Recheck.ALL if now else notes.doubt, Recheck.NONE, False
            if doubt is Recheck.ALL:
                notes.checked_tick = self._clock.monotonic()
            if (charger := await self._means.facts(charger_id)) is None or not (charger.online or now):
                notes.doubt = max(notes.doubt, doubt)
                return None
            sync = ChargerSync(self._means, charger, await self._tokens_for(charger), notes, doubt)
            await sync.run(compare=now)
        for retry in notes.retries.values():
            self._look_at(charger_id, retry.monotonic)
        if charger.leaves_by:
            self._look_at(charger_id, self._clock.monotonic() + (charger.leaves_by - self._clock.now()).total_seconds())
        if (problem := charger.held.problem) != charger.stored_problem:
            self._services.bus.publish(CHARGER_CHANGED, None, key=charger_id)
            self._problems_changed = True
            self.task.wake()
            if problem:
                logs.warning("a charger may decide wrongly offline", charger=charger.ocpp_id, cause=f"it {problem}")
        return sync
