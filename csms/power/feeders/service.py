"""Running the feeders: a count and a rate in each interval, and each start at its time.

A start only lets a car ask its site for current. The site's controller gives it, under the fuse rule.
"""

import asyncio
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from csms.bus import Topic
from csms.common import logs, weekly
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import Db, Row
from csms.fleet.topics import CHARGER_CHANGED
from csms.power.feeders.broadcast import Broadcaster, StartRate
from csms.power.feeders.counting import CarCount, count_cars
from csms.power.feeders.model import FeederModel, starts_that_fit
from csms.services import Services

FEEDERS_CHANGED = Topic[None]("feeders.changed")

_BATCH_SECONDS = 0.5  # starts that are this close share a statement
_FEEDER_OF_SITE = "select f.* from feeders f join sites t on t.feeder_id = f.id where t.id = $1"


def is_open(feeder: Row, at: datetime) -> bool:
    """Return whether a feeder lets cars charge at this time. One with no windows always does."""
    local = at.astimezone(ZoneInfo(feeder["timezone"]))
    return not feeder["windows"] or any(weekly.WeeklyWindow.parse(text).covers(local) for text in feeder["windows"])


def next_change(feeder: Row, after: datetime) -> datetime | None:
    """Return when a feeder's window next opens or closes."""
    windows, was_open = map(weekly.WeeklyWindow.parse, feeder["windows"]), is_open(feeder, after)
    edges = weekly.window_edges(windows, ZoneInfo(feeder["timezone"]), after, after + timedelta(days=8))
    return next((edge for edge in edges if is_open(feeder, edge) != was_open), None)


async def window_changes(db: Db, site_id: int, now: datetime, until: datetime) -> list[tuple[datetime, bool]]:
    """Return whether a site's feeder is open now, and from each change on. With no feeder, the list is empty."""
    feeder, changes = await db.fetchrow(_FEEDER_OF_SITE, site_id), []
    at: datetime | None = now
    while feeder and at and at < until:
        changes.append((at, is_open(feeder, at)))
        at = next_change(feeder, at)
    return changes


async def drawn_starts(db: Db, site_id: int) -> dict[int, datetime]:
    """Return the starts that have been drawn for a site's waiting cars, by charging session."""
    query = """select id, starts_at from feeder_starts join sessions on id = session_id
               where site_id = $1 and occupies and not started and starts_at is not null"""
    return {row["id"]: row["starts_at"] for row in await db.fetch(query, site_id)}


async def window_ends(db: Db, site_id: int, now: datetime) -> datetime | None:
    """Return when a site's feeder next pauses its cars, if it ever does."""
    feeder = await db.fetchrow(_FEEDER_OF_SITE, site_id)
    change = next_change(feeder, now) if feeder else None
    return next_change(feeder, change) if feeder and change and not is_open(feeder, now) else change


class FeederService:
    """Runs a task for each feeder, so that the silent chargers of one do not hold up another's starts."""

    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._tasks, self._broadcaster = services, tasks, Broadcaster(services)
        self._running: dict[int, tuple[PeriodicTask, asyncio.Task[None]]] = {}
        self.task = PeriodicTask("starting feeders", self._reconcile, services.clock, every_seconds=60)
        services.bus.subscribe(FEEDERS_CHANGED, self.task.wake)

    async def _reconcile(self) -> None:
        present = {row["id"] for row in await self._services.pool.fetch("select id from feeders")}
        for gone in self._running.keys() - present:
            _, running = self._running.pop(gone)
            running.cancel()
        for task, _ in self._running.values():
            task.wake()
        for new in present - self._running.keys():
            task = _FeederLoop(self._services, self._broadcaster, new).task
            self._running[new] = task, self._tasks.spawn(task.run())


