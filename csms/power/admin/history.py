"""`csms site history`: the cars' power over the last day."""

from datetime import UTC, datetime, timedelta

from pydantic import Field

from csms.fleet.fields.sites import OneSite
from csms.fleet.lookup import find_place
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Number
from csms.operations.scope import SITE, SiteScoped
from csms.power.admin.reports import energy_by_minute_sql

_STEP_MINUTES, _STEPS = 5, 288
_STEP = timedelta(minutes=_STEP_MINUTES)


class PowerStep(Output):
    """The cars' power during one step of time."""

    start: datetime
    kw: Number = Field(description="The mean power of all cars together.")
    emergency_kw: Number = Field(description="The part of it that went to emergency vehicles.")


class SiteHistory(Output):
    """The power of a site's cars over the last 24 hours."""

    energy_kwh: Number
    limit_kw: Number | None = Field(description="The site's limit, on all its phases.")
    step_minutes: int
    steps: list[PowerStep]


@operation("site history", "GET /sites/{name}/history", Role.VIEWER, example="yard", scope=SiteScoped(name=SITE))
async def show_history(ctx: Context, one: OneSite) -> SiteHistory:
    """Show the power of a site's cars over the last 24 hours, from the chargers' meter readings."""
    place = await find_place(ctx.db, one.name)
    until = ctx.now - (ctx.now - datetime.fromtimestamp(0, UTC)) % _STEP
    since, all_wh, emergency_wh = until - _STEPS * _STEP, [0.0] * _STEPS, [0.0] * _STEPS
    query = energy_by_minute_sql("is_emergency(s.priority)")
    for is_emergency, minute, wh in await ctx.db.fetch(query, place.site_id, since, until, _STEPS * _STEP_MINUTES):
        all_wh[minute // _STEP_MINUTES] += wh
        emergency_wh[minute // _STEP_MINUTES] += wh * is_emergency
    limit = "select limit_amps[1] * phases * voltage / 1000 from circuits k, sites s where s.id = site_id and k.id = $1"
    limit_kw, kwh = await ctx.db.fetchval(limit, place.circuit_id), round(sum(all_wh) / 1000, 3)
    starts = [since + n * _STEP for n in range(_STEPS)]
    steps = [PowerStep(start=at, kw=_kw(all_wh[n]), emergency_kw=_kw(emergency_wh[n])) for n, at in enumerate(starts)]
    return SiteHistory(energy_kwh=kwh, limit_kw=limit_kw, step_minutes=_STEP_MINUTES, steps=steps)


def _kw(step_wh: float) -> float:
    return round(step_wh * 60 / _STEP_MINUTES / 1000, 2)
