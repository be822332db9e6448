"""Finding out what we have missed: the payments since a restored backup, and the news in lost webhooks."""

from datetime import datetime, timedelta

from csms.accounts.inserts import insert_rows
from csms.accounts.payer_accounts import visitors_account
from csms.card_payments.payments import NewCardPayment, driver_mark, installation_mark, mark_due
from csms.card_payments.providers.provider import Checkout, PaymentProvider
from csms.db.pool import transaction
from csms.services import Services

_OVERLAP = timedelta(hours=1)  # a backup takes time, and clocks differ


async def recover(services: Services, provider: PaymentProvider, owner_id: int, since: datetime) -> None:
    """Store each of an owner's payments that the provider has and we lack. The reconciler then books it."""
    for checkout in await provider.checkouts_since(since - _OVERLAP):
        if checkout.notes.get("fairamp") == installation_mark(services, owner_id):
            await _adopt(services, owner_id, checkout)
    await services.pool.execute("update checkout_accounts set recover_since = null where owner_id = $1", owner_id)


async def read_news(services: Services, provider: PaymentProvider, owner_id: int, since: datetime) -> None:
    """Have the reconciler look at each payment that was refunded or disputed since a time."""
    now, changed = services.clock.now(), await provider.changed_since(since - _OVERLAP)
    await mark_due(services.pool, "owner_id = $1 and payment_id = any($2)", owner_id, changed)
    await services.pool.execute("update checkout_accounts set news_until = $2 where owner_id = $1", owner_id, now)


async def _adopt(services: Services, owner_id: int, checkout: Checkout) -> None:
    """Store one payment. A top-up of a driver whom the restore has lost too is left to a person, as a visit is."""
    notes, now = checkout.notes, services.clock.now()
    driver_id = int(notes.get("driver", 0))
    is_top_up = notes.get("driver_mark") == await driver_mark(services, driver_id)
    async with transaction(services.pool) as db:
        known = """update card_payments set checkout_id = $2, due_at = $3, hinted = true,
                       state = case when checkout_id is null then 'open' else state end
                   where reference = $1 returning true"""
        if await db.fetchval(known, notes["reference"], checkout.id, now):
            return
        payer = driver_id if is_top_up else await visitors_account(db, owner_id)
        row = NewCardPayment(owner_id, payer, checkout.amount, checkout.currency, None)._asdict()
        row |= {"reference": notes["reference"], "checkout_id": checkout.id, "created_at": now, "due_at": now}
        (payment_id,) = await insert_rows(db, "card_payments", [row | {"page": bytes.fromhex(notes["page"])}])
        if not is_top_up:
            lost = """insert into visits (id, stage, charger, connector, site_id)
                      values ($1, 'lost', $2, $3, (select k.site_id from chargers c join circuits k
                                                   on k.id = c.circuit_id where c.ocpp_id = $2))"""
            await db.execute(lost, payment_id, notes.get("charger", "-"), int(notes.get("connector", 0)))
