"""Firmware and logs: `csms file`, `csms job`, and the commands that begin a job."""

import re
from collections.abc import Callable
from datetime import datetime
from typing import Annotated

from pydantic import Field, StringConstraints

from csms.errors import Conflict, Invalid, NotFound
from csms.fleet import files, jobs
from csms.fleet.commands import Command, UpdateFirmware, UploadLog
from csms.fleet.dispatch import Answer, Outcome, send
from csms.fleet.lookup import Charger, find_charger
from csms.fleet.targets import Result, Target, charger_command, for_each
from csms.operations.context import Context
from csms.operations.declare import Download, Input, Nothing, Output, Removed, operation
from csms.operations.fields import Key, Name, Printable, Unaudited
from csms.operations.keys import Role
from csms.operations.listing import HistoryQuery
from csms.operations.scope import CHARGER, JOB, Narrowed, Within
from csms.operations.selection import Selection
from csms.operations.upload import Upload


class NewFile(Input):
    name: Name = Field(description="The file.")


class OneFile(Input):
    name: Name = Field(description="The file's name or id, as `csms file list` shows them.")


class File(Output):
    id: int
    name: str
    charger: str | None = Field(description="Who uploaded it, if it is a log.")
    added_at: datetime
    bytes: int
    sha256: str


class FirmwareRequest(Target):
    file: Name | None = Field(None, description="Firmware that `csms file add` has stored, by name or id.")
    url: Annotated[Annotated[str, StringConstraints(max_length=512), Printable] | None, Unaudited] = Field(
        None, description="Firmware that the charger fetches from elsewhere."
    )
    signing_certificate: Upload | None = Field(
        None, description="For signed firmware: the maker's certificate, as PEM."
    )
    signature: Annotated[str, StringConstraints(max_length=800), Printable] | None = Field(
        None, description="For signed firmware: its signature, in base64."
    )


class LogRequest(Target):
    security: bool = Field(False, description="The security log, not the diagnostics.")


class JobQuery(HistoryQuery):
    charger: Name | None = Field(None, description="Only this charger's.")
    first: Key | None = Field(None, description="Only those from this id on.")


class OneJob(Input):
    id: Key = Field(description="The job's id.")


class Job(Output):
    id: int
    charger: str
    kind: jobs.JobKind
    state: jobs.JobState
    progress: str
    due_at: datetime
    daily: bool
    file: int | None


@operation("file add", "PUT /files", Role.OPERATOR, arguments=["name"], example="firmware-2.4.bin", reaches_out=True)
async def add_file(ctx: Context, new: NewFile) -> File:
    """Store firmware, for `csms charger update-firmware`."""
    assert ctx.body
    return (await _files(ctx, await files.store(ctx.db, new.name, None, ctx.body, ctx.now)))[0]


@operation(
    "file list", "GET /files", Role.OPERATOR, columns=["id", "name", "charger", "added_at", "bytes"], scope=Narrowed()
)
async def list_files(ctx: Context, _: Nothing) -> list[File]:
    """List the firmware and the chargers' logs."""
    return await _files(ctx, None)


@operation("file get", "GET /files/{name}", Role.OPERATOR, example="7 --out diagnostics.zip", scope=Narrowed())
async def get_file(ctx: Context, one: OneFile) -> Download:
    """Save a file."""
    download = await files.open_file(ctx.db, (await _find_file(ctx, one.name)).id)
    assert download
    return download


@operation("file remove", "DELETE /files/{name}", Role.OPERATOR, example="firmware-2.4.bin")
async def remove_file(ctx: Context, one: OneFile) -> Removed:
    """Remove a file."""
    file = await _find_file(ctx, one.name)
    if job_id := await ctx.db.fetchval("select id from jobs where file_id = $1 and state = 'running'", file.id):
        raise Conflict(f"the job {job_id} is still using {file.name}")
    await ctx.db.execute("update jobs set link_fingerprint = null where file_id = $1", file.id)
    await ctx.db.execute("delete from files where id = $1", file.id)
    return Removed(removed=file.name)


