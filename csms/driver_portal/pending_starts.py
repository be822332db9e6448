"""A driver's starts at our own chargers that have not begun yet, or never did."""

from datetime import datetime, timedelta
from typing import Literal

from pydantic import Field

from csms.operations.declare import Context, Input, NoInput, Output, Role, operation
from csms.operations.fields import RowId

StartState = Literal["starting", "late", "not-started"]
NOT_STARTED_SHOWN = timedelta(minutes=20)  # from the start

_USUAL_WAIT = timedelta(seconds=30)


class PendingStart(Output):
    """A start that one of our chargers was asked for, and has not reported."""

    id: int
    charger: str
    connector: int
    state: StartState


class OnePendingStart(Input):
    """Names a start that has not begun."""

    id: RowId = Field(description="Its id, as `my starts` lists it.")


def waiting_state(started_at: datetime, now: datetime) -> StartState:
    """Return the state of a start that may still begin."""
    return "starting" if now - started_at < _USUAL_WAIT else "late"


@operation("my starts", "GET /me/starts", Role.DRIVER)
async def list_pending(ctx: Context, _: NoInput) -> list[PendingStart]:
    """List the connectors that I have just started, until my car charges there or on another one."""
    query = """select distinct on (a.charger_id, a.evse_number) a.id, c.ocpp_id as charger, a.evse_number as connector,
                      a.created_at, a.expires_at
               from authorizations a join chargers c on c.id = a.charger_id
               where a.kind = 'own' and a.driver_id = $1 and a.created_at > $2 and a.expires_at > a.created_at
                 and not exists (select from sessions s where s.authorization_id = a.id)
                 and not exists (select from sessions s join evses e on e.id = s.evse_id
                                 where s.driver_id = $1 and s.received_at >= a.created_at
                                   and (a.expires_at <= $3 or (e.charger_id, e.number) = (a.charger_id, a.evse_number)))
               order by a.charger_id, a.evse_number, a.id desc"""
    rows = await ctx.db.fetch(query, ctx.principal.id, ctx.now - NOT_STARTED_SHOWN, ctx.now)
    return [
        PendingStart(
            **row, state=waiting_state(row["created_at"], ctx.now) if row["expires_at"] > ctx.now else "not-started"
        )
        for row in rows
    ]


@operation("my cancel-start", "POST /me/starts/{id}/cancel", Role.DRIVER)
async def cancel_start(ctx: Context, one: OnePendingStart) -> list[PendingStart]:
    """Take back a start that has not begun, so that no other car can charge on it. List those that are left."""
    update = """update authorizations a set expires_at = '-infinity' from authorizations named
                where named.id = $1 and named.driver_id = $2 and a.kind = 'own' and a.driver_id = $2
                  and (a.charger_id, a.evse_number) = (named.charger_id, named.evse_number) and a.created_at > $3
                  and not exists (select from sessions s where s.authorization_id = a.id)"""
    await ctx.db.execute(update, one.id, ctx.principal.id, ctx.now - NOT_STARTED_SHOWN)
    return await list_pending.function(ctx, NoInput())
