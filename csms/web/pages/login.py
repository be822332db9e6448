"""Signing in and out, and choosing a password."""

from aiohttp import web

from csms.auth.login import LINK_EXPIRED, MAX_AGE
from csms.auth.passwords import MIN_LENGTH
from csms.common.errors import Failure, Invalid, NotFound, TooMany, Unauthenticated
from csms.web.pages.framework import addresses
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute
from csms.web.pages.framework.security import local_path
from csms.web.proxies import client_address


def ask_to_sign_in(visit: PageRequest) -> web.Response:
    wanted = str(visit.request.rel_url)
    return visit.redirect(addresses.with_query("/sign-in", next=None if wanted in ("/", "/sign-out") else wanted))


def _enter(visit: PageRequest, secret: str, done: str = "") -> web.Response:
    visit.cookies.set(Audience.OPERATOR, secret, MAX_AGE)
    return visit.redirect(local_path(visit.request.query.get("next"), "/"), done)


def _form(visit: PageRequest, template: str, problem: Failure | None, **values: object) -> web.Response:
    status = 200 if problem is None else 400 if isinstance(problem, Unauthenticated) else problem.http_status
    return visit.page(template, status=status, problem=problem, least=MIN_LENGTH, **values)


async def _sign_in(visit: PageRequest) -> web.Response:
    problem = None
    if visit.form:
        try:
            name, password = visit.text("name"), visit.text("password")
            return _enter(visit, await visit.sign_in.with_password(name, password, client_address(visit.request)))
        except (Unauthenticated, TooMany) as refusal:
            problem = refusal
    return _form(visit, "sign_in", problem)


async def _follow_link(visit: PageRequest) -> web.Response:
    return _enter(visit, await visit.sign_in.with_link(visit.request.match_info["secret"]))


async def _choose_password(visit: PageRequest) -> web.Response:
    link, problem = visit.request.match_info["secret"], None
    if (name := await visit.sign_in.name_of_link(link, "password")) is None:
        raise NotFound(LINK_EXPIRED)
    if visit.form:
        try:
            return _enter(visit, await visit.sign_in.set_password(link, _new_password(visit)))
        except Invalid as refusal:
            problem = refusal
    return _form(visit, "password", problem, name=name)


async def _change_password(visit: PageRequest) -> web.Response:
    assert visit.principal
    problem = None
    if visit.form:
        try:
            old, new, address = visit.text("old"), _new_password(visit), client_address(visit.request)
            return _enter(visit, await visit.sign_in.change_password(visit.principal, old, new, address), "saved")
        except (Invalid, Unauthenticated, TooMany) as refusal:
            problem = refusal
    return _form(visit, "password", problem, name=visit.principal.name)


def _new_password(visit: PageRequest) -> str:
    if visit.text("password") != visit.text("again"):
        raise Invalid("the two passwords differ")
    return visit.text("password")


async def _sign_out(visit: PageRequest) -> web.Response:
    await visit.sign_in.sign_out(visit.cookies.remove(Audience.OPERATOR))
    return visit.redirect("/sign-in")


ROUTES = [
    *(PageRoute(method, "/sign-in", _sign_in, Audience.ANYBODY) for method in ("GET", "POST")),
    *(PageRoute(method, "/password/{secret}", _choose_password, Audience.ANYBODY) for method in ("GET", "POST")),
    *(PageRoute(method, "/password", _change_password) for method in ("GET", "POST")),
    PageRoute("GET", "/sign-in/{secret}", _follow_link, Audience.ANYBODY),
    PageRoute("POST", "/sign-out", _sign_out),
]
