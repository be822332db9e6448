"""`csms charger uptime`."""

from pydantic import Field

from csms.auth.site_limits import wanted_sites
from csms.db.installation import provider_zone
from csms.fleet.uptime.months import ChargerUptime, uptime_in
from csms.operations.declare import Context, Input, Role, operation
from csms.operations.fields import Name
from csms.operations.scope import SITE, SiteFiltered
from csms.tariffs.date_fields import Month, first_day


class UptimeQuery(Input):
    """Which uptime to show."""

    month: Month | None = Field(None, description="The month, such as 2026-11. By default, this one.")
    site: Name | None = Field(None, description="List only the chargers at this site.")


@operation("charger uptime", "GET /uptime", Role.VIEWER, example="--month 2026-11", scope=SiteFiltered(site=SITE))
async def list_uptime(ctx: Context, query: UptimeQuery) -> list[ChargerUptime]:
    """Show for how much of a month each charger was connected, and neither faulted nor unavailable.

    It is checked once a minute. Time does not count while the server is down, before a charger first connects,
    or after it is retired.
    """
    month = query.month or f"{ctx.now.astimezone(await provider_zone(ctx.db)):%Y-%m}"
    return await uptime_in(ctx.db, first_day(month), site_ids=await wanted_sites(ctx, query.site))
