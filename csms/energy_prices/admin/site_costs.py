"""`csms site costs`: what a site's owner pays for energy."""

from datetime import date
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.common.errors import Conflict, Invalid
from csms.common.messages import Message
from csms.energy_prices.admin.cost_fields import CostChanges, SiteWithCosts, check_terms
from csms.energy_prices.cost_terms import CostTerms
from csms.energy_prices.site_costs import stored_terms
from csms.fleet.lookup import find_place
from csms.fleet.topics import SITE_CHANGED
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Money, Worded
from csms.operations.scope import SITE, SiteScoped
from csms.tariffs.series import find_series

_NOT_TERMS = {"name", "first_day", "clear", "charge_for_less"}
_OF_PEAK = "peak_minutes", "peak_days"
_SERIES_OR_FIXED = ("series", "per_kwh", ()), ("feed_in_series", "feed_in", None)  # with the empty value of the latter
_INSERT = f"""insert into site_costs (site_id, {", ".join(CostTerms._fields)})
              values ($1, {", ".join(f"${n + 2}" for n in range(len(CostTerms._fields)))})"""


class CostsView(Output):
    """What a site's owner pays from one day on. Every amount is without VAT."""

    name: str
    first_day: date | None
    currency: str | None = Field(description="It is null if the site has no costs.")
    series: str | None
    per_kwh: list[str]
    surcharge: Money | None
    grid_fee: list[str]
    vat: Money | None
    feed_in: Money | None
    feed_in_series: str | None
    peak_fee: Money | None
    peak_steps: list[str]
    peak_minutes: int | None
    peak_days: int | None
    charge_for_less: bool
    notes: list[Worded]


@operation(
    "site costs",
    "PATCH /sites/{name}/costs",
    Role.FINANCE,
    example="yard --currency EUR --per-kwh 0.28 --peak-fee 5",
    scope=SiteScoped(name=SITE),
)
async def set_costs(ctx: Context, changes: CostChanges) -> CostsView:
    """Say what the site pays for energy, so that cars charge when it is cheapest.

    Give every amount without VAT. An empty value removes one.
    """
    site_id = (await find_place(ctx.db, changes.name)).site_id
    switch = "update sites set charges_for_less = coalesce($2, charges_for_less) where id = $1"
    await ctx.db.execute(switch, site_id, changes.charge_for_less)  # it also makes two changes take turns
    history, today = await stored_terms(ctx.db, site_id), await _today(ctx, site_id)
    day = changes.first_day or max(today.replace(day=1), _in_force(history, today).first_day)
    given = dict.fromkeys(changes.removed) | changes.model_dump(exclude=_NOT_TERMS, exclude_none=True)
    if changes.clear:
        if given:
            raise Invalid("cost-clear-with-others", field="clear")
        await ctx.db.execute("delete from site_costs where site_id = $1 and first_day >= $2", site_id, day)
        if _in_force([each for each in history if each.first_day < day], day).currency:
            await ctx.db.execute(_INSERT, site_id, *CostTerms(day))
    elif given or changes.first_day:
        # Naming a day before all the costs lets the first ones begin earlier.
        before = history[0] if history and changes.first_day and day < history[0].first_day else _in_force(history, day)
        terms = await _changed(ctx, before._replace(first_day=day), given)
        await ctx.db.execute("delete from site_costs where site_id = $1 and first_day = $2", site_id, day)
        await ctx.db.execute(_INSERT, site_id, *terms)
    ctx.publish_after_commit(SITE_CHANGED, site_id)
    return await _view(ctx, site_id, day)


@operation("site show-costs", "GET /sites/{name}/costs", Role.VIEWER, example="yard", scope=SiteScoped(name=SITE))
async def show_costs(ctx: Context, site: SiteWithCosts) -> CostsView:
    """Show what the site pays for energy today."""
    site_id = (await find_place(ctx.db, site.name)).site_id
    return await _view(ctx, site_id, await _today(ctx, site_id))


async def _today(ctx: Context, site_id: int) -> date:
    zone = ZoneInfo(await ctx.db.fetchval("select timezone from sites where id = $1", site_id))
    return ctx.now.astimezone(zone).date()


def _in_force(history: list[CostTerms], day: date) -> CostTerms:
    return next((terms for terms in reversed(history) if terms.first_day <= day), CostTerms(date.min))


async def _changed(ctx: Context, before: CostTerms, given: dict[str, Any]) -> CostTerms:
    """Return terms with the changes, if they are plausible. A series replaces a fixed price, and the reverse."""
    given = dict(given)
    for series, fixed, empty in _SERIES_OR_FIXED:
        is_fixed = given.get(fixed) not in (None, [])
        if given.get(series) and is_fixed:
            raise Invalid("cost-series-with-fixed-price", field=fixed)
        if is_fixed or series in given:
            name = given.pop(series, None)
            given[f"{series}_id"] = name and (await find_series(ctx.db, name, series))["id"]
            given |= {fixed: empty} if name else {}
    if "peak_step" in given:
        given["peak_steps"] = steps = given.pop("peak_step")
        if bool(steps) != bool(before.peak_steps):
            given = {"peak_minutes": 60 if steps else 15, "peak_days": 3 if steps else 1} | given
    terms = before._replace(**given)
    query = "select name, currency from price_series where id in ($1, $2) order by id"
    used = await ctx.db.fetch(query, terms.series_id, terms.feed_in_series_id)
    if not (currency := terms.currency or next((row["currency"] for row in used), None)):
        raise Invalid("value-required", field="currency")
    for row in used:
        if row["currency"] != currency:
            raise Conflict("price-series-other-currency", **row, other=currency, field="currency")
    check_terms(terms, currency)
    return terms._replace(currency=currency)


async def _view(ctx: Context, site_id: int, day: date) -> CostsView:
    history = await stored_terms(ctx.db, site_id)
    terms = _in_force(history, day)
    (site,) = await ctx.db.fetch(
        """select name, charges_for_less as charge_for_less, id in (select id from managed_sites) as is_managed,
                  (select name from price_series where id = $2) as series,
                  (select name from price_series where id = $3) as feed_in_series from sites where id = $1""",
        site_id,
        terms.series_id,
        terms.feed_in_series_id,
    )
    notes = [Message("costs-change-on", day=each.first_day) for each in history if each.first_day > day]
    if not terms.currency:
        notes.insert(0, Message("site-has-no-costs"))
    if site["charge_for_less"] and not site["is_managed"]:
        notes.insert(0, Message("costs-need-site-limit"))
    unused = [*([] if terms.currency else ["first_day"]), *([] if terms.whole_peak_fee() else _OF_PEAK)]
    return CostsView(**terms._asdict() | dict(site) | dict.fromkeys(unused), notes=notes)
