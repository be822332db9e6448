"""`csms reservation`: keeping a connector for one token for a while."""

from datetime import datetime, timedelta

from pydantic import Field

from csms.authorization import reservations
from csms.authorization.tokens.formats import format_for_charger
from csms.authorization.tokens.local import NO_SITE, decide_own
from csms.common.errors import Conflict, NotFound
from csms.common.messages import Message
from csms.db.pool import unless_taken
from csms.fleet.commands import CancelReservation, CommandOutcome, Reserve
from csms.fleet.dispatch import require_accepted, send
from csms.fleet.lookup import find_charger
from csms.fleet.status import MAX_EVSES
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Name, RowId
from csms.operations.scope import CHARGER, RESERVATION, SiteFiltered, SiteScoped


class NewReservation(Input):
    """The connector to reserve, and for whom."""

    charger: Name = Field(description="The charger's id.")
    token: Name = Field(description="The token that the connector is kept for.")
    connector: int = Field(1, ge=1, le=MAX_EVSES, description="The number of the connector.")
    minutes: int = Field(30, ge=1, le=7 * 24 * 60, description="How many minutes the reservation lasts, from now.")


class OneReservation(Input):
    """A reservation, by id."""

    id: RowId = Field(description="The reservation's id.")


class ReservationQuery(Input):
    """Which reservations to list."""

    all: bool = Field(False, description="Also list the reservations that have ended.")


class Reservation(Output):
    """A connector that is kept for a token until a time."""

    id: int
    charger: str
    connector: int
    token: str
    provider: str | None = Field(description="The peer whose driver it is kept for, if it is a guest's.")
    until: datetime
    state: str


@operation(
    "reservation add",
    "POST /reservations",
    Role.OPERATOR,
    arguments=["charger"],
    example="CP1 --token 04A1B2C3 --minutes 45",
    calls_external=True,
    scope=SiteScoped(charger=CHARGER),
)
async def reserve(ctx: Context, new: NewReservation) -> Reservation:
    """Reserve a connector for a token. Other tokens with the same parent id can use it too."""
    charger = await find_charger(ctx.db, new.charger)
    (token,) = await decide_own(ctx.db, [(new.token, charger.site_id or NO_SITE)], ctx.now)
    if not (token.accepted and token.token_id):
        raise Conflict("token-refused", token=new.token, status=token.status)
    await reservations.expire(ctx.db, ctx.now)
    until = ctx.now + timedelta(minutes=new.minutes)
    with unless_taken(Message("connector-already-reserved", charger=charger.ocpp_id, connector=new.connector)):
        query = """insert into reservations (evse_id, token_id, created_at, expires_at, state)
                   select id, $3, $4, $5, 'active' from evses where charger_id = $1 and number = $2 returning id"""
        reservation_id = await ctx.db.fetchval(query, charger.id, new.connector, token.token_id, ctx.now, until)
    if reservation_id is None:
        raise NotFound("no-such-connector", charger=charger.ocpp_id, connector=new.connector)
    shown = await format_for_charger(ctx.db, token.token_id, charger.id)
    answer = await send(ctx.services, charger.id, Reserve(reservation_id, new.connector, shown, token.parent, until))
    # With no answer the charger may be holding it, so it stays, and can be cancelled.
    if answer.outcome in (CommandOutcome.REFUSED, CommandOutcome.NOT_SENT):
        await ctx.db.execute("delete from reservations where id = $1", reservation_id)
    reservations.announce(ctx.services.bus, charger.id)
    require_accepted(answer, charger.ocpp_id)
    return (await _select(ctx, "r.id = $2", reservation_id))[0]


@operation("reservation list", "GET /reservations", Role.OPERATOR, example="--all", scope=SiteFiltered())
async def list_reservations(ctx: Context, query: ReservationQuery) -> list[Reservation]:
    """List the active reservations."""
    return await _select(ctx, "$2 or r.state = 'active' and r.expires_at > $1", query.all)


@operation(
    "reservation cancel",
    "POST /reservations/{id}/cancel",
    Role.OPERATOR,
    example="4",
    calls_external=True,
    scope=SiteScoped(id=RESERVATION),
)
async def cancel(ctx: Context, one: OneReservation) -> Reservation:
    """Cancel a reservation, so that anybody can use the connector again."""
    found = await _select(ctx, "r.id = $2::bigint", one.id)
    if not found:
        raise NotFound("no-such-reservation", id=one.id)
    if found[0].state != "active":
        raise Conflict("reservation-not-active", id=one.id, state=found[0].state)
    charger = await find_charger(ctx.db, found[0].charger)
    if await ctx.db.fetchval("select is_at_charger from reservations where id = $1", one.id):
        require_accepted(await send(ctx.services, charger.id, CancelReservation(one.id)), charger.ocpp_id)
    await reservations.mark_ended(ctx.db, charger.id, one.id, ctx.now)
    reservations.announce(ctx.services.bus, charger.id)
    return found[0].model_copy(update={"state": "cancelled"})


async def _select(ctx: Context, condition: str, value: object) -> list[Reservation]:
    query = f"""select r.id, c.ocpp_id as charger, e.number as connector, coalesce(t.uid, r.userid) as token,
                       p.provider_id as provider, r.expires_at as until,
                       case when r.state = 'active' and r.expires_at <= $1 then 'expired' else r.state end as state
                from reservations r join evses e on e.id = r.evse_id join chargers c on c.id = e.charger_id
                left join tokens t on t.id = r.token_id left join peers p on p.id = r.peer_id
                left join circuits k on k.id = c.circuit_id
                where ({condition}) and ($3::bigint[] is null or k.site_id = any($3)) order by r.id desc"""
    return [Reservation(**row) for row in await ctx.db.fetch(query, ctx.now, value, ctx.site_ids)]
