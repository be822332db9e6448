"""The guide through a new installation: add a site and a charger, connect it, and add a card."""

from aiohttp import web

from csms.common.errors import Failure, Forbidden, NotFound
from csms.operations.token_masks import is_mask
from csms.web.pages.framework import forms
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.actions import FormDesign, build_form

# For each step with a form: its operation, and the fields that a beginner needs.
_FORMS = {
    "site": ("site add", ("name", "limit_amps", "phases", "timezone")),
    "charger": ("charger add", ("id", "site", "max_amps", "connectors")),
    "card": ("token add", ("id", "driver")),
}


async def _show(ctx: PageRequest, problem: Failure | None = None, credentials: object = None) -> web.Response:
    """Show the next step. It follows from what exists, so the guide can be left and taken up again."""
    if not ctx.may("site add"):
        raise Forbidden("first-run-forbidden")
    firsts = [await ctx.run(command, limit=1) for command in ("site list", "charger list", "token list")]
    site, charger, card = (next(iter(rows), None) for rows in firsts)
    waiting = charger and charger.state == "commissioning" and "later" not in ctx.request.query and not card
    step = "site" if not site else "charger" if not charger else "connect" if waiting else "done" if card else "card"
    step = "connect" if charger and (credentials or "connect" in ctx.request.query) else step
    form = None
    if step in _FORMS:
        command, names = _FORMS[step]
        given = {"timezone": str(ctx.zone), "phases": "3", "site": site.name if site else ""}
        form = await build_form(ctx, ctx.operations[command], given, problem, FormDesign(fields=names))
    unknown = await ctx.run("token unknown", limit=3) if step == "card" else []
    return ctx.page(
        "first_run",
        status=problem.http_status if problem else 200,
        step=step,
        form=form,
        site=site,
        charger=charger,
        credentials=credentials,
        attempts=await ctx.run("charger attempts", limit=3) if step == "connect" else [],
        unknown=[seen for seen in unknown if not is_mask(seen.id)],
    )


async def _submit(ctx: PageRequest) -> web.Response:
    if (step := ctx.text("step")) not in _FORMS:
        raise NotFound("first-run-no-such-step")
    operation = ctx.operations[_FORMS[step][0]]
    try:
        result = await ctx.run(operation, **forms.read_form(operation, ctx.form, ctx.zone))
    except Failure as failure:
        return await _show(ctx, failure)
    return await _show(ctx, credentials=result) if step == "charger" else ctx.redirect("/start")


ROUTES = [PageRoute("GET", "/start", _show), PageRoute("POST", "/start", _submit)]
