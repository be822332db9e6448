"""A driver's cars that are charging with us: how they are doing, what they need, priority, and stopping."""

from datetime import datetime, time, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field

from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.levels import PAID_LEVELS, read_level
from csms.common.errors import Conflict, NotFound
from csms.common.messages import Message
from csms.db.pool import Row
from csms.operations.declare import Context, Input, NoInput, Output, Role, operation
from csms.operations.fields import Money, Number, Worded
from csms.power.admin import needs
from csms.power.charging_needs import MAX_STAY, NEED_SQL, need_of
from csms.power.runtime.snapshot_request import request_snapshot
from csms.power.status.reasons import ChargingStatus
from csms.sessions.admin import ChargerAgreed, OneSession, stop_session
from csms.sessions.views import SessionView, session_views
from csms.tariffs.versions import load_versions
from csms.tariffs.wording import with_vat

_RECENT = timedelta(minutes=20)
_ANY_PAID_LEVEL = PAID_LEVELS[-1]  # behind those that the operator has granted
_TO_THE_DRIVER = {
    "reason-waits-for-feeder": "your-car-waits-for-feeder",
    "reason-waits-for-turn": "your-car-waits-for-turn",
}


class PriorityOffer(Output):
    """The price of a paid priority level."""

    level: str
    per_kwh: Money = Field(description="With VAT, on each kWh of the whole charging session.")
    currency: str


class MyCar(SessionView):
    """A driver's running charging session, with its power and what they can expect."""

    timezone: str
    online: bool
    status: ChargingStatus
    reason: Worded | None
    power_w: Number | None
    soc_percent: Number | None
    needs_wh: Number | None
    leaves_at: datetime | None
    expected_at: datetime | None = Field(description="When its turn should come, if it is waiting.")
    done_at: datetime | None = Field(description="When it has what it needs, at its present power.")
    offers: list[PriorityOffer]


class MyNeed(Input):
    """What a driver needs from each charge."""

    kwh: needs.Kwh | None = Field(None, description="What I need of each charge.")
    by: time | None = Field(None, description="When I leave.")
    clear: bool = Field(False, description="First forget what I have said.")


class PriorityPurchase(OneSession):
    """Names a charging session, and the priority to buy for it."""

    level: Annotated[str, BeforeValidator(read_level)] = Field(description="One of the levels on offer.")


@operation("my cars", "GET /me/cars", Role.DRIVER)
async def my_cars(ctx: Context, _: NoInput) -> list[MyCar]:
    """List my cars that are charging."""
    sessions = await session_views(ctx.db, "s.driver_id = $1 and s.ended_at is null", ctx.principal.id)
    return [await _car(ctx, session) for session in sessions]


@operation("my need", "PATCH /me/need", Role.DRIVER)
async def my_need(ctx: Context, need: MyNeed) -> needs.DriverNeed:
    """Say what I need, now and from now on."""
    running = await ctx.db.fetch("select id from sessions where driver_id = $1 and occupies", ctx.principal.id)
    for (session_id,) in running:
        await needs.set_session_need.function(ctx, needs.SessionNeedChanges(id=session_id, **dict(need)))
    return await needs.set_driver_need.function(ctx, needs.DriverNeedChanges(name=ctx.principal.name, **dict(need)))


@operation("my priority", "POST /me/cars/{id}/priority", Role.DRIVER)
async def buy_priority(ctx: Context, purchase: PriorityPurchase) -> PriorityOffer:
    """Buy priority for one charging session, where its tariff has a price for that."""
    await ctx.db.execute("select from sessions where id = $1 for no key update", purchase.id)
    for offer in await _offers(ctx, await _own_session(ctx, purchase.id)):
        if offer.level == purchase.level:
            update = "update sessions set bought_priority = $2, priority = $2 where id = $1"
            await ctx.db.execute(update, purchase.id, offer.level)
            ctx.publish_after_commit(ACCESS_CHANGED, None)
            return offer
    raise Conflict("priority-not-on-offer")


