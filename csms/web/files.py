"""Files over HTTP: to operators, and to and from chargers at addresses that expire."""

import asyncio
import contextlib
import functools
import re
from collections.abc import AsyncIterator, Awaitable, Callable

from aiohttp import BodyPartReader, web

from csms.common.errors import BadFile, NotFound
from csms.fleet import files, jobs
from csms.operations.declare import Download
from csms.services import Services
from csms.web.problems import as_problems

_STALLED_SECONDS = 120


async def send_file(request: web.Request, file: Download) -> web.StreamResponse:
    """Send a file, or the range of it that is asked for. A charger on a poor connection may resume that way."""
    response = web.StreamResponse(headers={"Accept-Ranges": "bytes", "X-Content-Type-Options": "nosniff"})
    try:
        start, end, _ = request.http_range.indices(file.size)
    except ValueError:
        start, end = 0, file.size
    if start >= end:
        raise web.HTTPRequestRangeNotSatisfiable
    if end - start < file.size:
        response.set_status(206)
        response.headers["Content-Range"] = f"bytes {start}-{end - 1}/{file.size}"
    response.headers["Content-Disposition"] = f'attachment; filename="{_safe_name(file.name)}"'
    response.content_type, response.content_length = "application/octet-stream", end - start
    await response.prepare(request)
    if request.method != "HEAD":
        with contextlib.suppress(ConnectionError):
            async for part in file.read(start, end):
                await response.write(part)
    return response


@contextlib.asynccontextmanager
async def charger_files(services: Services) -> AsyncIterator[Callable[[], asyncio.Protocol]]:
    """Give the HTTP protocol factory with which the chargers' ports serve firmware and take logs."""

    async def link_of(request: web.Request, kind: jobs.JobKind) -> jobs.FileLink:
        link = await jobs.follow_link(services, request.match_info["secret"])
        if link is None or link.kind != kind:
            raise NotFound("file-link-unknown")
        return link

    async def download(request: web.Request) -> web.StreamResponse:
        file = await files.open_file(services.pool, (await link_of(request, "firmware")).file_id or 0)
        assert file
        return await send_file(request, file)

    async def upload(request: web.Request) -> web.Response:
        link = await link_of(request, "log")
        if (request.content_length or 0) > files.MAX_LOG_BYTES + 2**16:
            raise web.HTTPRequestEntityTooLarge(files.MAX_LOG_BYTES, request.content_length or 0)
        name, read = request.match_info["name"], request.content.readany
        if request.content_type.startswith("multipart/"):
            part = await _file_part(request)
            name, read = part.filename or name, functools.partial(part.read_chunk, 2**16)
        name = _safe_name(name.replace("\\", "/").rpartition("/")[2]) or f"log-{link.job_id}"
        file_id = await files.store(services.pool, name, link.charger_id, _chunks(read), services.clock.now())
        await jobs.record_upload(services.pool, link.job_id, file_id, services.clock.now())
        return web.Response(status=201)

    app = web.Application(middlewares=[as_problems])
    path = jobs.FILES_PATH + "{secret}{slash:/?}{name:.*}"
    app.add_routes([web.get(path, download), web.put(path, upload), web.post(path, upload)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, keepalive_timeout=30)
    await runner.setup()
    try:
        assert runner.server
        yield runner.server
    finally:
        await runner.cleanup()


async def _file_part(request: web.Request) -> BodyPartReader:
    with contextlib.suppress(ValueError, AssertionError):
        async for part in await request.multipart():
            if isinstance(part, BodyPartReader) and part.filename is not None:
                return part
    raise BadFile("upload-without-file")


async def _chunks(read: Callable[[], Awaitable[bytes]]) -> AsyncIterator[bytes]:
    try:
        while chunk := await asyncio.wait_for(read(), _STALLED_SECONDS):
            yield chunk
    except (OSError, ValueError):
        raise BadFile("upload-broke-off") from None


def _safe_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9._-]", "_", name).lstrip(".")[:100]
