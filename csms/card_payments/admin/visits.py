"""`csms visit list`, `show` and `refund`, and `csms topup`."""

from decimal import Decimal

from pydantic import Field

from csms.accounts.ledger import driver_balances
from csms.accounts.list_filters import driver_named
from csms.auth.site_limits import wanted_sites
from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.payments.entries import TypedAmount
from csms.billing.session_billing import record_review
from csms.billing.transaction import AccountingTransaction, accounting_for
from csms.card_payments.accounts import CheckoutAccounts
from csms.card_payments.booking import book_transfer
from csms.card_payments.payments import PAYMENTS_DUE, mark_due
from csms.card_payments.views import CardPaymentView, TopUpView, VisitView, top_up_views, visit_views
from csms.card_payments.visits.charging import VISIT_SQL
from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.messages import Message
from csms.operations.declare import Context, Input, Role, operation
from csms.operations.fields import Name, RowId
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery
from csms.operations.scope import SITE, VISIT, SiteFiltered, SiteScoped

_NEVER_PAID = "p.state = 'closed' and p.paid_at is null"


class VisitQuery(ListQuery):
    """Which visits to list."""

    site: Name | None = Field(None, description="List only the visits at this site.")


class TopUpQuery(ListQuery):
    """Which top-ups to list."""

    driver: Name | None = Field(None, description="List only this driver's top-ups.")


class OneCardPayment(Input):
    """A visit or a top-up, by its id."""

    id: RowId = Field(description="Its id, as the list shows it.")


class CardRefund(OneCardPayment):
    """What to give back."""

    amount: TypedAmount | None = Field(None, description="The amount to refund. By default, all that is left.")
    transferred: bool = Field(False, description="Book a refund that has failed as paid from your bank account.")


class TopUpRefund(CardRefund):
    """What to give back of a top-up."""

    anyway: bool = Field(False, description="Refund it even if the credit is used up.")


@operation(
    "visit list",
    "GET /visits",
    Role.VIEWER,
    example="--site yard",
    columns=["id", "created_at", "charger", "state", "energy_wh", "cost", "taken", "refunded", "discount"],
    scope=SiteFiltered(site=SITE),
)
async def list_visits(ctx: Context, query: VisitQuery) -> list[VisitView]:
    """List the visitors' charges, newest first. You can search for a charger or a reference."""
    keyset = KeysetQuery.newest_first(query, "v.id").at_sites("v.site_id", await wanted_sites(ctx, query.site))
    keyset.only(f"not ({_NEVER_PAID})").search("v.charger", "p.reference")
    return keyset.page(await visit_views(ctx.db, keyset.sql, *keyset.values), lambda visit: visit.id)


@operation("visit show", "GET /visits/{id}", Role.VIEWER, example="17", scope=SiteScoped(id=VISIT))
async def show_visit(ctx: Context, one: OneCardPayment) -> VisitView:
    """Show a visitor's charge, with what was reserved, taken and refunded."""
    for visit in await visit_views(ctx.db, "v.id = $1", one.id):
        return visit
    raise NotFound("no-such-visit", id=one.id)


@operation("visit refund", "POST /visits/{id}/refund", Role.FINANCE, example="17", scope=SiteScoped(id=VISIT))
async def refund_visit(ctx: Context, given: CardRefund) -> VisitView:
    """Give a visitor their money back. It is sent within a moment.

    They get a credit note. A full refund also voids the charging session.
    """
    tx, visit = await accounting_for(ctx), await show_visit.function(ctx, given)
    if visit.state in ("paying", "starting", "charging"):
        raise Conflict("visit-not-over", id=visit.id)
    theirs = f"""select s.id from {VISIT_SQL}
                 where v.id = $1 and s.driver_id = p.driver_id and s.review is distinct from 'void'"""
    if given.transferred:
        await _book_as_transferred(ctx, tx, visit, given.amount)
    elif given.amount is None and (session_id := await ctx.db.fetchval(theirs, visit.id)):
        await record_review(tx, [session_id], "void", None)
        await mark_due(ctx.db, "id = $1", visit.id)
        ctx.publish_after_commit(PAYMENTS_DUE, None)
    else:
        await _ask_for_refund(ctx, visit, given.amount)
    return await show_visit.function(ctx, given)


