"""The forms of the commands that reach a charger, and its answers in plain words."""

import functools
from datetime import timedelta
from http import HTTPStatus
from typing import Any

from aiohttp import web

from csms.common.errors import Failure, NotFound
from csms.fleet.targets import ChargerReply
from csms.gateway.rpc.redaction import MASK
from csms.operations.declare import declared_in
from csms.web.pages.chargers.words import ChargerWords
from csms.web.pages.framework import addresses
from csms.web.pages.framework.request import PageRequest
from csms.web.pages.framework.security import local_path
from csms.web.pages.generic.actions import form_routes
from csms.web.pages.generic.answers import answer_routes
from csms.web.pages.generic.operation_form import FormDesign

_MODULES = "fleet.admin.calls", "fleet.admin.jobs", "fleet.admin.security", "authorization.admin.local_lists"
_DECLARED = declared_in(f"csms.{module}" for module in _MODULES)
_COMMANDS = [operation.command for operation in _DECLARED if operation.returns == list[ChargerReply]]
_COMMANDS += ["session start", "session stop", "reservation add", "reservation cancel"]


async def _design(_: PageRequest) -> FormDesign:
    return FormDesign(values={"section": "chargers"})


async def _answer(command: str, ctx: PageRequest, result: Any) -> web.Response:
    status = HTTPStatus.OK
    if isinstance(result, Failure):
        said, status = result.message.values, HTTPStatus.CONFLICT
        charger, reason = said.get("charger") or ctx.text("charger"), said.get("reason") or result.message
        answers = [ChargerReply(charger=charger, reply=None, error=reason)]
    else:
        answers = result if isinstance(result, list) else [ChargerReply(charger=result.charger, reply={}, error=None)]
    back = local_path(ctx.request.query.get("back"), addresses.of_record("chargers", answers[0].charger))
    values = {"command": command, "answers": answers, "back": back, "hidden": MASK, "timedelta": timedelta}
    return ctx.page("chargers/answer", status, say=ChargerWords(ctx), **values)


async def _file_to_remove(ctx: PageRequest) -> FormDesign:
    if "name" not in ctx.request.query:
        return FormDesign()
    for file in await ctx.run("file list"):
        if str(file.id) == ctx.request.query["name"]:
            return FormDesign("chargers/remove_file", {"section": "chargers", "about": file.name, "file": file})
    raise NotFound("no-such-page")


ROUTES = form_routes("file remove", _file_to_remove) + [
    route
    for command in _COMMANDS
    for route in answer_routes(command, _design, functools.partial(_answer, command), "command-failed", "token-refused")
]
