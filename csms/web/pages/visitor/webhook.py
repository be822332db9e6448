"""The route to which a payment provider posts its news. The news is only a hint to ask it again."""

from aiohttp import web

from csms.card_payments.accounts import CheckoutAccounts
from csms.card_payments.payments import PAYMENTS_DUE, mark_due
from csms.common.errors import Invalid
from csms.services import Services
from csms.web.public_limits import PUBLIC_LIMITS

_MAX_BYTES = 2**18


def webhook_route(services: Services, accounts: CheckoutAccounts) -> web.RouteDef:
    """Return the route, which has an address for each owner."""

    async def receive(request: web.Request) -> web.Response:
        request.config_dict[PUBLIC_LIMITS].webhooks.spend(request)
        owner_id, body = int(request.match_info["owner"]), await request.clone(client_max_size=_MAX_BYTES).read()
        if (ids := await accounts.read_webhook(owner_id, body, request.headers)) is None:
            raise Invalid("checkout-webhook-unsigned")
        await mark_due(
            services.pool, "owner_id = $1 and (checkout_id = any($2) or payment_id = any($2))", owner_id, ids
        )
        services.bus.publish(PAYMENTS_DUE, None)
        return web.Response(status=204)

    return web.post("/checkout/webhook/{owner:[0-9]{1,15}}", receive)
