"""`csms job`, and the commands that begin one: firmware updates and log uploads."""

import re
from collections.abc import Callable
from datetime import datetime
from typing import Annotated

from pydantic import Field, StringConstraints

from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.messages import Message
from csms.fleet import jobs
from csms.fleet.admin.files import find_file
from csms.fleet.commands import Command, CommandOutcome, CommandResult, UpdateFirmware, UploadLog
from csms.fleet.dispatch import send
from csms.fleet.lookup import Charger, find_charger
from csms.fleet.targets import ChargerReply, ChargerSelection, charger_command, for_each
from csms.operations.declare import Context, Input, Output, Removed, Role, operation
from csms.operations.fields import Name, Printable, RowId, Unaudited, Worded
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import HistoryQuery
from csms.operations.scope import CHARGER, JOB, SiteFiltered, SiteScoped
from csms.operations.upload import Upload

_PROGRESS_SQL = "coalesce(j.progress->>'text', j.progress->>0)"  # the second for rows that hold a plain string


class FirmwareRequest(ChargerSelection):
    """The firmware to install, and the chargers that get it."""

    file: Name | None = Field(None, description="The name or id of firmware that `csms file add` has stored.")
    url: Annotated[Annotated[str, StringConstraints(max_length=512), Printable] | None, Unaudited] = Field(
        None, description="The address of firmware on another server, for the charger to download."
    )
    signing_certificate: Upload | None = Field(None, description="The maker's certificate (PEM), if it is signed.")
    signature: Annotated[str, StringConstraints(max_length=800), Printable] | None = Field(
        None, description="The firmware's signature in base64, if it is signed."
    )


class LogRequest(ChargerSelection):
    """The log to get, and the chargers to get it from."""

    security: bool = Field(False, description="Get the security log in place of the diagnostics.")


class JobQuery(HistoryQuery):
    """Which jobs to list."""

    charger: Name | None = Field(None, description="List only the jobs of this charger.")
    kind: jobs.JobKind | None = Field(None, description="List only the jobs of this kind.")
    after: int | None = Field(None, ge=0, le=2**53, description="List only the jobs with a higher id than this.")


class OneJob(Input):
    """The job to act on."""

    id: RowId = Field(description="The job's id.")


class JobView(Output):
    """A firmware update, a log upload or a scheduled reset, and how far it has come."""

    id: int
    charger: str
    kind: jobs.JobKind
    state: jobs.JobState
    progress: Worded
    due_at: datetime
    daily: bool
    file: int | None


@charger_command("update-firmware", "--site yard --file firmware-2.4.bin")
async def update_firmware(ctx: Context, request: FirmwareRequest) -> list[ChargerReply]:
    """Make a charger download and install firmware."""
    if bool(request.file) == bool(request.url):
        raise Invalid("firmware-file-or-url")
    if bool(request.signing_certificate) != bool(request.signature):
        raise Invalid("signature-needs-certificate", field="signature")
    file = await find_file(ctx, request.file, only_firmware=True) if request.file else None
    certificate = request.signing_certificate.text() if request.signing_certificate else None

    def command(job_id: int, path: str) -> Command:
        # Some firmware goes by the ending of the name, and some cannot decode a URL.
        location = path + re.sub(r"[^A-Za-z0-9._-]", "_", file.name) if file else request.url
        return UpdateFirmware(job_id, location or "", certificate, request.signature)

    file_id = file.id if file else None
    return await for_each(ctx, request, lambda charger: _begin(ctx, charger, "firmware", file_id, command))


@charger_command("get-log", "CP1")
async def get_log(ctx: Context, request: LogRequest) -> list[ChargerReply]:
    """Make a charger upload its diagnostics. Then download them with `csms file get`."""

    def command(job_id: int, path: str) -> Command:
        return UploadLog(job_id, path, request.security)

    return await for_each(ctx, request, lambda charger: _begin(ctx, charger, "log", None, command))


@operation("job list", "GET /jobs", Role.VIEWER, example="--charger CP1", scope=SiteFiltered(charger=CHARGER))
async def list_jobs(ctx: Context, query: JobQuery) -> list[JobView]:
    """List firmware updates, log uploads and scheduled resets, newest first."""
    keyset = KeysetQuery.newest_first(query, "j.id").where("j.id > {}::bigint", query.after)
    keyset.where("j.kind = {}", query.kind)
    keyset.where("c.id = {}", (await find_charger(ctx.db, query.charger)).id if query.charger else None)
    keyset.at_sites("k.site_id", ctx.site_ids).search("c.ocpp_id", "j.kind", "j.state", _PROGRESS_SQL)
    sql = f"""select j.*, c.ocpp_id as charger, j.daily_at is not null as daily, j.file_id as file
              from jobs j join chargers c on c.id = j.charger_id left join circuits k on k.id = c.circuit_id
              where {keyset.sql}"""
    rows = await ctx.db.fetch(sql, *keyset.values)
    return keyset.page([JobView(**row) for row in rows], lambda job: job.id)


@operation("job cancel", "POST /jobs/{id}/cancel", Role.OPERATOR, example="12", scope=SiteScoped(id=JOB))
async def cancel_job(ctx: Context, one: OneJob) -> Removed:
    """Cancel a scheduled reset, a firmware update or a log upload.

    A charger that has already downloaded the firmware still installs it.
    """
    state = await ctx.db.fetchval("select state from jobs where id = $1::bigint for update", one.id)
    if state is None:
        raise NotFound("no-such-job", id=one.id)
    if state not in ("scheduled", "running"):
        raise Conflict("job-already-ended", id=one.id, state=state)
    await jobs.update(ctx.db, one.id, "cancelled", Message("job-cancelled"), ctx.now)
    return Removed(removed=str(one.id))


async def _begin(
    ctx: Context, charger: Charger, kind: jobs.JobKind, file_id: int | None, command: Callable[[int, str], Command]
) -> CommandResult:
    """Start a job, and send its command. `command` is given the job's id and the path for its file."""
    job_id, path = await jobs.begin(ctx.services, charger.id, kind, file_id)
    result = await send(ctx.services, charger.id, command(job_id, path))
    if result.outcome is CommandOutcome.ACCEPTED:
        await jobs.cancel_earlier(ctx.db, job_id, ctx.now)
        return CommandResult(CommandOutcome.ACCEPTED, payload={"job": job_id})
    if result.outcome is not CommandOutcome.UNANSWERED:  # else it may be under way
        await jobs.update(ctx.db, job_id, "cancelled", Message("job-command-failed", reason=result.reason), ctx.now)
    return result
