"""What a visitor is offered at a scanned charger, and beginning to pay."""

from http import HTTPStatus

from aiohttp import web

from csms.authorization.authorizer import Authorizer
from csms.card_payments.accounts import CheckoutAccounts
from csms.card_payments.visits.offers import VisitOffer, begin_visit, offers_at
from csms.common.errors import Conflict, Failure, Unavailable
from csms.common.messages import Message
from csms.driver_portal.refusals import advice_for_cause
from csms.roaming.ispcp.public_charger_info import PublicChargerInfo, public_charger_info
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute
from csms.web.pages.visitor.payment import limits, remember, remembered_visits


async def visitor_page(
    ctx: PageRequest, info: PublicChargerInfo, problem: Failure | None = None
) -> web.Response | None:
    """Answer a scan by somebody who is not signed in, or return None if visitors have nothing at this charger.

    Whoever has paid here, and is not finished, goes straight to their own page.
    """
    offers, own = await _offers(ctx, info), await remembered_visits(ctx)
    for secret, visit in own:
        is_here = visit.charger == info.charger and info.connector in (None, visit.connector)
        if is_here and visit.state in ("starting", "charging"):
            return ctx.redirect(f"/pay/{secret}")
    if not offers and not own:
        return None
    limits(ctx).pages.spend(ctx.request)
    return ctx.page(
        "driver/scanned",
        status=min(problem.http_status, HTTPStatus.CONFLICT) if problem else HTTPStatus.OK,
        info=info,
        offline=advice_for_cause("offline", ctx.provider_name),
        offers=offers,
        own=[(secret, visit) for secret, visit in own if visit.state not in ("paying", "abandoned")],
        problem=problem,
        advice=lambda cause: advice_for_cause(cause, ctx.provider_name),
    )


async def _offers(ctx: PageRequest, info: PublicChargerInfo) -> list[VisitOffer]:
    offers = await offers_at(ctx.services, ctx.part(Authorizer), info.charger)
    return [offer for offer in offers if info.connector in (None, offer.place.connector)]


async def _begin(ctx: PageRequest) -> web.Response:
    """Begin a visit, and go on to the provider's page."""
    limits(ctx).payments.spend(ctx.request)
    info = await public_charger_info(ctx.services, ctx.request.raw_path)
    try:
        offers = {str(offer.place.connector): offer for offer in await _offers(ctx, info)}
        if (offer := offers.get(ctx.text("connector"))) is None:
            raise Conflict("visit-price-changed")
        if offer.obstacle:
            raise Conflict(advice_for_cause(offer.obstacle, ctx.provider_name))
        secret = await begin_visit(ctx.services, ctx.part(CheckoutAccounts), offer, ctx.text("terms"), ctx.language)
    except Failure as failure:
        # What the provider says of the account is not for strangers.
        shown = Unavailable(Message("advice-no-card-payment")) if isinstance(failure, Unavailable) else failure
        if (page := await visitor_page(ctx, info, shown)) is None:
            raise shown from None
        return page
    remember(ctx, secret)
    return ctx.redirect(f"/pay/{secret}/checkout")


ROUTES = [PageRoute("POST", "/ispcp/charger", _begin, Audience.ANYBODY)]
