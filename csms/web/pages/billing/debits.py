"""Direct debits: making a file, and a file's page with its download."""

from aiohttp import web

from csms.billing.debits.views import DebitFileDetail
from csms.common.errors import Failure, Forbidden
from csms.web.pages.framework import addresses
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.navigation import RECORDS
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic import records


async def _create(ctx: PageRequest) -> web.Response:
    """Show what a file would hold, and make it."""
    if not ctx.may("debit create"):
        raise Forbidden("page-forbidden")
    is_post, plan, problem = ctx.request.method == "POST", None, None
    given = {"on": ctx.text("on") or None, "used_elsewhere": bool(ctx.text("used_elsewhere"))}
    try:
        plan = await ctx.run("debit create", **given, dry_run=not is_post or bool(ctx.text("dry_run")))
        if plan.id:
            return ctx.redirect(addresses.of_record("debits", plan.id))
    except Failure as failure:
        problem = failure
    has_old = plan and any(each.reason.code == "debit-mandate-old" for each in plan.left_out)
    status = problem.http_status if problem and is_post else 200
    return ctx.page("bank/new_debit", status, plan=as_data(plan), problem=problem, has_old=has_old, **given)


async def _file(ctx: PageRequest) -> web.Response:
    file: DebitFileDetail = await ctx.run("debit show", id=ctx.request.match_info["key"])
    is_booked, shown = any(debit.state in ("collected", "returned") for debit in file.debits), as_data(file)
    is_new = file.state == "pending" and not is_booked
    without = [*["cancel"] * (not is_new), *["confirm"] * (file.state in ("collected", "returned"))]
    return ctx.page("bank/debit", file=shown, is_new=is_new, **records.heading(ctx, RECORDS["debit"], shown, without))


async def _download(ctx: PageRequest) -> web.Response:
    file = await ctx.run("debit get", id=ctx.request.match_info["key"])
    body = b"".join([part async for part in file.read(0, file.size)])
    headers = {"Content-Disposition": f'attachment; filename="{file.name}"'}
    return web.Response(body=body, content_type="application/xml", headers=headers)


ROUTES = [
    *(PageRoute(method, addresses.of_operation("debit create"), _create) for method in ("GET", "POST")),
    PageRoute("GET", "/debits/{key}", _file),
    PageRoute("GET", "/debits/{key}/file", _download),
]
