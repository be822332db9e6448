"""The page of any operation: its form, and then its result."""

import functools
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, get_args

from aiohttp import web

from csms.common.errors import Failure, Forbidden, NotFound
from csms.operations.declare import Download, Operation, Removed
from csms.web.pages.framework import addresses, forms, wording
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.navigation import RECORDS
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.framework.security import HEADERS, local_path, print_policy

_SHORT_FORM, _MAX_SUGGESTIONS = 6, 200
# A long form shows these, those that are required and those in its example. The rest are folded away.
_COMMON_FIELDS = {"site", "circuit", "driver", "tariff", "policy", "timezone", "max_amps", "connectors"}
_COMMON_FIELDS |= {"note", "email", "currency", "per_kwh", "vat", "until", "valid_until", "dry_run", "per_mwh"}
# For a field of each name: the list that suggests its values, and which of its columns.
_SUGGESTED = {noun: (f"{noun} list", RECORDS[noun].key) for noun in ("site", "charger", "driver", "tariff", "peer")}
_SUGGESTED |= {"token": ("token list", "id"), "circuit": ("circuit list", "name")}
# The verbs whose button is red.
_DESTRUCTIVE = {"remove", "remove-root", "erase", "retire", "release", "revoke", "revoke-certificates", "unlink"}
_DESTRUCTIVE |= {"block", "void", "credit", "write-off", "close"}


class FormDesign(NamedTuple):
    """What makes a form more than its operation's fields."""

    template: str = "operations/form"  # another one extends this, and fills its blocks
    values: Mapping[str, object] = {}  # for that template
    present: Mapping[str, object] | None = None  # the values as they are now, by field; only changes are sent
    fields: Sequence[str] | None = None  # only these are shown, in this order


Designer = Callable[[PageRequest], Awaitable[FormDesign]]


class OperationForm(NamedTuple):
    """An operation's form, ready to show."""

    command: str
    fixed: dict[str, str]  # sent as hidden fields
    fields: list[forms.FormField]
    folded: list[forms.FormField]  # under "More settings"
    suggestions: dict[str, list[str]]
    problem: Failure | None

    @property
    def faulty(self) -> str | None:
        """The field at which the problem is shown, if there is one."""
        names = [field.name for field in self.fields + self.folded]
        return self.problem.field if self.problem and self.problem.field in names else None

    @property
    def is_unfolded(self) -> bool:
        """Whether to open the folded fields, because the problem is in one of them or advises one."""
        advised = _flags_in(str(self.problem))
        return any(field.name == self.faulty or field.name in advised for field in self.folded)


async def build_form(
    ctx: PageRequest, operation: Operation, given: Mapping[str, str], problem: Failure | None, design: FormDesign
) -> OperationForm:
    """Return an operation's form, filled in from `given` and the record, or as it was sent if there is a `problem`.

    A given field that says what the operation acts on cannot be changed.
    """
    command, fields = operation.command, forms.fields_of(operation)
    keys = {*forms.key_fields(operation), *(["site"] if command.startswith("circuit") else [])}
    fixed = {name: value for name, value in given.items() if name in keys}
    if problem:
        shown = [forms.refill(field, ctx.form) for field in fields]
    else:
        record = await _record_to_edit(ctx, operation, fixed) if design.present is None else design.present
        shown = [forms.prefill(field, record, ctx.zone) for field in fields]
        shown = [replace(field, value=given[field.name]) if field.name in given else field for field in shown]
    # A command for one charger has no use for the field that sends it to a whole site.
    hidden = {*fixed, *(["site"] if operation.path.startswith("/charger-commands") and fixed else [])}
    shown = sorted((field for field in shown if field.name not in hidden), key=lambda field: field.name not in keys)
    common = _COMMON_FIELDS | keys | _flags_in(operation.example)
    folded = [f for f in shown if len(shown) > _SHORT_FORM and not f.required and f.name not in common]
    if design.fields is not None:
        shown, folded = [field for name in design.fields for field in shown if field.name == name], []
    suggestions = {f.name: await _suggest(ctx, *_SUGGESTED[f.name]) for f in shown if f.name in _SUGGESTED}
    return OperationForm(command, fixed, [f for f in shown if f not in folded], folded, suggestions, problem)


def _flags_in(text: str) -> set[str]:
    """Return the fields whose command-line flags a text names."""
    return {flag.replace("-", "_") for flag in re.findall(r"--([\w-]+)", text)}


async def _record_to_edit(ctx: PageRequest, operation: Operation, fixed: Mapping[str, str]) -> Mapping[str, Any]:
    """Return the present values of the record that an operation edits, or none."""
    noun, _, verb = operation.command.partition(" ")
    if verb != "set" or operation.method != "PATCH" or not fixed.keys() >= {*operation.path_fields}:
        return {}
    if ctx.may(f"{noun} show"):
        record: dict[str, Any] = as_data(await ctx.run(f"{noun} show", **fixed))
        return record | (record.get("terms") or {})
    rows = as_data(await ctx.run_if_allowed(f"{noun} list", search=fixed.get("name")) or [])
    matches = [row for row in rows if all(row.get(name) == value for name, value in fixed.items())]
    return dict(matches[0]) if matches else {}


