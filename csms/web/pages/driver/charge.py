"""Starting a charger from a phone."""

from aiohttp import web

from csms.authorization.driver_links import signed_in_driver
from csms.common.errors import Failure
from csms.common.messages import Message
from csms.driver_portal import account, qr_start
from csms.roaming.ispcp.public_charger_info import public_charger_info
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute


async def _scanned(ctx: PageRequest) -> web.Response:
    """Answer a charger's QR code. Our own driver goes straight on, and a guest chooses their home provider."""
    info = await public_charger_info(ctx.services, ctx.request.raw_path)
    if await signed_in_driver(ctx.services, ctx.cookies.get(Audience.DRIVER)):
        return ctx.redirect(f"/me/charge?{info.code.query()}")
    return ctx.page("driver/scanned", info=info)


async def _charge(ctx: PageRequest) -> web.Response:
    """Show the price of a scanned charger, and start it once the driver has pressed the button."""
    query, quote, problem, status = ctx.request.query, None, None, 200
    scan = {"code": query.get("code") or query.get("token"), "connector": query.get("connector")}
    try:
        quote = await ctx.run(qr_start.quote, **scan)
        if ctx.form:
            await ctx.run(qr_start.start, **scan, card=ctx.text("card") or None)
            return ctx.redirect("/me/", ctx.language.gettext("The charger is starting"))
    except Failure as failure:
        problem = Message("scanned-code-problem", problem=failure) if failure.field == "code" else failure.message
        status = failure.http_status
    cards = (await ctx.run(account.my_account)).cards
    return ctx.page("driver/charge", status=status, quote=quote, problem=problem, cards=cards)


ROUTES = [
    PageRoute("GET", "/ispcp/charger", _scanned, Audience.ANYBODY),
    PageRoute("GET", "/me/charge", _charge, Audience.DRIVER),
    PageRoute("POST", "/me/charge", _charge, Audience.DRIVER),
]
