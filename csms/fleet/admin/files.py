"""`csms file`: firmware, and the logs that chargers have uploaded."""

from datetime import datetime

from pydantic import Field

from csms.common.errors import Conflict, NotFound
from csms.fleet import files
from csms.operations.declare import Context, Download, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Name
from csms.operations.scope import SiteFiltered


class NewFile(Input):
    """A firmware file to store. Its content is the body of the request."""

    name: Name = Field(description="The firmware file to store.")


class OneFile(Input):
    """The stored file to act on."""

    name: Name = Field(description="The file's name or id, as `csms file list` shows them.")


class StoredFile(Output):
    """A firmware file, or a log that a charger uploaded."""

    id: int
    name: str
    charger: str | None = Field(description="The charger that uploaded it, if it is a log.")
    added_at: datetime
    bytes: int
    sha256: str


@operation("file add", "PUT /files", Role.OPERATOR, arguments=["name"], example="firmware-2.4.bin", calls_external=True)
async def add_file(ctx: Context, new: NewFile) -> StoredFile:
    """Store a firmware file, for `csms charger update-firmware`."""
    assert ctx.body
    return (await _files(ctx, await files.store(ctx.db, new.name, None, ctx.body, ctx.now)))[0]


@operation(
    "file list",
    "GET /files",
    Role.OPERATOR,
    columns=["id", "name", "charger", "added_at", "bytes"],
    scope=SiteFiltered(),
)
async def list_files(ctx: Context, _: NoInput) -> list[StoredFile]:
    """List the stored firmware and the logs that chargers have uploaded."""
    return await _files(ctx, None)


@operation("file get", "GET /files/{name}", Role.OPERATOR, example="7 --out diagnostics.zip", scope=SiteFiltered())
async def get_file(ctx: Context, one: OneFile) -> Download:
    """Download a stored file."""
    download = await files.open_file(ctx.db, (await find_file(ctx, one.name)).id)
    assert download
    return download


@operation("file remove", "DELETE /files/{name}", Role.OPERATOR, example="firmware-2.4.bin")
async def remove_file(ctx: Context, one: OneFile) -> Removed:
    """Remove a stored file."""
    file = await find_file(ctx, one.name)
    if job_id := await ctx.db.fetchval("select id from jobs where file_id = $1 and state = 'running'", file.id):
        raise Conflict("stored-file-in-use", job=job_id, name=file.name)
    await ctx.db.execute("update jobs set link_fingerprint = null where file_id = $1", file.id)
    await ctx.db.execute("delete from files where id = $1", file.id)
    return Removed(removed=file.name)


async def find_file(ctx: Context, name: str, *, only_firmware: bool = False) -> StoredFile:
    """Return the file with this id, or else the newest with this name.

    A charger names its own log, so that name must hide no id, and must not pass for firmware.
    """
    stored = [file for file in await _files(ctx, None) if not (only_firmware and file.charger)]
    for file in [file for file in stored if str(file.id) == name] or [file for file in stored if file.name == name]:
        return file
    raise NotFound("no-such-stored-file", name=name)


async def _files(ctx: Context, only: int | None) -> list[StoredFile]:
    query = """select f.*, c.ocpp_id as charger from files f left join chargers c on c.id = f.charger_id
               left join circuits k on k.id = c.circuit_id
               where f.bytes is not null and f.id = coalesce($1, f.id)
                     and ($2::bigint[] is null or c.id is null or k.site_id = any($2)) order by f.id desc"""
    return [StoredFile(**row) for row in await ctx.db.fetch(query, only, ctx.site_ids)]
