"""`csms token unknown`, `token adopt` and `driver link-vehicle`: making tokens of ids that chargers have read."""

from datetime import datetime, timedelta
from typing import Annotated

from pydantic import Field

from csms.accounts.drivers import OneDriver, find_driver
from csms.authorization.tokens.fields import NewToken, Token
from csms.authorization.tokens.local import token_named_sql
from csms.authorization.tokens.repository import create_token, insert_token
from csms.authorization.tokens.spelling import token_key, vehicle_uid
from csms.common.errors import Invalid, NotFound
from csms.db.pool import Row
from csms.fleet.lookup import find_charger
from csms.operations.declare import Context, Input, NoInput, Output, Role, operation
from csms.operations.fields import Name, Unaudited

_MAX_AGE, _VEHICLE_WINDOW = timedelta(days=7), timedelta(minutes=5)


class Adoption(Input):
    """The unknown token to add, and its driver."""

    id: Name | None = Field(None, description="The token, as `csms token unknown` shows it.")
    charger: Name | None = Field(None, description="Take the token that this charger read last, instead of an id.")
    driver: Annotated[Name, Unaudited] = Field(description="The driver who pays. A new name adds one.")


class VehicleRequest(OneDriver):
    """The vehicle to link to a driver."""

    charger: Name | None = Field(None, description="Link the next unknown vehicle that plugs in here within 5 minutes.")
    vehicle: Name | None = Field(None, description="Link the vehicle with this id, such as its MAC address.")


class UnknownToken(Output):
    """An id that a charger has read, and that belongs to no token."""

    id: str = Field(description="The id. A PIN is shown as a name such as (PIN 7), by which you can adopt it.")
    charger: str
    times: int
    last_at: datetime


class VehicleLink(Output):
    """The vehicle that was linked, or until when one is expected."""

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
    """Add an unknown card that a charger has read, and give it to a driver."""
    if bool(adoption.id) == bool(adoption.charger):
        raise Invalid("token-or-charger")
    for seen in await _unknown(ctx):
        is_named = token_key(seen["id"]) == token_key(adoption.id or "")
        if is_named or seen["charger"].lower() == (adoption.charger or "").lower():
            return await create_token(ctx, NewToken(id=seen["uid"], driver=adoption.driver))
    raise NotFound("no-such-unknown-token")


@operation("driver link-vehicle", "POST /drivers/{name}/link-vehicle", Role.OPERATOR, example='"Flat 12" --charger CP1')
async def link_vehicle(ctx: Context, request: VehicleRequest) -> VehicleLink:
    """Let a driver's car start charging when it is plugged in, without a card.

    This works only at chargers that send vehicle ids. Such an id can be forged.
    """
    driver = await find_driver(ctx, request.name)
    if request.vehicle and not request.charger:
        uid = vehicle_uid(request.vehicle)
        await insert_token(ctx, NewToken.model_construct(id=uid, driver=driver.name))
        return VehicleLink(vehicle=uid, expected_until=None)
    if request.vehicle or not request.charger:
        raise Invalid("charger-or-vehicle")
    charger, until = await find_charger(ctx.db, request.charger), ctx.now + _VEHICLE_WINDOW
    query = """insert into vehicle_requests (charger_id, driver_id, expires_at) values ($1, $2, $3)
               on conflict (charger_id) do update set driver_id = $2, expires_at = $3"""
    await ctx.db.execute(query, charger.id, driver.id, until)
    return VehicleLink(vehicle=None, expected_until=until)


async def _unknown(ctx: Context) -> list[Row]:
    query = f"""select u.uid, coalesce('(PIN ' || p.id || ')', u.uid) as id, c.ocpp_id as charger, u.times, u.last_at
                from unknown_tokens u join chargers c on c.id = u.charger_id
                left join pins p on p.key = token_key(u.uid)
                where u.last_at > $1 and {token_named_sql("u.uid")} is null order by u.last_at desc"""
    return await ctx.db.fetch(query, ctx.now - _MAX_AGE)
