"""`csms visit open`, `close` and `sites`: where visitors may pay by card."""

from pydantic import Field

from csms.billing.payments.entries import TypedAmount
from csms.card_payments.accounts import CheckoutAccounts
from csms.card_payments.admin.checkout import require_public_url
from csms.card_payments.payments import payable_amount
from csms.card_payments.visits.offers import site_tariff, unfit_terms
from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.fleet.fields.sites import CLOSED_TO_VISITORS_SQL
from csms.fleet.lookup import find_place
from csms.fleet.topics import SITE_CONFIGURED
from csms.operations.declare import Context, Input, NoInput, Output, Role, operation
from csms.operations.fields import Money, Name, Worded
from csms.operations.scope import SITE, SiteFiltered, SiteScoped
from csms.tariffs.seller import seller_of
from csms.tariffs.versions import find_tariff
from csms.tariffs.wording import price_list


class SiteForVisitors(Input):
    """Names a site."""

    site: Name = Field(description="The name of the site.")


class VisitorTerms(SiteForVisitors):
    """What visitors pay at a site."""

    reserve: TypedAmount = Field(description="The amount to reserve on the card. No charge costs more.")
    tariff: Name | None = Field(None, description="A tariff for visitors. By default, the site's.")


class VisitorSite(Output):
    """A site that is open to visitors."""

    site: str
    reserve: Money
    currency: str
    tariff: str | None = Field(description="It is null for the site's own.")
    prices: Worded | None
    problem: Worded | None = Field(description="Why no visitor can pay there now.")


class ClosedToVisitors(Output):
    """Names the site that was closed."""

    closed: str


@operation(
    "visit open",
    "POST /visitor-sites",
    Role.FINANCE,
    arguments=["site"],
    example="yard --reserve 40",
    scope=SiteScoped(site=SITE),
)
async def open_site(ctx: Context, terms: VisitorTerms) -> VisitorSite:
    """Let visitors pay by card at a site. Do it again to change the amount or the tariff."""
    site_id = (await find_place(ctx.db, terms.site)).site_id
    query = "select a.* from sites s join checkout_accounts a using (owner_id) where s.id = $1"
    if (account := await ctx.db.fetchrow(query, site_id)) is None:
        raise Conflict("checkout-not-connected")
    require_public_url(ctx, account["url"])
    tariff_id = await find_tariff(ctx.db, terms.tariff) if terms.tariff else None
    await ctx.db.execute("update sites set visitor_tariff_id = $2 where id = $1", site_id, tariff_id)
    if (tariff := await site_tariff(ctx.db, site_id, ctx.now)) is None:
        raise Conflict("visitors-need-tariff", field="tariff")
    step = ctx.part(CheckoutAccounts).opened(account).step(tariff.currency)
    reserve = payable_amount(terms.reserve, tariff.currency, step, "reserve")
    update = "update sites set visitor_reserve = $2, visitor_currency = $3 where id = $1"
    await ctx.db.execute(update, site_id, reserve, tariff.currency)
    (opened,) = await _open_sites(ctx, [site_id])
    if opened.problem:
        raise Conflict(opened.problem)
    ctx.publish_after_commit(SITE_CONFIGURED, site_id)
    return opened


@operation("visit close", "DELETE /visitor-sites/{site}", Role.FINANCE, example="yard", scope=SiteScoped(site=SITE))
async def close_site(ctx: Context, one: SiteForVisitors) -> ClosedToVisitors:
    """Close a site to visitors. Those who have paid can finish."""
    update = f"update sites set {CLOSED_TO_VISITORS_SQL} where id = $1 returning name"
    return ClosedToVisitors(closed=await ctx.db.fetchval(update, (await find_place(ctx.db, one.site)).site_id))


@operation("visit sites", "GET /visitor-sites", Role.VIEWER, scope=SiteFiltered())
async def list_sites(ctx: Context, _: NoInput) -> list[VisitorSite]:
    """List the sites that are open to visitors."""
    return await _open_sites(ctx, ctx.site_ids)


async def _open_sites(ctx: Context, site_ids: list[int] | None) -> list[VisitorSite]:
    query = """select s.id, s.owner_id, s.name as site, visitor_reserve as reserve, visitor_currency as currency,
                      (select name from tariffs where id = visitor_tariff_id) as tariff,
                      exists (select from checkout_accounts where owner_id = s.owner_id) as is_connected
               from sites s where visitor_reserve is not null and ($1::bigint[] is null or s.id = any($1))
               order by lower(s.name)"""
    sites = []
    for row in await ctx.db.fetch(query, site_ids):
        tariff, seller = await site_tariff(ctx.db, row["id"], ctx.now), await seller_of(ctx.db, row["owner_id"])
        problem = unfit_terms(seller, tariff, row["reserve"], row["currency"])
        problem = problem if row["is_connected"] else Message("checkout-not-connected")
        sites.append(VisitorSite(**row, prices=price_list(tariff) if tariff else None, problem=problem))
    return sites
