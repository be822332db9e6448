"""The guide through a new installation: give a name, add a site and a charger, connect it, and add a card."""

from typing import Any

from aiohttp import web

from csms.common.errors import Failure, Forbidden, NotFound
from csms.operations.token_masks import is_mask
from csms.power.admin.readiness import Readiness
from csms.web.pages.framework import forms
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.operation_form import FormDesign, build_form

# For each step with a form: its operation, the fields that a beginner needs, and the page that follows.
_FORMS = {
    "name": ("provider set", ("name",), "/start?site"),
    "site": ("site add", ("name", "limit_amps", "phases", "timezone"), "/start"),
    "charger": ("charger add", ("id", "site", "max_amps", "connectors"), None),
    "card": ("token add", ("id", "driver"), "/start"),
}
_MAX_SITES = 10


async def _show(
    ctx: PageRequest, step: str | None = None, problem: Failure | None = None, credentials: Any = None
) -> web.Response:
    """Show a step, by default the next one. That follows from what exists, so the guide can be taken up again."""
    if not ctx.may("site add"):
        raise Forbidden("first-run-forbidden")
    sites, provider = await ctx.run("site list", limit=_MAX_SITES), await ctx.run("provider show")
    charger = await _charger(ctx, credentials.id if credentials else ctx.request.query.get("connect"))
    done = {
        **({"name": bool(provider.name or provider.legal_name)} if ctx.may("provider set") else {}),
        "site": bool(sites),
        "charger": bool(charger),
        "connect": bool(charger and charger.state != "commissioning"),
        "card": bool(await ctx.run("token list", limit=1)) or bool(charger and charger.free),
    }
    step, form = step or _next_step(ctx, done), None
    if step in _FORMS:
        command, names, _ = _FORMS[step]
        given = {"site": {"timezone": str(ctx.zone), "phases": "3"}, "charger": {"site": sites and sites[0].name}}
        form = await build_form(ctx, ctx.operations[command], given.get(step, {}), problem, FormDesign(fields=names))
    unknown = await ctx.run("token unknown", limit=3) if step == "card" else []
    return ctx.page(
        "first_run",
        status=problem.http_status if problem else 200,
        step=step,
        done=done,
        form=form,
        charger=charger,
        credentials=credentials,
        attempts=await ctx.run("charger attempts", limit=3) if step == "connect" else [],
        unknown=[seen for seen in unknown if not is_mask(seen.id)],
        **(await _outcome(ctx, sites) if step == "check" else {}),
    )


async def _charger(ctx: PageRequest, named: str | None) -> Any:
    """Return the charger that the guide is about, if there is one."""
    return (
        await ctx.run("charger show", id=named) if named else next(iter(await ctx.run("charger list", limit=1)), None)
    )


def _next_step(ctx: PageRequest, done: dict[str, bool]) -> str:
    query = ctx.request.query
    if done["charger"] and "connect" in query:
        return "connect"
    may_wait = {"name": done["site"] or "site" in query, "connect": done["card"] or "later" in query}
    return next((step for step, is_done in done.items() if not (is_done or may_wait.get(step))), "check")


async def _outcome(ctx: PageRequest, sites: list[Any]) -> dict[str, Any]:
    """Return a site where a car can charge. Failing that, return the first with a charger, and what it lacks."""
    sites, checked = [site for site in sites if site.chargers] or sites[:1], list[Readiness]()
    for site in sites:
        checked.append(await ctx.run("site ready", name=site.name))
        if checked[-1].ready:
            return {"site": site, "readiness": checked[-1]}
    return {"site": sites[0], "readiness": checked[0], "is_mask": is_mask}


async def _submit(ctx: PageRequest) -> web.Response:
    if (step := ctx.text("step")) not in _FORMS:
        raise NotFound("first-run-no-such-step")
    command, _, following = _FORMS[step]
    operation = ctx.operations[command]
    try:
        result = await ctx.run(operation, **forms.read_form(operation, ctx.form, ctx.zone))
    except Forbidden:
        raise
    except Failure as failure:
        return await _show(ctx, step, failure)
    return ctx.redirect(following) if following else await _show(ctx, "connect", credentials=result)


ROUTES = [PageRoute("GET", "/start", _show), PageRoute("POST", "/start", _submit)]