async def _suggest(ctx: PageRequest, command: str, column: str) -> list[str]:
    found = await ctx.run_if_allowed(command, limit=_MAX_SUGGESTIONS) or []
    return [*dict.fromkeys(getattr(each, column) for each in found)]


def _has_page(operation: Operation) -> bool:
    """Return whether an operation has a page. Of those with a file or a stream, only the ones that print do."""
    is_file = operation.takes_stream or operation.gives_stream
    return operation.command.endswith(" print") or not (is_file or operation.is_live)


def _requested_operation(ctx: PageRequest) -> Operation:
    operation = ctx.operations.get(ctx.request.path.removeprefix("/do/").replace(".", " "))
    if operation is None or not _has_page(operation):
        raise NotFound("no-such-page")
    if not ctx.may(operation.command):
        raise Forbidden("page-forbidden")
    return operation


async def _plain_design(_: PageRequest) -> FormDesign:
    return FormDesign()


async def _show(designer: Designer, ctx: PageRequest) -> web.StreamResponse:
    operation = _requested_operation(ctx)
    if operation.changes_state:
        return await _form_page(ctx, operation, await designer(ctx))
    given = forms.read_form(operation, ctx.request.query, ctx.zone)
    return await _result_page(ctx, operation, await ctx.run(operation, **given))


async def _submit(designer: Designer, ctx: PageRequest) -> web.StreamResponse:
    """Run an operation from its form. Then show the form with the problem, the result, or the record's page."""
    operation = _requested_operation(ctx)
    try:
        result = await ctx.run(operation, **forms.read_form(operation, ctx.form, ctx.zone))
    except Failure as failure:
        return await _form_page(ctx, operation, await designer(ctx), failure)
    record, back = RECORDS.get(operation.command.partition(" ")[0]), _back(ctx)
    if isinstance(result, Removed):
        is_gone = record and operation.command.endswith(" remove")
        return ctx.redirect(f"/{record.path}" if record and is_gone else back, ctx.language.gettext("Done"))
    if operation.calls_external or not _is_shown_elsewhere(ctx, operation):
        return await _result_page(ctx, operation, result)
    if record and hasattr(result, record.key) and operation.command.endswith((" add", " set")):
        back = addresses.of_record(record.path, getattr(result, record.key))
    return ctx.redirect(back, ctx.language.gettext("Saved"))


def _is_shown_elsewhere(ctx: PageRequest, operation: Operation) -> bool:
    """Return whether some other page shows this kind of result. One such as a password can be seen only now."""

    def model(of: Operation) -> object:
        return next(iter(get_args(of.returns)), of.returns)

    return any(model(other) is model(operation) for other in ctx.operations.values() if not other.changes_state)


def _back(ctx: PageRequest) -> str:
    return local_path(ctx.request.query.get("back"), "/")


def _heading(ctx: PageRequest, operation: Operation) -> dict[str, Any]:
    about = [ctx.request.query[name] for name in forms.key_fields(operation) if name in ctx.request.query]
    return {
        "command": operation.command,
        "about": f"{wording.noun(operation.command)} {about[0]}" if about and about[0].isdigit() else " ".join(about),
        "help": operation.description,
        "back": _back(ctx),
    }


async def _form_page(
    ctx: PageRequest, operation: Operation, design: FormDesign, problem: Failure | None = None
) -> web.Response:
    form = await build_form(ctx, operation, ctx.request.query, problem, design)
    status, values = problem.http_status if problem else 200, _heading(ctx, operation) | dict(design.values)
    is_destructive = operation.command.endswith(tuple(_DESTRUCTIVE))
    return ctx.page(design.template, status, form=form, is_destructive=is_destructive, **values)


async def _result_page(ctx: PageRequest, operation: Operation, result: object) -> web.StreamResponse:
    if isinstance(result, Download):
        return await send_printable(result)
    values = {"result": as_data(result), "columns": operation.columns, "more": getattr(result, "next", None)}
    return ctx.page("operations/result", **values, **_heading(ctx, operation))


async def send_printable(file: Download) -> web.Response:
    """Send a printable page that we have made. Never pass a file from a charger, since it would be shown as HTML."""
    page = b"".join([part async for part in file.read(0, file.size)])
    headers = HEADERS | {"Content-Security-Policy": print_policy(page)}
    return web.Response(body=page, content_type="text/html", charset="utf-8", headers=headers)


def form_routes(command: str, designer: Designer) -> list[PageRoute]:
    """Return the routes of an operation's form. `designer` finds the fields that it acts on in the query."""
    path, handlers = addresses.of_operation(command), {"GET": _show, "POST": _submit}
    return [PageRoute(method, path, functools.partial(handler, designer)) for method, handler in handlers.items()]


ROUTES = form_routes("{command}", _plain_design)
