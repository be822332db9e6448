"""The commands that load and list hourly prices.

These are kept apart from a tariff's versions, since tomorrow's come while tonight's cars are charging.
"""

import asyncio
from datetime import datetime, timedelta

from pydantic import Field

from csms.common.errors import Conflict
from csms.db.installation import provider_zone
from csms.events.log import EVENTS_APPENDED, Event, EventType, append
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Money, Worded
from csms.operations.imports.rows import PREVIEW_ROWS
from csms.tariffs.admin.tariffs import OneTariff
from csms.tariffs.date_fields import DayOrTime, to_utc
from csms.tariffs.price_files.reader import PriceSheet, read_prices
from csms.tariffs.versions import find_tariff


class PriceFile(PriceSheet, OneTariff):
    """A file of hourly prices for a tariff."""

    replace: bool = Field(False, description="Replace prices that were loaded before, where the file has others.")


class HourlyPrice(Output):
    """The price of a kWh without VAT, for one hour or a part of one."""

    since: datetime
    until: datetime
    per_kwh: Money


class PricesLoaded(Output):
    """What was read from a file of hourly prices."""

    prices: int
    since: datetime
    until: datetime
    lowest: Money
    highest: Money
    dry_run: bool
    notes: list[Worded] = Field(description="Notes on how the file was read.")
    first_rows: list[HourlyPrice] = Field(description="In a dry run: the first prices, as they were understood.")


class PriceQuery(OneTariff):
    """Says which hourly prices to list."""

    since: DayOrTime | None = Field(
        None, alias="from", description="The first day or time to list. By default a day ago."
    )


@operation("tariff import", "POST /tariffs/{name}/import", Role.FINANCE, arguments=["file"], example="spot prices.csv")
async def import_prices(ctx: Context, given: PriceFile) -> PricesLoaded:
    """Load a file of prices for each hour or each quarter of an hour.

    If one row is wrong, nothing is loaded. Charging sessions that were waiting for these prices are then billed.
    """
    tariff_id = await find_tariff(ctx.db, given.name)
    await ctx.db.execute("select from tariffs where id = $1 for no key update", tariff_id)
    currency = await ctx.db.fetchval(
        """select ocpi->>'currency' from tariff_versions where tariff_id = $1 and ocpi ? 'hourly_prices'
           order by id desc limit 1""",
        tariff_id,
    )
    if currency is None:
        raise Conflict("tariff-not-hourly", name=given.name)
    zone = await given.zone(ctx)
    prices, notes = await asyncio.to_thread(read_prices, given, zone, currency)
    since, until, new = prices[0].start, prices[-1].end, set(prices)
    delete = """delete from hourly_prices where tariff_id = $1 and starts_at < $3 and ends_at > $2
                returning starts_at, ends_at, per_kwh"""
    former = await ctx.db.fetch(delete, tariff_id, since, until)
    if not given.replace and (changed := [row["starts_at"] for row in former if tuple(row) not in new]):
        first = min(changed).astimezone(zone)
        raise Conflict("hourly-prices-would-change", file=given.file.name, count=len(changed), since=first)
    insert = """insert into hourly_prices (tariff_id, starts_at, ends_at, per_kwh)
                select $1, * from unnest($2::timestamptz[], $3::timestamptz[], $4::numeric[])"""
    await ctx.db.execute(insert, tariff_id, *zip(*prices, strict=True))
    await append(ctx.db, Event(EventType.PRICES_LOADED, ctx.now, details={"tariff_id": tariff_id, "since": since}))
    ctx.publish_after_commit(EVENTS_APPENDED, None)
    ctx.dry_run, amounts = given.dry_run, [each.per_kwh.normalize() for each in prices]
    shown = prices[:PREVIEW_ROWS] if given.dry_run else []
    return PricesLoaded(
        prices=len(prices),
        since=since,
        until=until,
        lowest=min(amounts),
        highest=max(amounts),
        dry_run=given.dry_run,
        notes=notes,
        first_rows=[HourlyPrice(since=start, until=end, per_kwh=price.normalize()) for start, end, price in shown],
    )


@operation("tariff prices", "GET /tariffs/{name}/prices", Role.VIEWER, example="spot --from 2026-11-01")
async def list_prices(ctx: Context, query: PriceQuery) -> list[HourlyPrice]:
    """List a tariff's hourly prices, without VAT. At most 10,000 are listed."""
    rows = await ctx.db.fetch(
        """select starts_at as since, ends_at as until, trim_scale(per_kwh) as per_kwh from hourly_prices
           where tariff_id = $1 and ends_at > $2 order by starts_at limit 10000""",
        await find_tariff(ctx.db, query.name),
        to_utc(query.since, await provider_zone(ctx.db)) if query.since else ctx.now - timedelta(days=1),
    )
    return [HourlyPrice(**row) for row in rows]
