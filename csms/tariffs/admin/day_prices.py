"""`csms tariff day`: what a kWh costs at each time of one day."""

from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.db.installation import provider_zone
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Money, Zone
from csms.tariffs.admin.tariffs import OneTariff
from csms.tariffs.date_fields import Day
from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing.kwh_prices import depends_on_the_charge, kwh_prices
from csms.tariffs.pricing.usage import PriceInterval, micros
from csms.tariffs.versions import assigned_sql, find_tariff, load_versions, version_sql


class DayQuery(OneTariff):
    """Says which day's prices to show."""

    day: Day | None = Field(None, description="The day. By default, today.")
    timezone: Zone | None = Field(
        None, description="The time zone. By default that of the tariff's sites, or else our own."
    )


class KwhPrice(Output):
    """The price of a kWh during a part of the day."""

    since: datetime
    until: datetime
    per_kwh_gross: Money | None = Field(description="With VAT. It is null if the price is missing.")
    currency: str | None = Field(description="It is null while the tariff has not begun, or has ended.")


class TariffDay(Output):
    """The prices of a kWh over one day."""

    name: str
    day: date
    timezone: str
    first_kwh_only: bool = Field(
        description="The price also depends on the charge. These prices are for the first kWh of a car at 11 kW."
    )
    prices: list[KwhPrice]


@operation("tariff day", "GET /tariffs/{name}/day", Role.VIEWER, example="day --day 2027-01-04")
async def show_day(ctx: Context, query: DayQuery) -> TariffDay:
    """Show what a kWh costs with VAT at each time of one day, with night prices and hourly prices. Fees are extra."""
    tariff_id = await find_tariff(ctx.db, query.name)
    zone = ZoneInfo(query.timezone) if query.timezone else await _usual_zone(ctx, tariff_id)
    day = query.day or ctx.now.astimezone(zone).date()
    since, until = (datetime.combine(day + timedelta(days=n), time(), zone).astimezone(UTC) for n in (0, 1))
    versions, hourly = await _versions(ctx, tariff_id, since, until), await _hourly(ctx, tariff_id, since, until)
    prices: list[KwhPrice] = []
    for (start, tariff), end in zip(versions.items(), [*versions, until][1:], strict=True):
        currency = tariff.currency if tariff else None
        for at, amount in kwh_prices(tariff, zone, start, end, hourly) if tariff else [(start, None)]:
            if not prices or (prices[-1].per_kwh_gross, prices[-1].currency) != (amount, currency):
                prices.append(KwhPrice(since=at, until=until, per_kwh_gross=amount, currency=currency))
    ends = [*(each.since for each in prices[1:]), until]
    return TariffDay(
        name=query.name,
        day=day,
        timezone=zone.key,
        first_kwh_only=any(tariff and depends_on_the_charge(tariff) for tariff in versions.values()),
        prices=[each.model_copy(update={"until": end}) for each, end in zip(prices, ends, strict=False)],
    )


async def _usual_zone(ctx: Context, tariff_id: int) -> ZoneInfo:
    """Return the zone of the sites where the tariff applies, if they share one. A site's own clock decides its prices.

    A tariff that no site or connector has, such as a group's, may apply at any site.
    """
    query = f"""select timezone from sites s where {assigned_sql("s.id", "$2")} = $1
                union
                select s.timezone from tariff_assignments a join evses e on e.id = a.evse_id
                join chargers c on c.id = e.charger_id join circuits k on k.id = c.circuit_id
                join sites s on s.id = k.site_id
                where a.tariff_id = $1 and {assigned_sql("e.id", "$2", "evse_id")} = $1"""
    zones = await ctx.db.fetch(query, tariff_id, ctx.now) or await ctx.db.fetch("select distinct timezone from sites")
    return ZoneInfo(zones[0]["timezone"]) if len(zones) == 1 else await provider_zone(ctx.db)


async def _versions(ctx: Context, tariff_id: int, since: datetime, until: datetime) -> dict[datetime, Tariff | None]:
    """Return the version that applies from `since`, and from each later time at which that may change."""
    query = f"""select at, {version_sql("$1", "at")} as id
                from (select $2::timestamptz union select unnest(array[valid_from, valid_until])
                      from tariff_versions where tariff_id = $1) changes (at)
                where at >= $2 and at < $3 order by at"""
    rows = await ctx.db.fetch(query, tariff_id, since, until)
    tariffs = await load_versions(ctx.db, (row["id"] for row in rows))
    return {row["at"]: tariffs.get(row["id"]) for row in rows}


async def _hourly(ctx: Context, tariff_id: int, since: datetime, until: datetime) -> list[PriceInterval]:
    query = """select starts_at, ends_at, per_kwh from hourly_prices
               where tariff_id = $1 and ends_at > $2 and starts_at < $3 order by starts_at"""
    rows = await ctx.db.fetch(query, tariff_id, since, until)
    return [PriceInterval(micros(start), micros(end), per_kwh) for start, end, per_kwh in rows]
