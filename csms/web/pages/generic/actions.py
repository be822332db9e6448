"""The page of any operation: its form, and then its result."""

import functools
import mimetypes
from collections.abc import Awaitable, Callable
from typing import Any, get_args
from zoneinfo import ZoneInfo

from aiohttp import web
from aiohttp.helpers import content_disposition_header

from csms.common.errors import Failure, Forbidden, NotFound
from csms.operations.declare import Download, Operation, Removed
from csms.operations.fields import valid_zone
from csms.operations.pagination import ListQuery
from csms.web.files import send_file
from csms.web.pages.framework import addresses, forms
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.navigation import RECORDS, has_page
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.framework.security import HEADERS, local_path, print_policy
from csms.web.pages.generic import outcomes
from csms.web.pages.generic.operation_form import FormDesign, build_form, record_keys
from csms.web.pages.generic.pickers import suggestions
from csms.web.pages.generic.present import PART_FIELDS, READERS, local_zone

Designer = Callable[[PageRequest], Awaitable[FormDesign]]


def _requested_operation(ctx: PageRequest) -> Operation:
    operation = ctx.operations.get(ctx.request.path.removeprefix("/do/").replace(".", " "))
    if operation is None or not has_page(operation):
        raise NotFound("no-such-page")
    if not ctx.may(operation.command):
        raise Forbidden("page-forbidden")
    return operation


async def _plain_design(_: PageRequest) -> FormDesign:
    return FormDesign()


async def _show(designer: Designer, ctx: PageRequest) -> web.StreamResponse:
    operation, query = _requested_operation(ctx), ctx.request.query
    if "suggest" in query:
        found = await suggestions(ctx, operation, query["suggest"], query.get("search", ""))
        return web.json_response([[each.value, each.label] for each in found], headers=HEADERS)
    if operation.changes_state:
        return await form_page(ctx, operation, await designer(ctx))
    return await _result_page(ctx, operation, await ctx.run(operation, **forms.read_form(operation, query, ctx.zone)))


async def _submit(designer: Designer, ctx: PageRequest) -> web.StreamResponse:
    """Run an operation from its form. Then show the form with the problem, the result, or the record's page."""
    operation = _requested_operation(ctx)
    if ctx.text("again"):  # back from a dry run
        return await form_page(ctx, operation, await designer(ctx))
    record, command = RECORDS.get(operation.command.partition(" ")[0]), operation.command
    try:
        given = forms.read_form(operation, ctx.form, ctx.zone)
        if (answer := answer_if_unchanged(ctx, operation)) is not None:
            return answer
        result = await ctx.run(operation, **given)
    except Failure as failure:
        return await form_page(ctx, operation, await designer(ctx), failure)
    if given.get("dry_run"):
        return await _preview_page(ctx, operation, result)
    key, back = getattr(result, record.key, None) if record else None, _back(ctx)
    if record and key and record.key in forms.key_fields(operation) and command != "charger replace":
        given[record.key] = key  # as it is stored: it may have been made up, or typed as a PIN
    if record and key and command.endswith((" add", " set")):
        back = addresses.of_record(record.path, key)
    if record and command.endswith(" remove"):
        back = f"/{record.path}"
    name = await outcomes.subject(ctx, operation, given | ({"name": given["rename"]} if "rename" in given else {}))
    if _has_news(ctx, operation, result):
        return await _result_page(ctx, operation, result, done=outcomes.done(ctx.language, command, name))
    return ctx.redirect(back, outcomes.toast(ctx.language, command, name))


def answer_if_unchanged(ctx: PageRequest, operation: Operation) -> web.Response | None:
    """Return the way back if a form that edits came back as it was shown."""
    keys = {*record_keys(operation), PART_FIELDS.get(operation.command), "solar"}
    is_editing = operation.command in READERS and any(name.startswith("was.") for name in ctx.form)
    if is_editing and forms.changed_fields(operation, ctx.form) <= keys:
        return ctx.redirect(_back(ctx), ctx.language.gettext("Nothing was changed"))
    return None


