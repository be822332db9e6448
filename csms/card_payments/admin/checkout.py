"""`csms checkout`: the account with a payment provider."""

import ipaddress
from datetime import datetime
from typing import Annotated

from pydantic import AfterValidator, Field, StringConstraints
from yarl import URL

from csms.card_payments.accounts import CheckoutAccounts, webhook_url
from csms.card_payments.payments import PAYMENTS_DUE, mark_due
from csms.card_payments.providers.registry import PROVIDERS
from csms.common.errors import BadValue, Conflict, Forbidden, Invalid, Unavailable
from csms.common.values import is_loopback
from csms.db.isolation.tables import PROVIDER
from csms.fleet.fields.sites import CLOSED_TO_VISITORS_SQL
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Name, Unaudited, Url

_LOCAL_NAMES = ".local", ".localhost", ".lan", ".internal", ".home.arpa"


def _known_provider(name: str) -> str:
    if name.lower() not in PROVIDERS:
        raise BadValue("no-such-checkout-provider", names=[*PROVIDERS])
    return name.lower()


def _one_word(secret: str) -> str:
    if not (secret.isascii() and secret.isprintable()) or " " in secret:
        raise BadValue("checkout-secret-unfit")
    return secret


_Secret = Annotated[
    str,
    StringConstraints(strip_whitespace=True, min_length=8, max_length=500),
    AfterValidator(_one_word),
    Field(json_schema_extra={"format": "password"}),
]


class CheckoutKeys(Input):
    """What opens an account with a payment provider."""

    secret_key: Annotated[_Secret, Unaudited] = Field(description="The account's secret key.")
    webhook_secret: Annotated[_Secret | None, Unaudited] = Field(
        None, description="The signing secret, if you add the webhook yourself."
    )
    payment_provider: Annotated[Name, AfterValidator(_known_provider)] = Field(
        "stripe", description="The payment provider."
    )
    url: Annotated[Url | None, Unaudited] = Field(None, description="Another address of its API, for tests.")


class CheckoutAccount(Output):
    """An account with a payment provider."""

    payment_provider: str
    connected_at: datetime
    webhook_url: str
    url: str | None


@operation(
    "checkout connect", "POST /checkout", Role.ADMIN, example="--secret-key sk_live_EXAMPLE", calls_external=True
)
async def connect(ctx: Context, keys: CheckoutKeys) -> CheckoutAccount:
    """Connect a Stripe account, to take payments by card. Do it again to change the key."""
    owner_id = ctx.owner_id or PROVIDER
    if keys.url and ctx.principal.owner_id:  # it could reach into the server's own network
        raise Forbidden("for-staff-only", field="url")
    if keys.url and (URL(keys.url).user or not (keys.url.startswith("https:") or is_loopback(URL(keys.url).host))):
        raise Invalid("checkout-url-unfit", field="url")
    require_public_url(ctx, keys.url)
    provider = ctx.part(CheckoutAccounts).with_key(keys.payment_provider, keys.url, keys.secret_key)
    await provider.check_key()
    unfinished = """select checkout_id from card_payments
                    where owner_id = $1 and due_at is not null and checkout_id is not null order by id desc limit 1"""
    if checkout_id := await ctx.db.fetchval(unfinished, owner_id):
        try:
            await provider.look(checkout_id)
        except Unavailable:  # the key is another account's
            raise Conflict("checkout-payments-unfinished") from None
    webhook_secret = keys.webhook_secret or await provider.register_webhook(webhook_url(ctx.services, owner_id))
    await ctx.db.execute(
        """insert into checkout_accounts (owner_id, provider, key, webhook_secret, url, connected_at)
           values ($1, $2, $3, $4, $5, $6) on conflict (owner_id)
           do update set provider = $2, key = $3, webhook_secret = $4, url = $5, connected_at = $6""",
        owner_id,
        keys.payment_provider,
        ctx.services.vault.encrypt(keys.secret_key),
        ctx.services.vault.encrypt(webhook_secret),
        keys.url,
        ctx.now,
    )
    await mark_due(ctx.db, "owner_id = $1 and due_at is not null", owner_id)
    ctx.publish_after_commit(PAYMENTS_DUE, None)
    (account,) = await _accounts(ctx, owner_id)
    return account


@operation("checkout list", "GET /checkout", Role.FINANCE)
async def list_accounts(ctx: Context, _: NoInput) -> list[CheckoutAccount]:
    """Show the account that takes payments by card. Its keys are never shown."""
    return await _accounts(ctx, ctx.owner_id or PROVIDER)


@operation("checkout disconnect", "DELETE /checkout", Role.ADMIN)
async def disconnect(ctx: Context, _: NoInput) -> Removed:
    """Forget the account's keys, and close its sites to visitors. No refund can be made after that."""
    owner_id = ctx.owner_id or PROVIDER
    if await ctx.db.fetchval("select true from card_payments where owner_id = $1 and due_at is not null", owner_id):
        raise Conflict("checkout-payments-unfinished")
    provider = await ctx.db.fetchval("delete from checkout_accounts where owner_id = $1 returning provider", owner_id)
    if provider is None:
        raise Conflict("checkout-not-connected")
    await ctx.db.execute(f"update sites set {CLOSED_TO_VISITORS_SQL} where owner_id = $1", owner_id)
    return Removed(removed=provider)


def require_public_url(ctx: Context, api_url: str | None) -> None:
    """Refuse unless phones and the provider can reach us. A stand-in for it on this machine can reach any address."""
    public = URL(ctx.services.addresses.public_url)
    if not (api_url and is_loopback(URL(api_url).host)) and not (public.scheme == "https" and _is_public(public.host)):
        raise Conflict("checkout-needs-public-url", url=str(public))


def _is_public(host: str | None) -> bool:
    try:
        return ipaddress.ip_address(host or "").is_global
    except ValueError:
        return "." in (host or "") and not (host or "").endswith(_LOCAL_NAMES)


async def _accounts(ctx: Context, owner_id: int) -> list[CheckoutAccount]:
    query = "select provider as payment_provider, connected_at, url from checkout_accounts where owner_id = $1"
    hook = webhook_url(ctx.services, owner_id)
    return [CheckoutAccount(**row, webhook_url=hook) for row in await ctx.db.fetch(query, owner_id)]
