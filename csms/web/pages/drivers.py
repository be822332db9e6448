"""The dashboard's page of one driver, and the forms that it leads to."""

import functools

from aiohttp import web

from csms.web.pages.framework import addresses, forms
from csms.web.pages.framework.request import PageRequest, PageRoute
from csms.web.pages.generic.actions import Designer, form_routes, send_attachment
from csms.web.pages.generic.lists import PageLink, link_to
from csms.web.pages.generic.operation_form import FormDesign

_CHARGES, _MONTHS, _PAYMENTS = 10, 12, 12


async def _driver(ctx: PageRequest) -> web.Response:
    driver = await ctx.run("driver show", name=ctx.request.match_info["key"])
    name, charges = driver.name, await ctx.run("driver charges", name=driver.name, limit=_CHARGES)
    tokens = await ctx.run_if_allowed("driver tokens", name=name)
    return ctx.page(
        "drivers/driver",
        section="drivers",
        driver=driver,
        standing=await ctx.run("driver status", name=name),
        need=await ctx.run("driver show-need", name=name),
        notices=await ctx.run("driver show-notices", name=name),
        tokens=tokens,
        charges=charges,
        invoices=await ctx.run("driver invoices", name=name, limit=_MONTHS),
        fees=await ctx.run("fee list", driver=name),
        statements=await ctx.run("driver statements", name=name, limit=_MONTHS),
        payments=await ctx.run_if_allowed("driver payments", name=name, limit=_PAYMENTS),
        link_to=functools.partial(link_to, ctx),
        more_actions=_more_actions(ctx, name, has_history=bool(tokens or charges or driver.balances)),
    )


def _more_actions(ctx: PageRequest, name: str, *, has_history: bool) -> list[PageLink]:
    export, erase = f"{addresses.of_record('drivers', name)}/export", link_to(ctx, "driver erase", name=name)
    links = {
        "driver link-vehicle": link_to(ctx, "driver link-vehicle", name=name),
        "fee add": link_to(ctx, "fee add", driver=name),
        "driver export": PageLink(ctx.language.gettext("Download their data"), export),
        # Afterwards the page has another name, so the way back leads to the list.
        "driver erase": erase._replace(url=addresses.of_operation("driver erase", name=name, back="/drivers")),
        "driver remove": None if has_history else link_to(ctx, "driver remove", name=name),
    }
    return [link for command, link in links.items() if link and ctx.may(command)]


async def _export(ctx: PageRequest) -> web.Response:
    return await send_attachment(await ctx.run("driver export", name=ctx.request.match_info["key"]))


async def _about_driver(template: str, ctx: PageRequest) -> FormDesign:
    """Design a form whose template shows how things stand with the driver. Without a driver, it asks for one."""
    if not (name := ctx.request.query.get("name")):
        return FormDesign()
    driver, standing = await ctx.run("driver show", name=name), await ctx.run("driver status", name=name)
    values = {"driver": driver, "standing": standing, "back": addresses.of_record("drivers", driver.name)}
    return FormDesign(template, values)


async def _lost_phone_form(ctx: PageRequest) -> FormDesign:
    design = await _about_driver("drivers/lost_phone", ctx)
    if not (name := ctx.request.query.get("name")):
        return FormDesign(fields=["name", "keep_cards", "remove_email", "replace_blocked"])
    plan, tokens = (
        await ctx.run("driver lost-phone", name=name, dry_run=True),
        await ctx.run("driver tokens", name=name),
    )
    blocked = [token for token in tokens if token.id in plan.blocked]
    choices = {
        "keep_cards": any(token.kind != "app" for token in blocked),
        "remove_email": plan.mailed_to,
        "replace_blocked": not (blocked or plan.replacements),
    }
    values = {**design.values, "plan": plan, "blocked": blocked}
    return design._replace(values=values, fields=[field for field, applies in choices.items() if applies])


async def _give_link(command: str, ctx: PageRequest) -> web.Response:
    """Run an operation that makes a link. Show the link, and whether it can charge."""
    result = await ctx.run(command, **forms.read_form(ctx.operations[command], ctx.form, ctx.zone))
    return ctx.page("drivers/new_link", section="drivers", result=result.model_dump(), problem=result.cannot_charge)


def _link_routes(command: str, designer: Designer) -> list[PageRoute]:
    give = functools.partial(_give_link, command)
    return [
        route._replace(handler=give) if route.method == "POST" else route for route in form_routes(command, designer)
    ]


_FORMS = {"unlink": "drivers/revoke", "erase": "drivers/erase", "pay": "drivers/pay"}
ROUTES = [
    PageRoute("GET", "/drivers/{key}", _driver),
    PageRoute("GET", "/drivers/{key}/export", _export),
    *_link_routes("driver link", functools.partial(_about_driver, "drivers/link")),
    *_link_routes("driver lost-phone", _lost_phone_form),
    *(
        route
        for verb, template in _FORMS.items()
        for route in form_routes(f"driver {verb}", functools.partial(_about_driver, template))
    ),
]
