"""`csms driver need` and `csms session need`: so many kWh, by such a time."""

import re
from datetime import datetime, time, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field

from csms.accounts.drivers import find_driver
from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.values import Instant
from csms.common.weekly import next_at
from csms.fleet.topics import CHARGER_CHANGED
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import DecimalComma, Name, Number, RowId, TimeOfDay, Unaudited
from csms.operations.principal import Role
from csms.operations.scope import SESSION, SiteScoped
from csms.power.charging_needs import MAX_NEEDED_WH, MAX_STAY, NEED_SQL, need_of, state_need


def _time_of_day(value: object) -> object:
    found = re.fullmatch(r"\s*(\d\d?)(?:[:.](\d\d))?\s*", value) if isinstance(value, str) else None
    return time(int(found[1]), int(found[2] or 0)) if found else value


Kwh = Annotated[float, Field(gt=0, le=MAX_NEEDED_WH / 1000), DecimalComma]


class UsualNeed(Input):
    name: Annotated[Name, Unaudited] = Field(description="The driver's name.")
    kwh: Kwh | None = Field(None, description="What they need of each charge.")
    by: Annotated[TimeOfDay, BeforeValidator(_time_of_day)] | None = Field(
        None, description="When they leave, as 07:00."
    )
    clear: bool = Field(False, description="First forget what they have said.")


class StatedNeed(Input):
    id: RowId = Field(description="The charging session's id.")
    kwh: Kwh | None = Field(None, description="What it needs in all, with what it has had.")
    by: Annotated[TimeOfDay | Instant, BeforeValidator(_time_of_day)] | None = Field(
        None, description="When it leaves: the next 07:00 in site time, or an instant."
    )
    clear: bool = Field(False, description="First forget what was said for this charging session.")


class DriverNeed(Output):
    driver: str
    kwh: Number | None
    by: TimeOfDay | None = Field(description="In the time of the site where they charge.")


class SessionNeed(Output):
    session: int
    kwh: Number | None
    leaves_at: datetime | None


@operation("driver need", "PATCH /drivers/{name}/need", Role.OPERATOR, example='"Flat 12" --kwh 20 --by 07:00')
async def usual_need(ctx: Context, given: UsualNeed) -> DriverNeed:
    """Save or show what a driver usually needs."""
    driver = await find_driver(ctx, given.name)
    if given.clear:
        await ctx.db.execute("delete from driver_needs where driver_id = $1", driver.id)
    ((energy_wh, by),) = await ctx.db.fetch(
        """insert into driver_needs as n values ($1, $2, $3) on conflict (driver_id)
           do update set energy_wh = coalesce($2, n.energy_wh), by_time = coalesce($3, n.by_time)
           returning energy_wh, by_time""",
        driver.id,
        given.kwh and given.kwh * 1000,
        given.by and given.by.replace(tzinfo=None),
    )
    for (charger_id,) in await ctx.db.fetch(
        "select charger_id from sessions where driver_id = $1 and occupies", driver.id
    ):
        ctx.publish_after_commit(CHARGER_CHANGED, None, key=charger_id)
    return DriverNeed(driver=driver.name, kwh=energy_wh and energy_wh / 1000, by=by)


@operation(
    "session need",
    "PATCH /sessions/{id}/need",
    Role.OPERATOR,
    example="17 --kwh 20 --by 07:00",
    scope=SiteScoped(id=SESSION),
)
async def stated_need(ctx: Context, given: StatedNeed) -> SessionNeed:
    """State or show what a car that is charging needs. That outranks the car's word and the driver's default."""
    query = f"""select s.charger_id, s.occupies, s.started_at, coalesce(site.timezone, provider_zone()) as zone,
                       {NEED_SQL}
                from sessions s left join sites site on site.id = s.site_id where s.id = $1"""
    if (session := await ctx.db.fetchrow(query, given.id)) is None:
        raise NotFound(f"there is no charging session {given.id}; see csms session list")
    if not session["occupies"]:
        raise Conflict(f"the charging session {given.id} has ended")
    zone, before = ZoneInfo(session["zone"]), {} if given.clear else session["stated_need"] or {}
    leaves_at = next_at(given.by.replace(tzinfo=None), ctx.now, zone) if isinstance(given.by, time) else given.by
    if leaves_at and not ctx.now < leaves_at < ctx.now + MAX_STAY:
        raise Invalid(f"must be within the next {MAX_STAY.days} days", field="by")
    leaves_at = leaves_at or (datetime.fromisoformat(before["leaves_at"]) if before.get("leaves_at") else None)
    await state_need(
        ctx.db, given.id, "driver", given.kwh * 1000 if given.kwh else before.get("energy_wh"), leaves_at, ctx.now
    )
    ctx.publish_after_commit(CHARGER_CHANGED, None, key=session["charger_id"])
    energy_wh, hours = need_of((await ctx.db.fetch(query, given.id))[0], zone)
    leaves_at = None if hours is None else session["started_at"] + timedelta(hours=hours)
    return SessionNeed(session=given.id, kwh=energy_wh and energy_wh / 1000, leaves_at=leaves_at)
