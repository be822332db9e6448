"""How a driver signs in and out: with their personal link, or with the link or the code in an email."""

from aiohttp import web

from csms.authorization.driver_links import MAX_AGE, sign_in_by_link, sign_out
from csms.common.errors import Conflict, Failure, Invalid, NotFound, TooMany
from csms.driver_portal.email_sign_in import LIFETIME, MINUTES, SignInAsked, SignInOffer
from csms.web.pages.framework.addresses import with_query
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute
from csms.web.pages.framework.security import local_path
from csms.web.requests import client_address

_ASKED = "asked"  # the cookie of a browser that waits for an email. It outlasts the closing of an installed page


def ask_for_link(ctx: PageRequest) -> web.Response:
    """Return the page for a driver who is not signed in. Signing in leads back to the page that they asked for."""
    ctx.audience = Audience.ANYBODY  # its form is a visitor's
    wanted = str(ctx.request.rel_url) if ctx.request.method == "GET" else "/me/"
    template = "driver/sign_in/code" if ctx.cookies.get(_ASKED) else "driver/stranger"
    return ctx.page(template, status=403, problem=None, wanted=wanted, minutes=MINUTES)


def _form(ctx: PageRequest, template: str, problem: Failure | None = None) -> web.Response:
    status = problem.http_status if problem else 200
    response = ctx.page(f"driver/{template}", status=status, problem=problem, wanted=_wanted(ctx), minutes=MINUTES)
    if isinstance(problem, TooMany):
        response.headers["Retry-After"] = str(problem.retry_seconds)
    return response


def _wanted(ctx: PageRequest) -> str:
    path = local_path(ctx.request.query.get("next"), "/me/")
    return path if path.startswith("/me/") else "/me/"


async def _ask_for_email(ctx: PageRequest) -> web.Response:
    if not ctx.form:
        return _form(ctx, "stranger")
    browser = ctx.cookies.get(_ASKED) or ctx.cookies.get(Audience.ANYBODY)
    client, language = client_address(ctx.request), ctx.browser_language
    try:
        await ctx.email_sign_in.ask(
            SignInAsked(ctx.text("email"), client, browser, ctx.text("form-id"), language, _wanted(ctx))
        )
    except (Invalid, TooMany, Conflict) as failure:
        return _form(ctx, "stranger", failure)
    ctx.cookies.set(_ASKED, browser, LIFETIME)
    return ctx.redirect(with_query("/me/sign-in/code", next=_wanted(ctx)))


async def _enter_code(ctx: PageRequest) -> web.Response:
    if not ctx.form:
        return _form(ctx, "sign_in/code")
    visitor = ctx.cookies.get(Audience.ANYBODY)
    try:
        offer = await ctx.email_sign_in.offer_of_code(ctx.text("code"), ctx.cookies.get(_ASKED) or visitor, visitor)
        return await _accept_or_choose(ctx, offer)
    except Invalid as failure:
        return _form(ctx, "sign_in/code", failure)
    except NotFound as failure:
        ctx.cookies.remove(_ASKED)
        return _form(ctx, "stranger", failure)


async def _follow_mailed_link(ctx: PageRequest) -> web.Response:
    try:
        link, visitor = ctx.request.match_info["secret"], ctx.cookies.get(Audience.ANYBODY)
        return await _accept_or_choose(ctx, await ctx.email_sign_in.offer_of_link(link, visitor))
    except NotFound as failure:
        return _form(ctx, "stranger", failure)


async def _accept_or_choose(ctx: PageRequest, offer: SignInOffer) -> web.Response:
    """Sign in if a button was pressed and it is clear as whom. Otherwise show a button for each driver."""
    chosen = [key for key in offer.drivers if len(offer.drivers) == 1 or ctx.text("driver") == str(key)]
    if not (ctx.form and chosen):
        return ctx.page("driver/sign_in/confirm", drivers=offer.drivers)
    secret = await ctx.email_sign_in.accept(offer, chosen[0], ctx.cookies.get(Audience.ANYBODY))
    ctx.cookies.remove(_ASKED)
    return await _signed_in(ctx, secret, offer.return_path)


async def _follow_personal_link(ctx: PageRequest) -> web.Response:
    secret = await sign_in_by_link(ctx.services, ctx.request.match_info["secret"], ctx.cookies.get(Audience.DRIVER))
    if secret is None:
        raise NotFound("driver-link-invalid")
    return await _signed_in(ctx, secret, "/me/")


async def _signed_in(ctx: PageRequest, secret: str, path: str) -> web.Response:
    """Give a device its secret, and end the sign-in that it had before."""
    if (former := ctx.cookies.get(Audience.DRIVER)) and former != secret:
        await sign_out(ctx.services, former)
    ctx.cookies.set(Audience.DRIVER, secret, MAX_AGE)
    return ctx.redirect(path)


async def _sign_out(ctx: PageRequest) -> web.Response:
    await sign_out(ctx.services, ctx.cookies.remove(Audience.DRIVER))
    return ctx.redirect("/me/sign-in", ctx.language.gettext("You are signed out"))


_FORMS = {"": _ask_for_email, "/code": _enter_code, "/link/{secret}": _follow_mailed_link}
ROUTES = [
    PageRoute("GET", "/me/link/{secret}", _follow_personal_link, Audience.ANYBODY),
    *(
        PageRoute(method, f"/me/sign-in{path}", handler, Audience.ANYBODY)
        for path, handler in _FORMS.items()
        for method in ("GET", "POST")
    ),
    PageRoute("POST", "/me/sign-out", _sign_out, Audience.DRIVER),
]
