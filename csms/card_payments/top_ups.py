"""What a prepaid driver does to top up by card."""

from pydantic import Field

from csms.billing.payments.entries import TypedAmount
from csms.card_payments.accounts import CheckoutAccounts
from csms.card_payments.payments import NewCardPayment, begin_payment, payable_amount
from csms.common.errors import Conflict, TooMany
from csms.languages.choice import language_for, language_sql
from csms.operations.declare import Context, Input, NoInput, Output, Role, operation
from csms.tariffs.simple_tariffs import CurrencyCode
from csms.tariffs.versions import applying_sql

_MAX_UNPAID = 10  # of one driver
# Those that the driver has a balance in, or would be billed in at one of their owner's sites.
_CURRENCIES = f"""
    select currency from ledger_entries where driver_id = $1
    union select v.ocpi->>'currency'
    from (select s.id as site_id, null::bigint as evse_id, d.id as driver_id, null::bigint as peer_id
          from drivers d join sites s using (owner_id) where d.id = $1) place
    join tariff_versions v on v.id = {applying_sql("place", "$2")} order by 1"""


class MyTopUp(Input):
    """An amount to pay by card."""

    amount: TypedAmount = Field(description="The amount.")
    currency: CurrencyCode = Field(description="The currency.")


class MyTopUpChoices(Output):
    """What a driver can top up by card."""

    currencies: list[str] = Field(description="It is empty if they cannot.")


class StartedTopUp(Output):
    """A top-up that waits to be paid."""

    secret: str = Field(description="It is in the address of its page.")


@operation("my top-up-choices", "GET /me/top-up", Role.DRIVER)
async def top_up_choices(ctx: Context, _: NoInput) -> MyTopUpChoices:
    """List the currencies in which I can top up by card."""
    is_offered = "select true from drivers d join checkout_accounts using (owner_id) where d.id = $1 and d.prepaid"
    if not await ctx.db.fetchval(is_offered, ctx.principal.id):
        return MyTopUpChoices(currencies=[])
    return MyTopUpChoices(currencies=[each for (each,) in await ctx.db.fetch(_CURRENCIES, ctx.principal.id, ctx.now)])


@operation("my top-up", "POST /me/top-up", Role.DRIVER, calls_external=True)
async def top_up(ctx: Context, given: MyTopUp) -> StartedTopUp:
    """Begin to top up my credit by card."""
    if given.currency not in (await top_up_choices.function(ctx, NoInput())).currencies:
        raise Conflict("top-up-not-offered")
    ((owner_id, code, unpaid),) = await ctx.db.fetch(
        f"""select owner_id, {language_sql("d")},
                   (select count(*) from card_payments where driver_id = d.id and state = 'open')
            from drivers d where id = $1""",
        ctx.principal.id,
    )
    if unpaid >= _MAX_UNPAID:
        raise TooMany("checkout-too-many", retry_seconds=60)
    accounts, language = ctx.part(CheckoutAccounts), await language_for(code)
    step = (await accounts.of_owner(owner_id)).step(given.currency)
    amount = payable_amount(given.amount, given.currency, step, "amount")
    new = NewCardPayment(owner_id, ctx.principal.id, amount, given.currency, language.code)
    return StartedTopUp(secret=await begin_payment(ctx.services, accounts, new, language.gettext("Top-up")))
