"""`csms site history`: the cars' power over the last day."""

from datetime import UTC, datetime, timedelta

from pydantic import Field

from csms.authorization.levels import PAID_LEVELS
from csms.fleet.fields.sites import OneSite
from csms.fleet.lookup import find_place
from csms.operations.context import Context
from csms.operations.declare import Output, operation
from csms.operations.fields import Number
from csms.operations.principal import Role
from csms.operations.scope import SITE, SiteScoped
from csms.power.admin.reports import minutes_sql

_STEP_MINUTES, _STEPS = 5, 288
_STEP = timedelta(minutes=_STEP_MINUTES)
_IS_EMERGENCY = f"coalesce(s.priority < '{PAID_LEVELS[0]}', false)"


class PowerStep(Output):
    start: datetime
    kw: Number = Field(description="The mean of all cars together.")
    emergency_kw: Number = Field(description="The part of it that went to emergency vehicles.")


class History(Output):
    energy_kwh: Number
    limit_kw: Number | None = Field(description="The site's limit, on all its phases.")
    step_minutes: int
    steps: list[PowerStep]


@operation("site history", "GET /sites/{name}/history", Role.VIEWER, example="yard", scope=SiteScoped(name=SITE))
async def history(ctx: Context, named: OneSite) -> History:
    """Show the cars' power over the last 24 hours, by their meters."""
    place = await find_place(ctx.db, named.name)
    until = ctx.now - (ctx.now - datetime.fromtimestamp(0, UTC)) % _STEP
    since, every, urgent = until - _STEPS * _STEP, [0.0] * _STEPS, [0.0] * _STEPS
    minutes = await ctx.db.fetch(minutes_sql(_IS_EMERGENCY), place.site_id, since, until, _STEPS * _STEP_MINUTES)
    for is_emergency, minute, wh in minutes:
        every[minute // _STEP_MINUTES] += wh
        urgent[minute // _STEP_MINUTES] += wh * is_emergency
    limit_kw = await ctx.db.fetchval(
        "select limit_amps[1] * phases * voltage / 1000 from circuits k join sites s on s.id = site_id where k.id = $1",
        place.circuit_id,
    )
    steps = [PowerStep(start=since + n * _STEP, kw=_kw(every[n]), emergency_kw=_kw(urgent[n])) for n in range(_STEPS)]
    return History(energy_kwh=round(sum(every) / 1000, 3), limit_kw=limit_kw, step_minutes=_STEP_MINUTES, steps=steps)


def _kw(step_wh: float) -> float:
    return round(step_wh * 60 / _STEP_MINUTES / 1000, 2)