def _has_news(ctx: PageRequest, operation: Operation, result: Any) -> bool:
    """Return whether a result needs a page of its own."""
    return not isinstance(result, Removed) and (operation.calls_external or not _is_shown_elsewhere(ctx, operation))


def _is_shown_elsewhere(ctx: PageRequest, operation: Operation) -> bool:
    """Return whether some other page shows this kind of result. One such as a password can be seen only now."""

    def model(of: Operation) -> object:
        return next(iter(get_args(of.returns)), of.returns)

    return any(model(other) is model(operation) for other in ctx.operations.values() if not other.changes_state)


def _back(ctx: PageRequest) -> str:
    return local_path(ctx.request.query.get("back"), "/")


async def _heading(ctx: PageRequest, operation: Operation) -> dict[str, Any]:
    about = await outcomes.subject(ctx, operation, ctx.request.query)
    return {"command": operation.command, "about": about, "help": operation.description, "back": _back(ctx)}


async def form_page(
    ctx: PageRequest, operation: Operation, design: FormDesign, problem: Failure | None = None
) -> web.Response:
    """Return an operation's form. With a `problem`, it holds what was sent."""
    form = await build_form(ctx, operation, ctx.request.query, problem, design)
    loss = outcomes.LOSSES.get(operation.command)
    values = {
        "form": form,
        "zone": form.zone,
        "is_destructive": bool(loss),
        "loss": loss and ctx.language.gettext(loss),
    }
    values |= await _heading(ctx, operation) | dict(design.values)
    return ctx.page(design.template, problem.http_status if problem else 200, **values)


async def _preview_page(ctx: PageRequest, operation: Operation, result: object) -> web.StreamResponse:
    """Show a dry run, with a button that sends the same form for real."""
    fields = [forms.refill(field, ctx.form) for field in forms.fields_of(operation)]
    files = [
        field for field in fields if field.kind == "file" and field.name in forms.changed_fields(operation, ctx.form)
    ]
    own = "csrf", "form-id", "dry_run", *(f"{part}.{field.name}" for field in files for part in ("kept", "filename"))
    sent = [(name, value) for name, value in ctx.form.items() if isinstance(value, str) and name not in own]
    values = {"sent": sent, "files": files, "is_destructive": operation.command in outcomes.LOSSES}
    return await _result_page(ctx, operation, result, "operations/preview", **values)


async def _result_page(
    ctx: PageRequest, operation: Operation, result: object, template: str = "operations/result", **values: Any
) -> web.StreamResponse:
    if isinstance(result, Download):
        return await (send_printable(result) if result.name.endswith(".html") else send_file(ctx.request, result))
    shown = {"result": as_data(result), "columns": operation.columns, "more": getattr(result, "next", None), "done": ""}
    shown["is_searched"] = issubclass(operation.input, ListQuery)
    if "dry_run" in operation.input.model_fields:  # its times are shown in the zone that they were read in
        own = ctx.text("timezone").strip()
        shown["zone"] = ZoneInfo(valid_zone(own)) if own else await local_zone(ctx, operation, {})
    return ctx.page(template, **shown | await _heading(ctx, operation) | values)


async def send_printable(file: Download) -> web.Response:
    """Send a printable page that we have made. Never pass a file from a charger, since it would be shown as HTML."""
    page = b"".join([part async for part in file.read(0, file.size)])
    headers = HEADERS | {"Content-Security-Policy": print_policy(page)}
    return web.Response(body=page, content_type="text/html", charset="utf-8", headers=headers)


async def send_attachment(file: Download) -> web.Response:
    """Send a file that we have made, for the browser to save."""
    body = b"".join([part async for part in file.read(0, file.size)])
    headers = {"Content-Disposition": content_disposition_header("attachment", filename=file.name)}
    return web.Response(body=body, content_type=mimetypes.guess_type(file.name)[0], headers=headers)


def form_routes(command: str, designer: Designer) -> list[PageRoute]:
    """Return the routes of an operation's form. `designer` finds the fields that it acts on in the query."""
    path, handlers = addresses.of_operation(command), {"GET": _show, "POST": _submit}
    return [PageRoute(method, path, functools.partial(handler, designer)) for method, handler in handlers.items()]


ROUTES = form_routes("{command}", _plain_design)
