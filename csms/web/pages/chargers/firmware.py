"""Firmware: uploading a file, choosing the chargers that get it, and following their progress."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from typing import IO, Any

from aiohttp import web

from csms.common.errors import Failure, Forbidden, Invalid
from csms.common.text import MAX_PAGE_SIZE
from csms.fleet.admin.files import StoredFile
from csms.fleet.files import MAX_FIRMWARE_BYTES
from csms.web.pages.chargers.words import ChargerWords
from csms.web.pages.framework import addresses
from csms.web.pages.framework.request import PageRequest, PageRoute

_JOBS, _CHUNK_BYTES = 50, 2**20


async def _firmware(ctx: PageRequest, problem: Failure | None = None) -> web.Response:
    files, jobs = await _stored(ctx), await ctx.run("job list", kind="firmware", limit=_JOBS)
    values = {"files": files, "jobs": jobs, "problem": problem, "max_bytes": MAX_FIRMWARE_BYTES}
    return ctx.page("chargers/firmware", problem.http_status if problem else 200, say=ChargerWords(ctx), **values)


async def _stored(ctx: PageRequest) -> list[StoredFile]:
    return [file for file in await ctx.run("file list") if file.charger is None]


async def _upload(ctx: PageRequest) -> web.Response:
    """Store the file. Reading the form has put it into a temporary file, so it is never in memory whole."""
    sent = ctx.form.get("file")
    if not isinstance(sent, web.FileField):
        return await _firmware(ctx, Invalid("firmware-not-chosen"))
    try:
        stored = await ctx.upload("file add", _chunks(sent.file), name=sent.filename)
    except Failure as failure:
        return await _firmware(ctx, failure)
    finally:
        await asyncio.to_thread(sent.file.close)
    toast = ctx.language.gettext("{name} is stored", name=stored.name)
    if sum(file.name == stored.name for file in await _stored(ctx)) > 1:
        toast = ctx.language.gettext("{name} is stored. The older file of that name is kept too", name=stored.name)
    return ctx.redirect(addresses.with_query("/firmware/install", file=stored.id), toast)


async def _chunks(file: IO[bytes]) -> AsyncIterator[bytes]:
    while chunk := await asyncio.to_thread(file.read, _CHUNK_BYTES):
        yield chunk


async def _plan(ctx: PageRequest, problem: Failure | None = None) -> web.Response:
    """Let the user pick a file and chargers, and show what installing it would do."""
    if not ctx.may("charger update-firmware"):
        raise Forbidden("page-forbidden")
    files, (kind, name) = await _stored(ctx), _target(ctx)
    chosen = await _chosen_chargers(ctx, kind, name)
    running = await ctx.run("session list", **{kind: name}, active=True, limit=MAX_PAGE_SIZE) if chosen else []
    return ctx.page(
        "chargers/install",
        problem.http_status if problem else 200,
        problem=problem,
        say=ChargerWords(ctx),
        files=files,
        file=next((file for file in files if str(file.id) == ctx.request.query.get("file")), None),
        sites=await ctx.run("site list"),
        chargers=[each for each in await ctx.run("charger list") if each.state != "retired"],
        kind=kind,
        name=name,
        chosen=chosen,
        in_use={session.charger for session in running},
        models=Counter(f"{each.vendor} {each.model}" for each in chosen if each.model),
    )


def _target(ctx: PageRequest) -> tuple[str, str]:
    """Return `site` or `charger`, and its name. One list offers both, as `site:yard` and `charger:CP1`."""
    kind, _, name = ctx.request.query.get("to", "").partition(":")
    return "site" if kind == "site" else "charger", name


async def _chosen_chargers(ctx: PageRequest, kind: str, name: str) -> list[Any]:
    if not name:
        return []
    if kind == "charger":
        return [await ctx.run("charger show", id=name)]
    chargers = [*(page := await ctx.run("charger list", site=name))]
    while page.next:
        chargers += (page := await ctx.run("charger list", site=name, cursor=page.next))
    return [each for each in chargers if each.state != "retired"]


async def _install(ctx: PageRequest) -> web.Response:
    kind, name = _target(ctx)
    target = {"site" if kind == "site" else "id": name}
    try:
        replies = await ctx.run("charger update-firmware", file=ctx.request.query.get("file"), **target)
    except Failure as failure:
        return await _plan(ctx, failure)
    begun = sum(not reply.error for reply in replies)
    toast = ctx.language.ngettext("{count} charger has begun to update", "{count} chargers have begun to update", begun)
    return ctx.redirect("/firmware", toast if begun else "")


ROUTES = [
    PageRoute("GET", "/firmware", _firmware),
    PageRoute("POST", "/firmware", _upload, max_upload_bytes=MAX_FIRMWARE_BYTES, needs="file add"),
    PageRoute("GET", "/firmware/install", _plan),
    PageRoute("POST", "/firmware/install", _install),
]