@operation("my stop", "POST /me/cars/{id}/stop", Role.DRIVER, calls_external=True)
async def stop(ctx: Context, one: OneSession) -> ChargerAgreed:
    """Stop my car's charging."""
    await _own_session(ctx, one.id)
    return await stop_session.function(ctx, one)


async def _own_session(ctx: Context, session_id: int) -> Row:
    """Return one of the caller's charging sessions. Somebody else's is refused like one that does not exist."""
    query = f"""select s.*, c.online, coalesce(site.timezone, provider_zone()) as timezone, is_controlled(c.id),
                       n.standing, n.expected_at, {NEED_SQL}
                from sessions s join chargers c on c.id = s.charger_id left join sites site on site.id = s.site_id
                left join notices n on n.session_id = s.id where s.id = $1 and s.driver_id = $2"""
    if (row := await ctx.db.fetchrow(query, session_id, ctx.principal.id)) is None:
        raise NotFound("not-your-charge")
    return row


async def _car(ctx: Context, session: SessionView) -> MyCar:
    row = await _own_session(ctx, session.id)
    site = await request_snapshot(ctx.services, row["site_id"]) if row["is_controlled"] else None
    reason = next((each.reason for each in site.evses if each.config.id == row["evse_id"]), None) if site else None
    if reason and reason.code in _TO_THE_DRIVER:
        reason = Message(_TO_THE_DRIVER[reason.code], **reason.values)
    needs_wh, hours = need_of(row, ZoneInfo(row["timezone"]))
    power_w, soc_percent = await _latest_readings(ctx, session.id)
    hours_left = (needs_wh - session.energy_wh) / power_w if needs_wh and power_w else None
    is_in_sight = hours_left and 0 < hours_left < MAX_STAY / timedelta(hours=1)
    return MyCar(
        **dict(session),
        timezone=row["timezone"],
        online=row["online"],
        status=row["standing"] or "charging",
        reason=reason,
        power_w=power_w,
        soc_percent=soc_percent,
        needs_wh=needs_wh,
        leaves_at=None if hours is None else session.started_at + timedelta(hours=hours),
        expected_at=row["expected_at"] if row["expected_at"] and row["expected_at"] > ctx.now else None,
        done_at=ctx.now + timedelta(hours=hours_left) if hours_left and is_in_sight else None,
        offers=await _offers(ctx, row),
    )


async def _latest_readings(ctx: Context, session_id: int) -> tuple[float | None, float | None]:
    """Return a car's power and state of charge. If the charger reports no power, its register gives it."""
    query = "select * from readings where session_id = $1 and at > $2 order by at desc limit 3"
    readings = await ctx.db.fetch(query, session_id, ctx.now - _RECENT)
    power_w, soc_percent = (
        next((each[name] for each in readings if each[name] is not None), None) for name in ("power_w", "soc_percent")
    )
    metered = [each for each in readings if each["energy_wh"] is not None]
    if power_w is None and metered and (length := metered[0]["at"] - metered[-1]["at"]):
        power_w = max(0.0, metered[0]["energy_wh"] - metered[-1]["energy_wh"]) / (length / timedelta(hours=1))
    return power_w, soc_percent


async def _offers(ctx: Context, session: Row) -> list[PriorityOffer]:
    """Return the priority levels that can be bought for a charging session now."""
    can_help = session["is_controlled"] and session["allowed"] and not session["ended_at"]
    if not can_help or session["priority"] or session["current_priority"]:
        return []
    offers: dict[str, PriorityOffer] = {}
    for tariff in (await load_versions(ctx.db, [session["tariff_version_id"]])).values():
        # A price for one level outranks the price for any.
        for each in sorted(tariff.priority_surcharges or [], key=lambda each: each.level is None):
            level, price = each.level or _ANY_PAID_LEVEL, with_vat(each.price, each.vat, tariff.currency)
            offers.setdefault(level, PriorityOffer(level=level, per_kwh=price, currency=tariff.currency))
    return [offers[level] for level in sorted(offers)]
