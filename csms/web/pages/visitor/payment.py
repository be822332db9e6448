"""The page of one visit or top-up. The secret in its address is all that its payer needs."""

from datetime import timedelta

from aiohttp import web
from aiohttp.helpers import content_disposition_header

from csms.authorization.driver_links import fingerprint
from csms.card_payments import top_ups
from csms.card_payments.payments import PAYMENTS_DUE, mark_due
from csms.card_payments.receipts import receipt_pdf
from csms.card_payments.views import VisitView, top_up_views, visit_views
from csms.card_payments.visits.charging import ask_to_stop
from csms.common.errors import NotFound
from csms.common.messages import Message
from csms.db.pool import Row
from csms.driver_portal.refusals import advice_for_cause
from csms.sessions.signed.transparency import signed_file
from csms.sessions.supervisor import REVIEW_WANTED
from csms.tariffs.versions import load_versions
from csms.tariffs.wording import price_list
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute
from csms.web.pages.generic.actions import send_attachment
from csms.web.public_limits import PUBLIC_LIMITS, PublicLimits

_COOKIE, _REMEMBERED_FOR, _MAX_REMEMBERED = "visits", timedelta(days=60), 8
_FIND = """select p.id, p.state, p.checkout_url, v.id is not null as is_visit, v.tariff_version_id, c.online,
                  a.refused_since as is_stopping,
                  exists (select from sessions s join pauses on session_id = s.id
                          where s.authorization_id = a.id and pauses.ended_at is null) as is_waiting,
                  (select min(s.id) from sessions s where s.authorization_id = a.id and s.driver_id = p.driver_id
                                                      and s.signed_values <> '{}') as signed_session
           from card_payments p left join visits v using (id) left join authorizations a on a.id = v.authorization_id
           left join chargers c on c.id = a.charger_id where p.page = $1"""


def limits(ctx: PageRequest) -> PublicLimits:
    """Return the rate limits of the public routes."""
    return ctx.request.config_dict[PUBLIC_LIMITS]


def remember(ctx: PageRequest, secret: str) -> None:
    """Keep a visit in the phone, so that scanning a charger leads back to it."""
    secrets = dict.fromkeys([secret, *_remembered(ctx)])
    ctx.cookies.set(_COOKIE, ".".join([*secrets][:_MAX_REMEMBERED]), _REMEMBERED_FOR)


async def remembered_visits(ctx: PageRequest) -> list[tuple[str, VisitView]]:
    """Return this phone's visits with their secrets, newest first."""
    if not (secrets := {fingerprint(ctx.services, secret): secret for secret in _remembered(ctx)}):
        return []
    rows = await ctx.services.pool.fetch("select id, page from card_payments where page = any($1)", [*secrets])
    by_id = {key: secrets[page] for key, page in rows}
    visits = await visit_views(ctx.services.pool, "v.id = any($1) order by v.id desc", [*by_id])
    return [(by_id[visit.id], visit) for visit in visits]


def _remembered(ctx: PageRequest) -> list[str]:
    return [secret for secret in ctx.cookies.get(_COOKIE).split(".") if secret][:_MAX_REMEMBERED]


async def _find(ctx: PageRequest) -> tuple[Row, str]:
    """Return the payment that the address names, and the path of its page."""
    limits(ctx).pages.spend(ctx.request)
    secret = ctx.request.match_info["secret"]
    if (payment := await ctx.services.pool.fetchrow(_FIND, fingerprint(ctx.services, secret))) is None:
        raise NotFound("no-such-page")
    return payment, f"/pay/{secret}"


async def _show(ctx: PageRequest) -> web.Response:
    (payment, path), pool = await _find(ctx), ctx.services.pool
    if not payment["is_visit"]:
        (top_up,) = await top_up_views(pool, "p.id = $1", payment["id"])
        return ctx.page("visitor/top_up", top_up=top_up, path=path)
    (visit,) = await visit_views(pool, "v.id = $1", payment["id"])
    tariff = (await load_versions(pool, [payment["tariff_version_id"]])).get(payment["tariff_version_id"])
    return ctx.page(
        "visitor/visit",
        visit=visit,
        path=path,
        payment=payment,
        stop_offline=Message("advice-stop-offline"),
        prices=tariff and price_list(tariff),
        advice=lambda cause: advice_for_cause(cause, ctx.provider_name),
    )


async def _to_checkout(ctx: PageRequest) -> web.Response:
    """Go on to the provider. A browser would refuse a redirect there, since our forms may lead only to us."""
    payment, path = await _find(ctx)
    if payment["state"] != "open" or not payment["checkout_url"]:
        return ctx.redirect(path)
    response = ctx.page("visitor/to_checkout", checkout_url=payment["checkout_url"])
    response.headers["Refresh"] = f"0; url={payment['checkout_url']}"
    return response


async def _back(ctx: PageRequest) -> web.Response:
    """Take somebody back from the provider. That proves nothing, so we ask the provider."""
    payment, path = await _find(ctx)
    if payment["is_visit"]:  # a bank's app may have opened another browser
        remember(ctx, ctx.request.match_info["secret"])
    if payment["state"] == "open":
        limits(ctx).buttons.spend(ctx.request)
        await _hint(ctx, payment)
    return ctx.redirect(path)


async def _stop(ctx: PageRequest) -> web.Response:
    payment, path = await _find(ctx)
    limits(ctx).buttons.spend(ctx.request)
    if payment["state"] == "held":
        await ask_to_stop(ctx.services.pool, payment["id"], "cancelled", ctx.now)
        ctx.services.bus.publish(REVIEW_WANTED, None)
        await _hint(ctx, payment)
    return ctx.redirect(path)


async def _receipt(ctx: PageRequest) -> web.Response:
    payment, _ = await _find(ctx)
    limits(ctx).buttons.spend(ctx.request)
    name, pdf = await receipt_pdf(ctx.services, payment["id"], ctx.request.query.get("number", ""))
    headers = {"Content-Disposition": content_disposition_header("attachment", filename=name)}
    return web.Response(body=pdf, content_type="application/pdf", headers=headers)


async def _signed_readings(ctx: PageRequest) -> web.Response:
    payment, _ = await _find(ctx)
    limits(ctx).buttons.spend(ctx.request)
    if payment["signed_session"] is None:
        raise NotFound("no-such-page")
    return await send_attachment(await signed_file(ctx.services.pool, payment["signed_session"]))


async def _top_up(ctx: PageRequest) -> web.Response:
    started = await ctx.run(top_ups.top_up, amount=ctx.text("amount"), currency=ctx.text("currency"))
    return ctx.redirect(f"/pay/{started.secret}/checkout")


async def _hint(ctx: PageRequest, payment: Row) -> None:
    await mark_due(ctx.services.pool, "id = $1", payment["id"])
    ctx.services.bus.publish(PAYMENTS_DUE, None)


ROUTES = [
    PageRoute("GET", "/pay/{secret}", _show, Audience.ANYBODY),
    PageRoute("GET", "/pay/{secret}/checkout", _to_checkout, Audience.ANYBODY),
    PageRoute("GET", "/pay/{secret}/back", _back, Audience.ANYBODY),
    PageRoute("GET", "/pay/{secret}/receipt", _receipt, Audience.ANYBODY),
    PageRoute("GET", "/pay/{secret}/signed", _signed_readings, Audience.ANYBODY),
    PageRoute("POST", "/pay/{secret}/stop", _stop, Audience.ANYBODY),
    PageRoute("POST", "/me/top-up", _top_up, Audience.DRIVER),
]