@operation(
    "topup list",
    "GET /top-ups",
    Role.VIEWER,
    example='--driver "Flat 12"',
    columns=["id", "created_at", "driver", "state", "amount", "refunded", "currency"],
)
async def list_top_ups(ctx: Context, query: TopUpQuery) -> list[TopUpView]:
    """List what prepaid drivers have paid by card, newest first."""
    keyset = KeysetQuery.newest_first(query, "p.id").where("d.id = {}", await driver_named(ctx, query.driver))
    keyset.only(f"not ({_NEVER_PAID})").search("d.name", "p.reference")
    return keyset.page(await top_up_views(ctx.db, keyset.sql, *keyset.values), lambda top_up: top_up.id)


@operation("topup refund", "POST /top-ups/{id}/refund", Role.FINANCE, example="17")
async def refund_top_up(ctx: Context, given: TopUpRefund) -> TopUpView:
    """Give a top-up back to the card that paid it. It is sent within a moment."""
    tx = await accounting_for(ctx)
    for top_up in await top_up_views(ctx.db, "p.id = $1", given.id):
        if given.transferred:
            await _book_as_transferred(ctx, tx, top_up, given.amount)
            ctx.publish_after_commit(ACCESS_CHANGED, None)
            return (await top_up_views(ctx.db, "p.id = $1", given.id))[0]
        amount = await _ask_for_refund(ctx, top_up, given.amount)
        driver_id = await ctx.db.fetchval("select driver_id from card_payments where id = $1", top_up.id)
        owes = sum(each.owes for each in await driver_balances(ctx.db, driver_id) if each.currency == top_up.currency)
        if amount > -owes and not given.anyway:
            raise Conflict("top-up-is-used", driver=top_up.driver)
        return top_up.model_copy(update={"to_refund": amount})
    raise NotFound("no-such-top-up", id=given.id)


async def _book_as_transferred(
    ctx: Context, tx: AccountingTransaction, payment: CardPaymentView, amount: Decimal | None
) -> None:
    """Settle a refund that the provider has turned down. One whose outcome is unknown may still reach the card."""
    (row,) = await ctx.db.fetch("select * from card_payments where id = $1 for no key update", payment.id)
    is_refused = row["problem"] and Message.of(row["problem"]).code in ("checkout-refund-fails", "checkout-refused")
    if not (is_refused and payment.to_refund) or amount not in (None, payment.to_refund):
        raise Conflict("refund-has-not-failed", field="transferred")
    await book_transfer(tx, row, payment.to_refund)
    await mark_due(ctx.db, "id = $1", payment.id)
    ctx.publish_after_commit(PAYMENTS_DUE, None)


async def _ask_for_refund(ctx: Context, payment: CardPaymentView, amount: Decimal | None) -> Decimal:
    """Lower what we keep of a payment, and return by how much. The reconciler sends the difference."""
    (row,) = await ctx.db.fetch(
        """select a.* from card_payments p left join checkout_accounts a using (owner_id)
           where p.id = $1 for no key update of p""",
        payment.id,
    )
    if row["provider"] is None:
        raise Conflict("checkout-not-connected")
    left, step = (
        payment.taken - payment.refunded - payment.disputed,
        ctx.part(CheckoutAccounts).opened(row).step(payment.currency),
    )
    if payment.to_refund:
        raise Conflict("refund-under-way")
    if not left:
        raise Conflict("nothing-to-refund")
    amount = left if amount is None else amount
    if not 0 < amount <= left or amount % step:
        raise Invalid(
            "checkout-amount-unfit", least=step, most=left, step=step, currency=payment.currency, field="amount"
        )
    await ctx.db.execute("update card_payments set keep_at_most = $2 where id = $1", payment.id, left - amount)
    await mark_due(ctx.db, "id = $1", payment.id)
    ctx.publish_after_commit(PAYMENTS_DUE, None)
    return amount
