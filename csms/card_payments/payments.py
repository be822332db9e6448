"""Beginning a payment by card, finding it again, and asking the reconciler to look at it."""

import secrets
from datetime import timedelta
from decimal import Decimal
from typing import NamedTuple

from csms.accounts.inserts import insert_rows
from csms.authorization.driver_links import fingerprint
from csms.authorization.tokens.local import unguessable_id
from csms.bus import Topic
from csms.card_payments.accounts import CheckoutAccounts
from csms.card_payments.providers.provider import CheckoutOrder
from csms.common.errors import Invalid, TooMany
from csms.common.money import from_euros, round_money
from csms.db.pool import Db, transaction
from csms.services import Services

PAYMENTS_DUE = Topic[None]("card-payments.due")  # wakes the reconciler

_TIME_TO_PAY = timedelta(minutes=32)  # Stripe takes no less than 30
_MAX_UNPAID = 300  # for one owner; the provider is asked about each of them
_MIN_EUROS, _MAX_EUROS = 5, 500


class PlaceOfVisit(NamedTuple):
    """Where a visitor charges, and at which price. Each field is a column of `visits`."""

    site_id: int | None
    evse_id: int | None
    charger: str
    connector: int
    tariff_version_id: int | None


class NewCardPayment(NamedTuple):
    """Who is to pay how much. Each field is a column of `card_payments`."""

    owner_id: int
    driver_id: int
    amount: Decimal
    currency: str
    language: str | None


def amount_range(currency: str) -> tuple[Decimal, Decimal]:
    """Return the least and the most that can be reserved or topped up."""
    least, most = (round_money(from_euros(euros, currency), currency) for euros in (_MIN_EUROS, _MAX_EUROS))
    return least, most


def payable_amount(amount: Decimal, currency: str, step: Decimal, field: str) -> Decimal:
    """Return a typed amount with its currency's decimals, or refuse it."""
    least, most = amount_range(currency)
    if not least <= amount <= most or amount % step:
        raise Invalid("checkout-amount-unfit", least=least, most=most, step=step, currency=currency, field=field)
    return round_money(amount, currency)


def installation_mark(services: Services, owner_id: int) -> str:
    """Return what tells an owner's payments from those of any other program that uses the same account."""
    return fingerprint(services, f"card payments {owner_id}").hex()[-32:]


async def driver_mark(services: Services, driver_id: int) -> str:
    """Return what tells a driver from another who has got the same id after a restore."""
    name = await services.pool.fetchval("select name from drivers where id = $1", driver_id)
    return fingerprint(services, f"card payer {driver_id} {name}").hex()[-32:]


async def begin_payment(
    services: Services, accounts: CheckoutAccounts, new: NewCardPayment, title: str, visit: PlaceOfVisit | None = None
) -> str:
    """Store a payment and have the provider make its page. Return the secret in the address of our page about it.

    Nobody gets the provider's address before it is stored. So a failure leaves only a page that nobody can pay on.
    """
    pool, now, provider = services.pool, services.clock.now(), await accounts.of_owner(new.owner_id)
    unpaid = "select count(*) from card_payments where due_at is not null and state = 'open' and owner_id = $1"
    if await pool.fetchval(unpaid, new.owner_id) >= _MAX_UNPAID:
        raise TooMany("checkout-too-many", retry_seconds=60)
    secret, reference = secrets.token_urlsafe(24), unguessable_id()
    page = fingerprint(services, secret)
    async with transaction(pool) as db:
        row = new._asdict() | {"reference": reference, "page": page, "created_at": now, "due_at": now}
        (payment_id,) = await insert_rows(db, "card_payments", [row])
        await insert_rows(db, "visits", [visit._asdict() | {"id": payment_id}] if visit else [])
    # What `recovery` needs.
    notes = {"fairamp": installation_mark(services, new.owner_id), "reference": reference, "page": page.hex()}
    if visit:
        notes |= {"charger": visit.charger, "connector": str(visit.connector)}
    else:
        notes |= {"driver": str(new.driver_id), "driver_mark": await driver_mark(services, new.driver_id)}
    back = f"{services.addresses.public_url}pay/{secret}/back"
    order = CheckoutOrder(reference, new.amount, new.currency, bool(visit), title, back, now + _TIME_TO_PAY, notes)
    checkout = await provider.open_checkout(order)
    store = "update card_payments set checkout_id = $2, checkout_url = $3 where id = $1"
    await pool.execute(store, payment_id, checkout.id, checkout.url)
    services.bus.publish(PAYMENTS_DUE, None)
    return secret


async def mark_due(db: Db, condition: str, *values: object) -> None:
    """Have the reconciler look again at the payments that meet an SQL condition. Publish `PAYMENTS_DUE` after it."""
    await db.execute(f"update card_payments set hinted = true, due_at = '-infinity' where {condition}", *values)
