"""Signing in and out, and choosing a password."""

from aiohttp import web

from csms.auth.login import LINK_EXPIRED, MAX_AGE
from csms.auth.passwords import MIN_LENGTH
from csms.common.errors import Failure, Invalid, NotFound, TooMany, Unauthenticated
from csms.web.pages.framework import addresses
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute
from csms.web.pages.framework.security import local_path
from csms.web.requests import client_address

_WITHOUT_PAGE = "/sign-out", "/language"  # forms are sent there, but nothing can be opened


def ask_to_sign_in(ctx: PageRequest) -> web.Response:
    """Redirect to the sign-in page, which then leads back to the page that was asked for."""
    wanted = str(ctx.request.rel_url)
    return ctx.redirect(addresses.with_query("/sign-in", next=None if wanted in ("/", *_WITHOUT_PAGE) else wanted))


def _signed_in(ctx: PageRequest, secret: str, toast: str = "") -> web.Response:
    """Set the sign-in cookie, and redirect to the page that was asked for."""
    ctx.cookies.set(Audience.OPERATOR, secret, MAX_AGE)
    return ctx.redirect(local_path(ctx.request.query.get("next"), "/"), toast)


def _form(ctx: PageRequest, template: str, problem: Failure | None, **values: object) -> web.Response:
    status = 200 if problem is None else 400 if isinstance(problem, Unauthenticated) else problem.http_status
    return ctx.page(f"login/{template}", status=status, problem=problem, min_length=MIN_LENGTH, **values)


async def _sign_in(ctx: PageRequest) -> web.Response:
    problem = None
    if ctx.form:
        try:
            name, password = ctx.text("name"), ctx.text("password")
            return _signed_in(ctx, await ctx.sign_in.with_password(name, password, client_address(ctx.request)))
        except (Unauthenticated, TooMany) as failure:
            problem = failure
    return _form(ctx, "sign_in", problem)


async def _follow_link(ctx: PageRequest) -> web.Response:
    return _signed_in(ctx, await ctx.sign_in.with_link(ctx.request.match_info["secret"]))


async def _choose_password(ctx: PageRequest) -> web.Response:
    link, problem = ctx.request.match_info["secret"], None
    if (name := await ctx.sign_in.name_of_link(link, "password")) is None:
        raise NotFound(LINK_EXPIRED)
    if ctx.form:
        try:
            return _signed_in(ctx, await ctx.sign_in.set_password(link, _new_password(ctx)))
        except Invalid as failure:
            problem = failure
    return _form(ctx, "password", problem, name=name)


async def _change_password(ctx: PageRequest) -> web.Response:
    assert ctx.principal
    problem = None
    if ctx.form:
        try:
            old, new, address = ctx.text("old"), _new_password(ctx), client_address(ctx.request)
            return _signed_in(
                ctx, await ctx.sign_in.change_password(ctx.principal, old, new, address), ctx.language.gettext("Saved")
            )
        except (Invalid, Unauthenticated, TooMany) as failure:
            problem = failure
    return _form(ctx, "password", problem, name=ctx.principal.name)


def _new_password(ctx: PageRequest) -> str:
    if ctx.text("password") != ctx.text("again"):
        raise Invalid("passwords-differ")
    return ctx.text("password")


async def _sign_out(ctx: PageRequest) -> web.Response:
    await ctx.sign_in.sign_out(ctx.cookies.remove(Audience.OPERATOR))
    return ctx.redirect("/sign-in")


ROUTES = [
    *(PageRoute(method, "/sign-in", _sign_in, Audience.ANYBODY) for method in ("GET", "POST")),
    *(PageRoute(method, "/password/{secret}", _choose_password, Audience.ANYBODY) for method in ("GET", "POST")),
    *(PageRoute(method, "/password", _change_password) for method in ("GET", "POST")),
    PageRoute("GET", "/sign-in/{secret}", _follow_link, Audience.ANYBODY),
    PageRoute("POST", "/sign-out", _sign_out),
]
