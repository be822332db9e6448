"""The way through an empty installation: a site, a charger, its connection, and a card."""

from aiohttp import web

from csms.common.errors import Failure, Forbidden, NotFound
from csms.operations.token_masks import is_mask
from csms.web.pages.actions import build_form
from csms.web.pages.framework import forms
from csms.web.pages.framework.request import PageRequest, PageRoute

# For each step with a form: its operation, and the fields that a beginner needs.
_FORMS = {
    "site": ("site add", ("name", "limit_amps", "phases", "timezone")),
    "charger": ("charger add", ("id", "site", "max_amps", "connectors")),
    "card": ("token add", ("id", "driver")),
}


async def _show(visit: PageRequest, problem: Failure | None = None, credentials: object = None) -> web.Response:
    """The step follows from what exists, so it can be left and taken up again."""
    if not visit.may("site add"):
        raise Forbidden("setting up needs the role operator, for every site")
    site, charger, card = [
        next(iter(await visit.run(command, limit=1)), None) for command in ("site list", "charger list", "token list")
    ]
    waiting = charger and charger.state == "commissioning" and "later" not in visit.request.query and not card
    step = "site" if not site else "charger" if not charger else "connect" if waiting else "done" if card else "card"
    step = "connect" if charger and (credentials or "connect" in visit.request.query) else step
    form = None
    if step in _FORMS:
        command, names = _FORMS[step]
        given = {"timezone": str(visit.zone), "phases": "3", "site": site.name if site else ""}
        form = await build_form(visit, visit.operations[command], given, problem)
        fields = {field.name: field for field in form.fields + form.folded}
        form = form._replace(fields=[fields[name] for name in names], folded=[])
    unknown = await visit.run("token unknown", limit=3) if step == "card" else []
    return visit.page(
        "first_run",
        status=problem.http_status if problem else 200,
        step=step,
        form=form,
        site=site,
        charger=charger,
        credentials=credentials,
        attempts=await visit.run("charger attempts", limit=3) if step == "connect" else [],
        unknown=[seen for seen in unknown if not is_mask(seen.id)],
    )


async def _submit(visit: PageRequest) -> web.Response:
    if (step := visit.text("step")) not in _FORMS:
        raise NotFound("there is no such step")
    operation = visit.operations[_FORMS[step][0]]
    try:
        result = await visit.run(operation, **forms.read_form(operation, visit.form, visit.zone))
    except Failure as failure:
        return await _show(visit, failure)
    return await _show(visit, credentials=result) if step == "charger" else visit.redirect("/start")


ROUTES = [PageRoute("GET", "/start", _show), PageRoute("POST", "/start", _submit)]
