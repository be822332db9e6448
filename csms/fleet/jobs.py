"""Work on a charger that outlasts one call: a firmware update, fetching a log, or a reset that is due later."""

import secrets
from datetime import datetime, time, timedelta
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from csms.common.tasks import PeriodicTask, Tasks
from csms.common.weekly import next_at
from csms.db.pool import Db, Row
from csms.fleet.commands import CommandOutcome, Reset
from csms.fleet.dispatch import send
from csms.services import Services

FILES_PATH = "/files/"
LINK_VALIDITY = timedelta(hours=6)

JobKind = Literal["firmware", "log", "reset"]
JobState = Literal["scheduled", "running", "done", "failed", "cancelled"]

_RESET_WINDOW = timedelta(hours=3)


class FileLink(NamedTuple):
    job_id: int
    charger_id: int
    kind: JobKind
    file_id: int | None


async def begin(services: Services, charger_id: int, kind: JobKind, file_id: int | None) -> tuple[int, str]:
    """The job, and the path at which the charger fetches or delivers its file."""
    secret, now = secrets.token_hex(16), services.clock.now()
    job_id = await services.pool.fetchval(
        """insert into jobs
               (charger_id, kind, state, progress, changed_at, due_at, file_id, link_fingerprint, expires_at)
           values ($1, $2, 'running', 'asked', $3, $3, $4, $5, $6) returning id""",
        charger_id,
        kind,
        now,
        file_id,
        services.hasher.fingerprint(secret.encode()),
        now + LINK_VALIDITY,
    )
    return job_id, f"{FILES_PATH}{secret}/"


async def follow_link(services: Services, secret: str) -> FileLink | None:
    """A log's link takes one file. Its charger may report the upload done a moment before we have stored it."""
    row = await services.pool.fetchrow(
        """select id, charger_id, kind, file_id from jobs
           where link_fingerprint = $1 and expires_at > $2 and state <> 'cancelled'
             and (kind = 'firmware') = (file_id is not null)""",
        services.hasher.fingerprint(secret.encode(errors="replace")),
        services.clock.now(),
    )
    return FileLink(*row) if row else None


async def update(db: Db, job_id: int, state: JobState, progress: str, now: datetime) -> None:
    await db.execute(
        "update jobs set state = $2, progress = $3, changed_at = $4 where id = $1", job_id, state, progress, now
    )


async def delivered(db: Db, job_id: int, file_id: int, now: datetime) -> None:
    await db.execute("update jobs set file_id = $2 where id = $1", job_id, file_id)
    await update(db, job_id, "done", "uploaded", now)


async def cancel_earlier(db: Db, job_id: int, now: datetime) -> None:
    """A charger that takes a job drops any earlier one of that kind."""
    await db.execute(
        """update jobs set state = 'cancelled', progress = 'replaced by job ' || $1::int, changed_at = $2
           where id < $1 and state = 'running'
             and (charger_id, kind) = (select charger_id, kind from jobs where id = $1)""",
        job_id,
        now,
    )


async def record_progress(
    services: Services, charger_id: int, kind: JobKind, job_id: int | None, state: JobState, progress: str
) -> None:
    """Without an id it is about the latest. One that has failed may be tried again by the charger itself."""
    await services.pool.execute(
        """update jobs set state = $4, progress = $5, changed_at = $6
           where state in ('running', 'failed') and id = (
               select max(id) from jobs where charger_id = $1 and kind = $2 and id = coalesce($3::numeric, id))""",
        charger_id,
        kind,
        job_id,
        state,
        progress,
        services.clock.now(),
    )


async def schedule_reset(db: Db, charger_id: int, due_at: datetime, daily_at: time | None, now: datetime) -> int:
    job_id: int = await db.fetchval(
        """insert into jobs (charger_id, kind, state, progress, changed_at, due_at, daily_at, expires_at)
           values ($1, 'reset', 'scheduled', 'waits until it is due, online and idle', $2, $3, $4, $5) returning id""",
        charger_id,
        now,
        due_at,
        daily_at,
        due_at + _RESET_WINDOW,
    )
    return job_id


async def next_daily_reset(db: Db, charger_id: int, daily_at: time, now: datetime) -> datetime:
    """In site time."""
    zone = await db.fetchval(
        """select coalesce(s.timezone, c.timezone, provider_zone()) from chargers c
           left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id where c.id = $1""",
        charger_id,
    )
    return next_at(daily_at, now, ZoneInfo(zone))


class Jobs:
    """Carries out the resets that are due, and ends jobs that nothing more was heard of."""

    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._pool, self._tasks = services, services.pool, tasks
        self.routine = PeriodicTask("jobs", self._run_due, services.clock, every_seconds=10)

    async def _run_due(self) -> None:
        now = self._services.clock.now()
        expired = await self._pool.fetch(
            """update jobs set state = 'failed', changed_at = $1, progress = case state
                   when 'running' then 'nothing more was heard after: ' || progress
                   else 'it was never online and idle' end
               where state in ('scheduled', 'running') and expires_at <= $1 returning *""",
            now,
        )
        due = await self._pool.fetch(
            """update jobs j set state = 'running', progress = 'asked', changed_at = $1 from chargers c
               where c.id = j.charger_id and j.state = 'scheduled' and j.due_at <= $1 and c.online
                 and not exists (select from evses e join connectors n on n.evse_id = e.id
                                 where e.charger_id = c.id and n.status = 'occupied')
               returning j.*""",
            now,
        )
        for job in [*expired, *due]:
            if job["daily_at"] and not await self._pool.fetchval(
                "select true from jobs where charger_id = $1 and daily_at = $2 and id > $3",
                job["charger_id"],
                job["daily_at"],
                job["id"],
            ):
                due_at = await next_daily_reset(self._pool, job["charger_id"], job["daily_at"], now)
                await schedule_reset(self._pool, job["charger_id"], due_at, job["daily_at"], now)
        for job in due:
            self._tasks.spawn_logged("a scheduled reset", self._reset(job))

    async def _reset(self, job: Row) -> None:
        result = await send(self._services, job["charger_id"], Reset(hard=False))
        done = result.outcome is CommandOutcome.ACCEPTED
        progress = "reset" if done else f"the charger {result.cause}"
        await update(self._pool, job["id"], "done" if done else "failed", progress, self._services.clock.now())
