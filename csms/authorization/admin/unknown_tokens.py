"""Adopting cards and vehicles that have been shown at a charger."""

from datetime import datetime, timedelta
from typing import Annotated

from pydantic import Field

from csms.accounts.drivers import OneDriver, find_driver
from csms.authorization.tokens.fields import NewToken, Token, insert_tokens, token_view
from csms.authorization.tokens.local import find_token, token_named_sql
from csms.authorization.tokens.spelling import token_key, vehicle_uid
from csms.common.errors import Invalid, NotFound
from csms.db.pool import Row
from csms.fleet.lookup import find_charger
from csms.operations.context import Context
from csms.operations.declare import Input, NoInput, Output, operation
from csms.operations.fields import Name, Unaudited
from csms.operations.imports.rows import raise_first
from csms.operations.principal import Role

_LATELY, _VEHICLE_WINDOW = timedelta(days=7), timedelta(minutes=5)


class Adoption(Input):
    id: Name | None = Field(None, description="The token, as `csms token unknown` shows it.")
    charger: Name | None = Field(None, description="Instead of an id: the one that was last shown at this charger.")
    driver: Annotated[Name, Unaudited] = Field(description="Who is billed. A new name adds a driver.")


class VehicleRequest(OneDriver):
    charger: Name | None = Field(
        None, description="Link the next unknown vehicle that plugs in here, within 5 minutes."
    )
    vehicle: Name | None = Field(None, description="Or link this vehicle id, such as its MAC address.")


class UnknownToken(Output):
    id: str = Field(description="For a PIN, a stand-in such as (PIN 7), by which it can be adopted.")
    charger: str
    times: int
    last_at: datetime


class VehicleLink(Output):
    vehicle: str | None
    expected_until: datetime | None


@operation("token unknown", "GET /unknown-tokens", Role.OPERATOR)
async def list_unknown(ctx: Context, _: NoInput) -> list[UnknownToken]:
    """List the unknown cards, PINs and vehicles of the last week, newest first."""
    return [UnknownToken(**row) for row in await _unknown(ctx)]


@operation(
    "token adopt", "POST /token-adoptions", Role.OPERATOR, arguments=["id"], example='--charger CP1 --driver "Flat 12"'
)
async def adopt_token(ctx: Context, adoption: Adoption) -> Token:
    """Add an unknown card that has been shown at a charger."""
    if bool(adoption.id) == bool(adoption.charger):
        raise Invalid("name either a token or a charger")
    for seen in await _unknown(ctx):
        is_named = token_key(seen["id"]) == token_key(adoption.id or "")
        if is_named or seen["charger"].lower() == (adoption.charger or "").lower():
            raise_first(await insert_tokens(ctx, [NewToken(id=seen["uid"], driver=adoption.driver)]))
            token = await token_view(ctx, await find_token(ctx.db, seen["uid"]))
            ctx.audit_details["id"] = token.id
            return token
    raise NotFound("no such token has been shown lately; see csms token unknown")


@operation("driver link-vehicle", "POST /drivers/{name}/link-vehicle", Role.OPERATOR, example='"Flat 12" --charger CP1')
async def link_vehicle(ctx: Context, request: VehicleRequest) -> VehicleLink:
    """Let a driver's car start charging just by plugging in. The charger must send vehicle ids, which can be forged."""
    driver = await find_driver(ctx, request.name)
    if request.vehicle and not request.charger:
        uid = vehicle_uid(request.vehicle)
        raise_first(await insert_tokens(ctx, [NewToken.model_construct(id=uid, driver=driver.name)]))
        return VehicleLink(vehicle=uid, expected_until=None)
    if request.vehicle or not request.charger:
        raise Invalid("name either a charger or a vehicle")
    await ctx.db.execute(
        """insert into vehicle_requests values ($1, $2, $3)
           on conflict (charger_id) do update set driver_id = $2, expires_at = $3""",
        (await find_charger(ctx.db, request.charger)).id,
        driver.id,
        ctx.now + _VEHICLE_WINDOW,
    )
    return VehicleLink(vehicle=None, expected_until=ctx.now + _VEHICLE_WINDOW)


async def _unknown(ctx: Context) -> list[Row]:
    return await ctx.db.fetch(
        f"""select u.uid, coalesce('(PIN ' || p.id || ')', u.uid) as id, c.ocpp_id as charger, u.times, u.last_at
           from unknown_tokens u join chargers c on c.id = u.charger_id
           left join pins p on p.key = token_key(u.uid)
           where u.last_at > $1 and {token_named_sql("u.uid")} is null
           order by u.last_at desc""",
        ctx.now - _LATELY,
    )
