"""A driver's cars that are charging with us: how they are doing, what they need, priority, and stopping."""

from datetime import datetime, time, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field

from csms.authorization.decision import ACCESS_CHANGED
from csms.authorization.levels import PAID_LEVELS, read_level
from csms.common.errors import Conflict, NotFound
from csms.db.pool import Row
from csms.operations.context import Context
from csms.operations.declare import Input, NoInput, Output, operation
from csms.operations.fields import Money, Number
from csms.operations.principal import Role
from csms.power.admin import needs
from csms.power.admin.needs import DriverNeed, Kwh, StatedNeed, UsualNeed
from csms.power.charging_needs import MAX_STAY, NEED_SQL, need_of
from csms.power.runtime.site_state import state_of
from csms.power.status.reasons import Standing
from csms.sessions.admin import ChargerAgreed, OneSession, stop_session
from csms.sessions.views import SessionView, session_views
from csms.tariffs.versions import load_versions
from csms.tariffs.wording import with_vat

_RECENT = timedelta(minutes=20)
_ANY_PAID_LEVEL = PAID_LEVELS[-1]  # behind those that the operator has granted


class PriorityOffer(Output):
    level: str
    per_kwh: Money = Field(description="With VAT, on each kWh of the whole charging session.")
    currency: str


class MyCar(SessionView):
    timezone: str
    online: bool
    standing: Standing
    reason: str | None
    power_w: Number | None
    soc_percent: Number | None
    needs_wh: Number | None
    leaves_at: datetime | None
    expected_at: datetime | None = Field(description="When its turn should come, if it is waiting.")
    done_at: datetime | None = Field(description="When it has what it needs, at its present power.")
    offers: list[PriorityOffer]


class MyNeed(Input):
    kwh: Kwh | None = Field(None, description="What I need of each charge.")
    by: time | None = Field(None, description="When I leave.")
    clear: bool = Field(False, description="First forget what I have said.")


class Purchase(OneSession):
    level: Annotated[str, BeforeValidator(read_level)] = Field(description="One of the levels on offer.")


@operation("my cars", "GET /me/cars", Role.DRIVER)
async def my_cars(ctx: Context, _: NoInput) -> list[MyCar]:
    """List my cars that are charging."""
    sessions = await session_views(ctx.db, "s.driver_id = $1 and s.ended_at is null", ctx.principal.id)
    return [await _car(ctx, session) for session in sessions]


@operation("my need", "PATCH /me/need", Role.DRIVER)
async def my_need(ctx: Context, need: MyNeed) -> DriverNeed:
    """Say what I need, now and from now on."""
    running = await ctx.db.fetch("select id from sessions where driver_id = $1 and occupies", ctx.principal.id)
    for (session_id,) in running:
        await needs.stated_need.function(ctx, StatedNeed(id=session_id, **dict(need)))
    usual: DriverNeed = await needs.usual_need.function(ctx, UsualNeed(name=ctx.principal.name, **dict(need)))
    return usual


@operation("my priority", "POST /me/cars/{id}/priority", Role.DRIVER)
async def buy_priority(ctx: Context, purchase: Purchase) -> PriorityOffer:
    """Buy priority for one charging session, where its tariff has a price for that."""
    await ctx.db.execute("select from sessions where id = $1 for no key update", purchase.id)
    for offer in await _offers(ctx, await _own(ctx, purchase.id)):
        if offer.level == purchase.level:
            await ctx.db.execute(
                "update sessions set bought_priority = $2, priority = $2 where id = $1", purchase.id, offer.level
            )
            ctx.publish_after_commit(ACCESS_CHANGED, None)
            return offer
    raise Conflict("that priority is not on offer for this charge")


@operation("my stop", "POST /me/cars/{id}/stop", Role.DRIVER, calls_external=True)
async def stop(ctx: Context, one: OneSession) -> ChargerAgreed:
    """Stop my car's charging."""
    await _own(ctx, one.id)
    agreed: ChargerAgreed = await stop_session.function(ctx, one)
    return agreed


async def _own(ctx: Context, session_id: int) -> Row:
    """Somebody else's is refused in the same words as one that does not exist."""
    row = await ctx.db.fetchrow(
        f"""select s.*, c.online, coalesce(site.timezone, provider_zone()) as timezone,
                   n.standing, n.expected_at, {NEED_SQL},
                   site.mode = 'manage' and root.limit_amps is not null and c.control <> 'none' as is_steered
            from sessions s join chargers c on c.id = s.charger_id left join sites site on site.id = s.site_id
            left join circuits root on root.site_id = site.id and root.parent_id is null
            left join notices n on n.session_id = s.id where s.id = $1 and s.driver_id = $2""",
        session_id,
        ctx.principal.id,
    )
    if row is None:
        raise NotFound("you have no such charge")
    return row


async def _car(ctx: Context, session: SessionView) -> MyCar:
    row = await _own(ctx, session.id)
    state = await state_of(ctx.services, row["site_id"]) if row["is_steered"] else None
    reason = next((each.reason for each in state.evses if each.config.id == row["evse_id"]), None) if state else None
    needs_wh, hours = need_of(row, ZoneInfo(row["timezone"]))
    power_w, soc_percent = await _latest(ctx, session.id)
    lacks_hours = (needs_wh - session.energy_wh) / power_w if needs_wh and power_w else None
    is_in_sight = lacks_hours and 0 < lacks_hours < MAX_STAY / timedelta(hours=1)
    return MyCar(
        **dict(session),
        timezone=row["timezone"],
        online=row["online"],
        standing=row["standing"] or "charging",
        reason=reason,
        power_w=power_w,
        soc_percent=soc_percent,
        needs_wh=needs_wh,
        leaves_at=None if hours is None else session.started_at + timedelta(hours=hours),
        expected_at=row["expected_at"] if row["expected_at"] and row["expected_at"] > ctx.now else None,
        done_at=ctx.now + timedelta(hours=lacks_hours) if lacks_hours and is_in_sight else None,
        offers=await _offers(ctx, row),
    )


async def _latest(ctx: Context, session_id: int) -> tuple[float | None, float | None]:
    """Its power and its state of charge. A charger that reports no power is judged by its register."""
    readings = await ctx.db.fetch(
        "select * from readings where session_id = $1 and at > $2 order by at desc limit 3",
        session_id,
        ctx.now - _RECENT,
    )
    power_w, soc_percent = (
        next((each[name] for each in readings if each[name] is not None), None) for name in ("power_w", "soc_percent")
    )
    metered = [each for each in readings if each["energy_wh"] is not None]
    if power_w is None and metered and (length := metered[0]["at"] - metered[-1]["at"]):
        power_w = max(0.0, metered[0]["energy_wh"] - metered[-1]["energy_wh"]) / (length / timedelta(hours=1))
    return power_w, soc_percent


async def _offers(ctx: Context, session: Row) -> list[PriorityOffer]:
    has_use = session["is_steered"] and session["allowed"] and not session["ended_at"]
    if not has_use or session["priority"] or session["current_priority"]:
        return []
    offers: dict[str, PriorityOffer] = {}
    for tariff in (await load_versions(ctx.db, [session["tariff_version_id"]])).values():
        # A price for one level outranks the price for any.
        for each in sorted(tariff.priority_surcharges or [], key=lambda each: each.level is None):
            level, price = each.level or _ANY_PAID_LEVEL, with_vat(each.price, each.vat, tariff.currency)
            offers.setdefault(level, PriorityOffer(level=level, per_kwh=price, currency=tariff.currency))
    return [offers[level] for level in sorted(offers)]
