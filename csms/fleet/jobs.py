"""Work on a charger that outlasts one call: a firmware update, fetching a log, or a reset that is due later."""

import secrets
from datetime import datetime, time, timedelta
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from csms.common.messages import Message
from csms.common.tasks import PeriodicTask, Tasks
from csms.common.weekly import next_at
from csms.db.pool import Db, Row, transaction
from csms.fleet.commands import CommandOutcome, Reset
from csms.fleet.dispatch import send
from csms.services import Services

FILES_PATH = "/files/"
LINK_VALIDITY = timedelta(hours=6)

JobKind = Literal["firmware", "log", "reset"]
JobState = Literal["scheduled", "running", "done", "failed", "cancelled"]

_RESET_WINDOW = timedelta(hours=3)
_ASKED = Message("job-asked")


class FileLink(NamedTuple):
    """The job that a secret file address belongs to."""

    job_id: int
    charger_id: int
    kind: JobKind
    file_id: int | None


async def begin(services: Services, charger_id: int, kind: JobKind, file_id: int | None) -> tuple[int, str]:
    """Start a job. Return its id, and the secret path at which the charger downloads or uploads its file."""
    secret, now = secrets.token_hex(16), services.clock.now()
    fingerprint, expires_at = services.hasher.fingerprint(secret.encode()), now + LINK_VALIDITY
    query = """
        insert into jobs (charger_id, kind, state, progress, changed_at, due_at, file_id, link_fingerprint, expires_at)
        values ($1, $2, 'running', $3, $4, $4, $5, $6, $7) returning id"""
    job_id = await services.pool.fetchval(query, charger_id, kind, _ASKED, now, file_id, fingerprint, expires_at)
    return job_id, f"{FILES_PATH}{secret}/"


async def follow_link(services: Services, secret: str) -> FileLink | None:
    """Return the job for a secret, or None if it is unknown, expired, cancelled or used up.

    A log's link takes one file, whatever the job's state: the charger may report the upload done a moment before we
    have stored it.
    """
    query = """select id, charger_id, kind, file_id from jobs
               where link_fingerprint = $1 and expires_at > $2 and state <> 'cancelled'
                 and (kind = 'firmware') = (file_id is not null)"""
    fingerprint = services.hasher.fingerprint(secret.encode(errors="replace"))
    row = await services.pool.fetchrow(query, fingerprint, services.clock.now())
    return FileLink(*row) if row else None


async def update(db: Db, job_id: int, state: JobState, progress: Message, now: datetime) -> None:
    """Set a job's state and progress."""
    query = "update jobs set state = $2, progress = $3, changed_at = $4 where id = $1"
    await db.execute(query, job_id, state, progress, now)


async def record_upload(db: Db, job_id: int, file_id: int, now: datetime) -> None:
    """Attach an uploaded log to its job, which is then done."""
    await db.execute("update jobs set file_id = $2 where id = $1", job_id, file_id)
    await update(db, job_id, "done", Message("job-uploaded"), now)


async def cancel_earlier(db: Db, job_id: int, now: datetime) -> None:
    """Cancel the charger's earlier jobs of the same kind, since a charger that takes a job drops them."""
    query = """
        update jobs set state = 'cancelled', progress = $2, changed_at = $3
        where id < $1 and state = 'running'
          and (charger_id, kind) = (select charger_id, kind from jobs where id = $1)"""
    await db.execute(query, job_id, Message("job-replaced", id=job_id), now)


async def record_progress(
    services: Services, charger_id: int, kind: JobKind, job_id: int | None, state: JobState, progress: Message
) -> None:
    """Store the progress that a charger reports. Without a job id, it is about the latest job of that kind.

    A failed job can go on, because the charger may try again by itself.
    """
    query = """update jobs set state = $4, progress = $5, changed_at = $6
               where state in ('running', 'failed') and id = (
                   select max(id) from jobs where charger_id = $1 and kind = $2 and id = coalesce($3::numeric, id))"""
    await services.pool.execute(query, charger_id, kind, job_id, state, progress, services.clock.now())


async def schedule_reset(db: Db, charger_id: int, due_at: datetime, daily_at: time | None, now: datetime) -> int:
    """Schedule a reset for when the charger is idle after `due_at`, and return the job's id."""
    query = """insert into jobs (charger_id, kind, state, progress, changed_at, due_at, daily_at, expires_at)
               values ($1, 'reset', 'scheduled', $2, $3, $4, $5, $6) returning id"""
    progress, expires_at = Message("job-scheduled"), due_at + _RESET_WINDOW
    job_id: int = await db.fetchval(query, charger_id, progress, now, due_at, daily_at, expires_at)
    return job_id


async def next_daily_reset(db: Db, charger_id: int, daily_at: time, now: datetime) -> datetime:
    """Return the next time at which it is `daily_at` at the charger's site."""
    query = """select coalesce(s.timezone, c.timezone, provider_zone()) from chargers c
               left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id where c.id = $1"""
    return next_at(daily_at, now, ZoneInfo(await db.fetchval(query, charger_id)))


class JobRunner:
    """Carries out the resets that are due, and fails the jobs that have expired."""

    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._pool, self._tasks = services, services.pool, tasks
        self.task = PeriodicTask("jobs", self._run_due, services.clock, every_seconds=10)

    async def _run_due(self) -> None:
        now = self._services.clock.now()
        expired = await self._fail_expired(now)
        query = """update jobs j set state = 'running', progress = $2, changed_at = $1 from chargers c
                   where c.id = j.charger_id and j.state = 'scheduled' and j.due_at <= $1 and c.online
                     and not exists (select from evses e join connectors n on n.evse_id = e.id
                                     where e.charger_id = c.id and n.status = 'occupied')
                   returning j.*"""
        due = await self._pool.fetch(query, now, _ASKED)
        has_successor = "select true from jobs where charger_id = $1 and daily_at = $2 and id > $3"
        for job in [*expired, *due]:
            charger_id, daily_at = job["charger_id"], job["daily_at"]
            if daily_at and not await self._pool.fetchval(has_successor, charger_id, daily_at, job["id"]):
                due_at = await next_daily_reset(self._pool, charger_id, daily_at, now)
                await schedule_reset(self._pool, charger_id, due_at, daily_at, now)
        for job in due:
            self._tasks.spawn_logged("a scheduled reset", self._reset(job))

    async def _fail_expired(self, now: datetime) -> list[Row]:
        query = "select * from jobs where state in ('scheduled', 'running') and expires_at <= $1 order by id for update"
        async with transaction(self._pool) as db:
            for job in (expired := await db.fetch(query, now)):
                code = "job-went-silent" if job["state"] == "running" else "job-missed"
                await update(db, job["id"], "failed", Message(code, last=Message.of(job["progress"])), now)
        return expired

    async def _reset(self, job: Row) -> None:
        result = await send(self._services, job["charger_id"], Reset(hard=False))
        done = result.outcome is CommandOutcome.ACCEPTED
        progress = Message("job-reset-done") if done else Message("job-command-failed", reason=result.reason)
        await update(self._pool, job["id"], "done" if done else "failed", progress, self._services.clock.now())
