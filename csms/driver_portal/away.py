"""The charges that a driver has started at peers' chargers.

One is over when the driver stops it, when its host says so, or when the host has a bill for it, invoiced or not.
The host is asked only while the driver looks. A charge that we hear nothing of is shown as such, and for half a day.
"""

import asyncio
import contextlib
from datetime import datetime, timedelta
from typing import Literal

from pydantic import Field

from csms.accounts.peers import Peer, peer_name_sql, peer_with_id
from csms.authorization.decision import Decision
from csms.billing.views import CHARGED_BY_SQL
from csms.common.errors import NotFound
from csms.db.pool import Row
from csms.driver_portal.pending_starts import NOT_STARTED_SHOWN, StartState, waiting_state
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import RowId, Worded
from csms.roaming.admin.roam import prices_in
from csms.roaming.driver_commands import CommandDone, send_to_host
from csms.roaming.protocol import Action, PeerUnavailable, RoamingCommand
from csms.roaming.registry import Protocols

_MAX_AWAY, _MAX_UNHEARD, _STALE = timedelta(days=3), timedelta(hours=12), timedelta(minutes=3)
_ASK_EVERY = {"waiting": timedelta(seconds=4), "charging": timedelta(minutes=1), None: timedelta(minutes=5)}
_MAX_ASK_SECONDS = 2  # the page waits for the answer


class OneRoamingSession(Input):
    """Names a charge at a peer's charger."""

    id: RowId = Field(description="Its id, as `my away` lists it.")


class RoamingSession(Output):
    """A charge that a driver has started at a peer's charger."""

    id: int
    provider: str = Field(description="The peer's name.")
    charger: str
    connector: int
    state: Literal[StartState, "charging", "unknown"]
    prices: Worded | None
    started_at: datetime


async def record_away(ctx: Context, host: Peer, cpid: str, card: Decision, started: CommandDone) -> None:
    """Store a start that a peer has accepted, in place of the caller's last one on that connector."""
    upsert = """insert into away_charges (driver_id, peer_id, cpid, connector, token_id, prices, authid, progress,
                                          started_at, asked_at, heard_at)
                values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $9, $9) on conflict (driver_id, peer_id, cpid, connector)
                do update set token_id = $5, prices = $6, authid = $7, progress = $8, started_at = $9, asked_at = $9,
                              heard_at = $9, hidden = false"""
    place = host.id, cpid, started.connector
    terms = card.token_id, prices_in(started.tariff), started.authid, started.progress
    await ctx.db.execute(upsert, ctx.principal.id, *place, *terms, ctx.now)


@operation("my away", "GET /me/away", Role.DRIVER)
async def list_away(ctx: Context, _: NoInput) -> list[RoamingSession]:
    """List what I have started at peers' chargers, and what may still be charging."""
    rows = await _open_charges(ctx)
    if due := [row for row in rows if (wait := _ASK_EVERY.get(row["progress"])) and row["asked_at"] + wait <= ctx.now]:
        await asyncio.gather(*(_ask_host(ctx, row) for row in due))
        rows = await _open_charges(ctx)
    return [RoamingSession(**row, state=state) for row in rows if (state := state_of_away(row, ctx.now))]


@operation("my stop-away", "POST /me/away/{id}/stop", Role.DRIVER, calls_external=True)
async def stop_away(ctx: Context, one: OneRoamingSession) -> Removed:
    """Stop my car's charging at a peer's charger, or take back a start that has not begun."""
    row = await _own_charge(ctx, one.id)
    command, host = _command("stop", row), await peer_with_id(ctx.db, row["peer_id"])
    # A start that waits is withdrawn by its authid. If the peer knows of no such car, it has ended or never began.
    for each in [command._replace(charger=None), command] if row["progress"] == "waiting" else [command]:
        with contextlib.suppress(NotFound):
            await send_to_host(ctx.part(Protocols), host, each)
            break
    await ctx.db.execute("delete from away_charges where id = $1", one.id)
    return Removed(removed=row["charger"])


@operation("my hide-away", "POST /me/away/{id}/hide", Role.DRIVER)
async def hide_away(ctx: Context, one: OneRoamingSession) -> Removed:
    """Take a charge at a peer's charger off my page. Nothing is sent to the peer, so nothing is stopped."""
    row = await _own_charge(ctx, one.id)
    await ctx.db.execute("update away_charges set hidden = true where id = $1", one.id)
    return Removed(removed=row["charger"])


async def _open_charges(ctx: Context) -> list[Row]:
    """Return the caller's recent charges at peers that are not known to be over."""
    query = f"""
        select a.*, {peer_name_sql("p")} as provider, a.cpid as charger, t.uid as token
        from away_charges a join peers p on p.id = a.peer_id join tokens t on t.id = a.token_id
        where a.driver_id = $1 and a.started_at > $2 and not a.hidden and a.progress is distinct from 'ended'
          and not exists (
              select from bills b join bills theirs on theirs.id = b.passes_on_id
              left join authorizations given on given.id = theirs.authorization_id
              where {CHARGED_BY_SQL} and b.issued_at >= a.started_at and theirs.peer_id = a.peer_id
                and (given.authid = a.authid
                     or given.evse_number is null and lower(b.document->>'cpid') = lower(a.cpid)
                        and (b.document->>'end')::timestamptz > a.started_at))
        order by a.started_at desc"""
    return await ctx.db.fetch(query, ctx.principal.id, ctx.now - _MAX_AWAY)


async def _own_charge(ctx: Context, away_id: int) -> Row:
    for row in await _open_charges(ctx):
        if row["id"] == away_id:
            return row
    raise NotFound("not-your-charge")


def state_of_away(row: Row, now: datetime) -> str | None:
    """Return what we can say of a charge, or None if it is too old to show."""
    unheard = now - (row["heard_at"] or row["started_at"])
    if row["progress"] == "not-started":
        return "not-started" if now - row["started_at"] < NOT_STARTED_SHOWN else None
    if row["progress"] is None or unheard > _STALE:
        return "unknown" if unheard < _MAX_UNHEARD else None
    return "charging" if row["progress"] == "charging" else waiting_state(row["started_at"], now)


async def _ask_host(ctx: Context, row: Row) -> None:
    """Ask a host what has become of a start. If it says nothing, what we have heard only grows older."""
    await ctx.db.execute("update away_charges set asked_at = $2 where id = $1", row["id"], ctx.now)
    host = await peer_with_id(ctx.db, row["peer_id"])
    with contextlib.suppress(PeerUnavailable, TimeoutError):
        async with asyncio.timeout(_MAX_ASK_SECONDS):
            await (_ask_progress(ctx, host, row) if row["progress"] else _look_for_bills(ctx, host))


async def _ask_progress(ctx: Context, host: Peer, row: Row) -> None:
    reply = await ctx.part(Protocols).of(host).send_command(host, _command("quote", row))
    if reply.progress:
        update = "update away_charges set progress = $3, heard_at = $4 where id = $1 and authid = $2"
        await ctx.db.execute(update, row["id"], row["authid"], reply.progress, ctx.now)


async def _look_for_bills(ctx: Context, host: Peer) -> None:
    """Mark the charges that a host has billed as ended, for all our drivers, since each bill is read only once."""
    async for authids in ctx.part(Protocols).of(host).newly_billed(host):
        update = "update away_charges set progress = 'ended' where peer_id = $1 and authid = any($2)"
        await ctx.db.execute(update, host.id, authids)


def _command(action: Action, row: Row) -> RoamingCommand:
    return RoamingCommand(action, row["token"], row["charger"], row["connector"], row["authid"])