class _FeederLoop:
    def __init__(self, services: Services, broadcaster: Broadcaster, feeder_id: int) -> None:
        self._services, self._broadcaster, self._id = services, broadcaster, feeder_id
        self.task = PeriodicTask("running a feeder", self._step, services.clock, every_seconds=60)

    async def _step(self) -> float | None:
        """Let the cars start that are due, and begin a new interval if it is time. Return the seconds to wait."""
        pool, clock = self._services.pool, self._services.clock
        if (feeder := await pool.fetchrow("select *, xmin as version from feeders where id = $1", self._id)) is None:
            return None
        now, interval = clock.now(), timedelta(seconds=feeder["interval_seconds"])
        is_open_now, counted_at = is_open(feeder, now), feeder["counted_at"]
        if is_open_now and counted_at:
            # A start that is long overdue, as after an outage, was drawn from a count that no longer holds.
            update = """update feeder_starts set started = true
                        where feeder_id = $1 and not started and starts_at between $2 and $3 returning session_id"""
            await self._change_starts(update, now - interval, now)
        is_counted = counted_at and counted_at <= now < counted_at + interval
        if not is_counted or is_open_now != (feeder["starts"] is not None):
            await self._begin_interval(feeder, now, is_open=is_open_now)
            return 0
        query = "select min(starts_at) from feeder_starts where feeder_id = $1 and not started"
        due = min(filter(None, [counted_at + interval, next_change(feeder, now), await pool.fetchval(query, self._id)]))
        return max(_BATCH_SECONDS, (due - clock.now()).total_seconds())

    async def _begin_interval(self, feeder: Row, now: datetime, *, is_open: bool) -> None:
        """Begin an interval: count the cars, work out the rate, and draw the starts."""
        cars = await count_cars(self._services, self._id)
        # A full car keeps its start when the window closes. It draws nothing, and should not be told to wait.
        delete = """delete from feeder_starts f using sessions s where s.id = f.session_id and f.feeder_id = $1
                    and not (f.started and s.occupies and ($2 or s.id = any($3))) returning f.session_id"""
        await self._change_starts(delete, is_open, [*cars.finished])
        if not is_open:
            cars = await count_cars(self._services, self._id)
        waiting = sum(map(len, cars.waiting.values()))
        starts = await asyncio.to_thread(_starts_per_interval, feeder, cars.charging) if is_open else None
        # The count is stored before any draw, so that neither a restart nor another server draws twice from it.
        claim = """update feeders set (counted_at, charging, waiting, starts) = ($3, $4, $5, $6)
                   where id = $1 and xmin = $2 returning true"""
        count = now, cars.charging, waiting, starts
        claimed = await self._services.pool.fetchval(claim, self._id, feeder["version"], *count)
        if cars.charging >= feeder["capacity"] > (feeder["charging"] or 0):
            logs.warning("feeder overloaded", feeder=feeder["name"], charging=cars.charging)
        if claimed and starts is not None:
            seconds = feeder["interval_seconds"]
            await self._draw(feeder, cars, StartRate(starts / seconds / max(1, waiting), now, seconds))

    async def _draw(self, feeder: Row, cars: CarCount, rate: StartRate) -> None:
        drawn = await self._broadcaster.draw_starts(rate, cars.waiting)
        starts = starts_that_fit(drawn, feeder["capacity"], cars.charging)
        insert = """insert into feeder_starts (feeder_id, session_id, starts_at) select id, session_id, starts_at
                    from feeders, unnest($3::bigint[], $4::timestamptz[]) d (session_id, starts_at)
                    where id = $1 and counted_at = $2 for key share of feeders on conflict do nothing"""
        times = [rate.since + timedelta(seconds=seconds) for seconds in starts.values()]
        await self._services.pool.execute(insert, self._id, rate.since, [*starts], times)

    async def _change_starts(self, change: str, *values: object) -> None:
        """Make a change to this feeder's starts, and tell the controllers of the charging sessions that it returns."""
        query = f"with new as ({change}) select charger_id from sessions join new on session_id = id and occupies"
        for (charger_id,) in await self._services.pool.fetch(query, self._id, *values):
            self._services.bus.publish(CHARGER_CHANGED, None, key=charger_id)


def _starts_per_interval(feeder: Row, charging: int) -> float:
    from csms.power.feeders.rates import starts_per_interval  # scipy is slow to import, and few servers need it

    mu_tau = feeder["interval_seconds"] / 3600 / feeder["charge_hours"]
    return starts_per_interval(FeederModel(feeder["capacity"], feeder["overload"], mu_tau), charging)
