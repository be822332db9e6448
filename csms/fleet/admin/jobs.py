"""`csms job`, and the commands that begin one: firmware updates and log uploads."""

import re
from collections.abc import Callable
from datetime import datetime
from typing import Annotated

from pydantic import Field, StringConstraints

from csms.common.errors import Conflict, Invalid, NotFound
from csms.fleet import jobs
from csms.fleet.admin.files import find_file
from csms.fleet.commands import Command, CommandOutcome, CommandResult, UpdateFirmware, UploadLog
from csms.fleet.dispatch import send
from csms.fleet.lookup import Charger, find_charger
from csms.fleet.targets import ChargerReply, Target, charger_command, for_each
from csms.operations.context import Context
from csms.operations.declare import Input, Output, Removed, operation
from csms.operations.fields import Key, Name, Printable, Unaudited
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import HistoryQuery
from csms.operations.principal import Role
from csms.operations.scope import CHARGER, JOB, SiteFiltered, SiteScoped
from csms.operations.upload import Upload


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
    after: int | None = Field(None, ge=0, le=2**53, description="Only those after the job with this id.")


class OneJob(Input):
    id: Key = Field(description="The job's id.")


class JobView(Output):
    id: int
    charger: str
    kind: jobs.JobKind
    state: jobs.JobState
    progress: str
    due_at: datetime
    daily: bool
    file: int | None


@charger_command("update-firmware", "--site yard --file firmware-2.4.bin")
async def update_firmware(ctx: Context, request: FirmwareRequest) -> list[ChargerReply]:
    """Have a charger fetch and install firmware."""
    if bool(request.file) == bool(request.url):
        raise Invalid("give either a file or a URL")
    if bool(request.signing_certificate) != bool(request.signature):
        raise Invalid("goes together with a signing certificate", field="signature")
    file = await find_file(ctx, request.file) if request.file else None
    certificate = request.signing_certificate.text() if request.signing_certificate else None

    def command(job_id: int, path: str) -> Command:
        # Some firmware goes by the ending of the name, and some cannot decode a URL.
        location = path + re.sub(r"[^A-Za-z0-9._-]", "_", file.name) if file else request.url
        return UpdateFirmware(job_id, location or "", certificate, request.signature)

    return await for_each(
        ctx, request, lambda charger: _begin(ctx, charger, "firmware", file.id if file else None, command)
    )


@charger_command("get-log", "CP1")
async def get_log(ctx: Context, request: LogRequest) -> list[ChargerReply]:
    """Have a charger upload its diagnostics. Save them with `csms file get`."""

    def command(job_id: int, path: str) -> Command:
        return UploadLog(job_id, path, request.security)

    return await for_each(ctx, request, lambda charger: _begin(ctx, charger, "log", None, command))


@operation("job list", "GET /jobs", Role.VIEWER, example="--charger CP1", scope=SiteFiltered(charger=CHARGER))
async def list_jobs(ctx: Context, query: JobQuery) -> list[JobView]:
    """List firmware updates, log uploads and scheduled resets, newest first."""
    keyset = KeysetQuery.newest_first(query, "j.id").where("j.id > {}::bigint", query.after)
    keyset.where("c.id = {}", (await find_charger(ctx.db, query.charger)).id if query.charger else None)
    keyset.at_sites("k.site_id", ctx.site_ids).searching("c.ocpp_id", "j.kind", "j.state", "j.progress")
    rows = await ctx.db.fetch(
        f"""select j.*, c.ocpp_id as charger, j.daily_at is not null as daily, j.file_id as file
            from jobs j join chargers c on c.id = j.charger_id left join circuits k on k.id = c.circuit_id
            where {keyset.sql}""",
        *keyset.values,
    )
    return keyset.page([JobView(**row) for row in rows], lambda job: job.id)


@operation("job cancel", "POST /jobs/{id}/cancel", Role.OPERATOR, example="12", scope=SiteScoped(id=JOB))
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
) -> CommandResult:
    job_id, path = await jobs.begin(ctx.services, charger.id, kind, file_id)
    result = await send(ctx.services, charger.id, command(job_id, path))
    if result.outcome is CommandOutcome.ACCEPTED:
        await jobs.cancel_earlier(ctx.db, job_id, ctx.now)
        return CommandResult(CommandOutcome.ACCEPTED, payload={"job": job_id})
    if result.outcome is not CommandOutcome.UNANSWERED:  # else it may be under way
        await jobs.update(ctx.db, job_id, "cancelled", f"the charger {result.cause}", ctx.now)
    return result