@charger_command("update-firmware", "--site yard --file firmware-2.4.bin")
async def update_firmware(ctx: Context, request: FirmwareRequest) -> list[Result]:
    """Have a charger fetch and install firmware."""
    if bool(request.file) == bool(request.url):
        raise Invalid("give either a file or a URL")
    if bool(request.signing_certificate) != bool(request.signature):
        raise Invalid("goes together with a signing certificate", field="signature")
    file = await _find_file(ctx, request.file) if request.file else None
    certificate = request.signing_certificate.text() if request.signing_certificate else None

    def command(job_id: int, path: str) -> Command:
        # Some firmware goes by the ending of the name, and some cannot decode a URL.
        location = path + re.sub(r"[^A-Za-z0-9._-]", "_", file.name) if file else request.url
        return UpdateFirmware(job_id, location or "", certificate, request.signature)

    return await for_each(
        ctx, request, lambda charger: _begin(ctx, charger, "firmware", file.id if file else None, command)
    )


@charger_command("get-log", "CP1")
async def get_log(ctx: Context, request: LogRequest) -> list[Result]:
    """Have a charger upload its diagnostics. Save them with `csms file get`."""

    def command(job_id: int, path: str) -> Command:
        return UploadLog(job_id, path, request.security)

    return await for_each(ctx, request, lambda charger: _begin(ctx, charger, "log", None, command))


@operation("job list", "GET /jobs", Role.VIEWER, example="--charger CP1", scope=Narrowed(charger=CHARGER))
async def list_jobs(ctx: Context, query: JobQuery) -> list[Job]:
    """List firmware updates, log uploads and scheduled resets, newest first."""
    chosen = Selection.newest_first(query, "j.id").where("j.id >= {}::bigint", query.first)
    chosen.where("c.id = {}", (await find_charger(ctx.db, query.charger)).id if query.charger else None)
    chosen.at_sites("k.site_id", ctx.site_ids).searching("c.ocpp_id", "j.kind", "j.state", "j.progress")
    rows = await ctx.db.fetch(
        f"""select j.*, c.ocpp_id as charger, j.daily_at is not null as daily, j.file_id as file
            from jobs j join chargers c on c.id = j.charger_id left join circuits k on k.id = c.circuit_id
            where {chosen.sql}""",
        *chosen.values,
    )
    return chosen.page([Job(**row) for row in rows], lambda job: job.id)


@operation("job cancel", "POST /jobs/{id}/cancel", Role.OPERATOR, example="12", scope=Within(id=JOB))
async def cancel_job(ctx: Context, one: OneJob) -> Removed:
    """Cancel a scheduled reset, or withdraw a file's address. A charger that has its firmware still installs it."""
    state = await ctx.db.fetchval("select state from jobs where id = $1::bigint for update", one.id)
    if state is None:
        raise NotFound(f"there is no job {one.id}; see csms job list")
    if state not in ("scheduled", "running"):
        raise Conflict(f"the job {one.id} is already {state}")
    await jobs.update(ctx.db, one.id, "cancelled", "cancelled", ctx.now)
    return Removed(removed=str(one.id))


async def _begin(
    ctx: Context, charger: Charger, kind: jobs.JobKind, file_id: int | None, command: Callable[[int, str], Command]
) -> Answer:
    job_id, path = await jobs.begin(ctx.services, charger.id, kind, file_id)
    answer = await send(ctx.services, charger.id, command(job_id, path))
    if answer.outcome is Outcome.ACCEPTED:
        await jobs.replace_earlier(ctx.db, job_id, ctx.now)
        return Answer(Outcome.ACCEPTED, payload={"job": job_id})
    if answer.outcome is not Outcome.UNANSWERED:  # else it may be under way
        await jobs.update(ctx.db, job_id, "cancelled", f"the charger {answer.cause}", ctx.now)
    return answer


async def _find_file(ctx: Context, name: str) -> File:
    """Of several with one name, the newest."""
    for file in await _files(ctx, None):
        if name in (file.name, str(file.id)):
            return file
    raise NotFound(f"there is no file {name}; see csms file list, and store firmware with csms file add")


async def _files(ctx: Context, only: int | None) -> list[File]:
    rows = await ctx.db.fetch(
        """select f.*, c.ocpp_id as charger from files f left join chargers c on c.id = f.charger_id
           left join circuits k on k.id = c.circuit_id
           where f.bytes is not null and f.id = coalesce($1, f.id)
                 and ($2::bigint[] is null or c.id is null or k.site_id = any($2)) order by f.id desc""",
        only,
        ctx.site_ids,
    )
    return [File(**row) for row in rows]
