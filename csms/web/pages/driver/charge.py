"""Starting a charger from a phone."""

from http import HTTPStatus

from aiohttp import web

from csms.authorization.driver_links import signed_in_driver
from csms.common.errors import Failure
from csms.driver_portal import qr_start
from csms.driver_portal.refusals import advice_for_cause, reserve_advice, start_advice
from csms.roaming.driver_commands import HostRefused
from csms.roaming.ispcp.public_charger_info import public_charger_info
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute
from csms.web.pages.visitor.offer import visitor_page


async def _scanned(ctx: PageRequest) -> web.Response:
    """Answer a charger's QR code. Our own driver goes straight on, and others choose how to pay."""
    info = await public_charger_info(ctx.services, ctx.request.raw_path)
    if await signed_in_driver(ctx.services, ctx.cookies.get(Audience.DRIVER)):
        return ctx.redirect(f"/me/charge?{info.query}")
    offline = advice_for_cause("offline", ctx.provider_name)
    page = await visitor_page(ctx, info)
    return ctx.page("driver/scanned", info=info, offline=offline, offers=[], own=[]) if page is None else page


async def _charge(ctx: PageRequest) -> web.Response:
    """Show a charger's connectors or the price of one, and start that once the driver has pressed the button."""
    query, quote, failed = ctx.request.query, None, None
    code = query.get("code") or query.get("token") or ""
    scan = {"code": code, "connector": query.get("connector") or None}
    try:
        quote = await ctx.run(qr_start.quote, **scan)
        if ctx.text("reserve"):
            await ctx.run(qr_start.reserve, **scan, card=ctx.text("card") or None)
            return ctx.redirect("/me/")
        if ctx.form:
            started = await ctx.run(qr_start.start, **scan, card=ctx.text("card") or None)
            done = ctx.language.gettext(
                "{charger}, connector {number} is starting", charger=started.charger, number=started.connector
            )
            return ctx.redirect("/me/", "" if quote.on_site else done)  # its card on that page says so
    except Failure as failure:
        failed = failure
    return ctx.page(
        "driver/charge",
        # A proxy may put a page of its own in the place of a server's error.
        status=min(failed.http_status, HTTPStatus.CONFLICT) if failed else HTTPStatus.OK,
        code=code,
        quote=quote,
        problem=failed and (reserve_advice if ctx.text("reserve") else start_advice)(failed, ctx.provider_name),
        note=failed.note if isinstance(failed, HostRefused) else None,
        advice=lambda cause: advice_for_cause(cause, ctx.provider_name),
    )


ROUTES = [
    PageRoute("GET", "/ispcp/charger", _scanned, Audience.ANYBODY),
    PageRoute("GET", "/me/charge", _charge, Audience.DRIVER),
    PageRoute("POST", "/me/charge", _charge, Audience.DRIVER),
]
