"""`csms reservation`."""

from datetime import datetime, timedelta

from pydantic import Field

from csms.authorization.tokens.formats import format_for_charger
from csms.authorization.tokens.local import decide_own
from csms.common.errors import Conflict, NotFound
from csms.db.pool import unless_taken
from csms.fleet.commands import CancelReservation, CommandOutcome, Reserve
from csms.fleet.dispatch import require_accepted, send
from csms.fleet.lookup import find_charger
from csms.fleet.status import MAX_EVSES
from csms.operations.context import Context
from csms.operations.declare import Input, Output, operation
from csms.operations.fields import Name, RowId
from csms.operations.principal import Role
from csms.operations.scope import CHARGER, RESERVATION, SiteFiltered, SiteScoped


class NewReservation(Input):
    charger: Name = Field(description="The charger's id.")
    token: Name = Field(description="The token that it is kept for.")
    connector: int = Field(1, ge=1, le=MAX_EVSES, description="Which of its connectors.")
    minutes: int = Field(30, ge=1, le=7 * 24 * 60, description="For how long, from now.")


class OneReservation(Input):
    id: RowId = Field(description="The reservation's id.")


class ReservationQuery(Input):
    all: bool = Field(False, description="Also those that are over.")


class Reservation(Output):
    id: int
    charger: str
    connector: int
    token: str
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
    """Keep a connector for a token, and for those with the same parent."""
    charger = await find_charger(ctx.db, new.charger)
    (token,) = await decide_own(ctx.db, [(new.token, charger.site_id)], ctx.now)
    if not (token.accepted and token.token_id):
        raise Conflict(f"the token {new.token} is refused: {token.status}")
    await ctx.db.execute(
        "update reservations set state = 'expired' where state = 'active' and expires_at <= $1", ctx.now
    )
    until = ctx.now + timedelta(minutes=new.minutes)
    with unless_taken(f"{charger.ocpp_id} connector {new.connector} is already reserved"):
        reservation_id = await ctx.db.fetchval(
            """insert into reservations (evse_id, token_id, created_at, expires_at, state)
               select id, $3, $4, $5, 'active' from evses where charger_id = $1 and number = $2 returning id""",
            charger.id,
            new.connector,
            token.token_id,
            ctx.now,
            until,
        )
    if reservation_id is None:
        raise NotFound(f"{charger.ocpp_id} has no connector {new.connector}")
    shown = await format_for_charger(ctx.db, token.token_id, charger.id)
    answer = await send(ctx.services, charger.id, Reserve(reservation_id, new.connector, shown, token.parent, until))
    # With no answer the charger may be holding it, so it stays, and can be cancelled.
    if answer.outcome in (CommandOutcome.REFUSED, CommandOutcome.NOT_SENT):
        await ctx.db.execute("delete from reservations where id = $1", reservation_id)
    require_accepted(answer, charger.ocpp_id)
    return (await _select(ctx, "r.id = $2", reservation_id))[0]


@operation("reservation list", "GET /reservations", Role.OPERATOR, example="--all", scope=SiteFiltered())
async def list_reservations(ctx: Context, query: ReservationQuery) -> list[Reservation]:
    """List the reservations in force."""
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
    """End a reservation early."""
    found = await _select(ctx, "r.id = $2::bigint", one.id)
    if not found:
        raise NotFound(f"there is no reservation {one.id}; see csms reservation list")
    if found[0].state != "active":
        raise Conflict(f"the reservation {one.id} is {found[0].state}")
    charger = await find_charger(ctx.db, found[0].charger)
    require_accepted(await send(ctx.services, charger.id, CancelReservation(one.id)), charger.ocpp_id)
    await ctx.db.execute("update reservations set state = 'cancelled' where id = $1", one.id)
    return found[0].model_copy(update={"state": "cancelled"})


async def _select(ctx: Context, condition: str, value: object) -> list[Reservation]:
    rows = await ctx.db.fetch(
        f"""select r.id, c.ocpp_id as charger, e.number as connector, t.uid as token, r.expires_at as until,
                   case when r.state = 'active' and r.expires_at <= $1 then 'expired' else r.state end as state
            from reservations r join evses e on e.id = r.evse_id join chargers c on c.id = e.charger_id
            join tokens t on t.id = r.token_id left join circuits k on k.id = c.circuit_id
            where ({condition}) and ($3::bigint[] is null or k.site_id = any($3)) order by r.id desc""",
        ctx.now,
        value,
        ctx.site_ids,
    )
    return [Reservation(**row) for row in rows]
