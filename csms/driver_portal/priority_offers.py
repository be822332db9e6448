"""The paid levels that a driver can buy for a running charging session: their prices, and what each would change."""

from datetime import datetime
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.authorization.levels import PAID_LEVELS, paid_number
from csms.common.money import round_money
from csms.db.pool import Row
from csms.operations.declare import Context, Output
from csms.operations.fields import Money, Number
from csms.power.charging_needs import need_of
from csms.power.runtime.snapshot_request import CarOutlook
from csms.tariffs.versions import load_versions
from csms.tariffs.wording import with_vat

_ANY_PAID_LEVEL = PAID_LEVELS[-1]  # behind those that the operator has granted


class PriorityPrice(NamedTuple):
    """What a level adds to each kWh, with VAT."""

    per_kwh: Decimal
    currency: str


PriorityPrices = dict[str, PriorityPrice]  # by level


class PriorityOffer(Output):
    """A paid level: its price, and the car's forecast with it."""

    level: str
    per_kwh: Money = Field(description="With VAT, on each kWh of the whole charging session.")
    currency: str
    expected_at: datetime | None = Field(description="When the car would start. It is null if that is at once.")
    done_at: datetime | None
    expected_wh: Number | None
    starts_sooner: bool
    is_ready_sooner: bool
    has_more: bool = Field(description="Whether `expected_wh` is clearly more than without it.")
    priced_wh: Number = Field(description="The energy that the charging session is likely to have.")
    extra_cost: Money = Field(description="What the level adds for that energy.")


async def priority_prices(ctx: Context, session: Row) -> PriorityPrices:
    """Return the levels that a charging session's tariff sells to it, the cheapest first."""
    can_help = session["is_controlled"] and session["allowed"] and not session["ended_at"]
    if not can_help or session["priority"] or session["current_priority"]:
        return {}
    prices: PriorityPrices = {}
    for tariff in (await load_versions(ctx.db, [session["tariff_version_id"]])).values():
        # A price for one level outranks the price for any.
        for each in sorted(tariff.priority_surcharges or [], key=lambda each: each.level is None):
            price = PriorityPrice(with_vat(each.price, each.vat, tariff.currency), tariff.currency)
            prices.setdefault(each.level or _ANY_PAID_LEVEL, price)
    return dict(sorted(prices.items(), key=lambda item: (item[1].per_kwh, item[0])))


def priority_offers(session: Row, prices: PriorityPrices, outlook: CarOutlook | None) -> list[PriorityOffer]:
    """Return an offer for each level that would gain something."""
    levels, offers = {paid_number(level): level for level in prices}, []
    needs_wh = need_of(session, ZoneInfo(session["timezone"])).energy_wh
    for number, forecast, gain in outlook.with_priority if outlook else ():
        per_kwh, currency = prices[levels[number]]
        is_met = forecast.ready_at and not forecast.is_short
        priced_wh = (needs_wh if is_met else forecast.energy_wh) or needs_wh or 0
        offer = PriorityOffer(
            **gain._asdict(),
            level=levels[number],
            per_kwh=per_kwh,
            currency=currency,
            expected_at=forecast.starts_at,
            done_at=forecast.ready_at,
            expected_wh=forecast.energy_wh,
            priced_wh=priced_wh,
            extra_cost=round_money(per_kwh * round(priced_wh) / 1000, currency),
        )
        offers.append(offer)
    return offers
