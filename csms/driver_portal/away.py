"""A driver's charges and reservations at peers' chargers.

One is over when the driver stops it, when its host says so, or when the host has a bill for it, invoiced or not.
The host is asked only while the driver looks. A charge that we hear nothing of is shown as such, and for half a day.
A host that reports by itself (`roaming.reported_charges`) also gives the energy, and the charges that a card began.
"""

import asyncio
import contextlib
from datetime import datetime, timedelta
from typing import Literal

from pydantic import Field

from csms.accounts.peers import Peer, peer_name_sql, peer_with_id
from csms.authorization.decision import Decision
from csms.billing.peer_bills.shown_prices import prices_in, terms_for_driver
from csms.billing.views import CHARGED_BY_SQL
from csms.common.errors import NotFound
from csms.db.pool import Row
from csms.driver_portal.pending_starts import NOT_STARTED_SHOWN, StartState, waiting_state
from csms.driver_portal.refusals import setback_advice
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Money, Number, RowId, Worded
from csms.roaming.driver_commands import CommandDone, send_to_host
from csms.roaming.protocol import Action, PeerUnavailable, RoamingCommand
from csms.roaming.registry import Protocols

_MAX_AWAY, _MAX_UNHEARD, _STALE = timedelta(days=3), timedelta(hours=12), timedelta(minutes=3)
_ASK_EVERY = {"waiting": timedelta(seconds=4), "charging": timedelta(minutes=1), None: timedelta(minutes=5)}
_ASK_REPORTING_EVERY, _TIME_TO_STOP = timedelta(seconds=30), timedelta(minutes=2)
_MAX_ASK_SECONDS = 2  # the page waits for the answer
# The condition that the driver $1 has a bill for the charge `a`.
BILLED_SQL = f"""exists (
    select from bills b join bills theirs on theirs.id = b.passes_on_id
    left join authorizations given on given.id = theirs.authorization_id
    where {CHARGED_BY_SQL} and b.issued_at >= a.started_at and theirs.peer_id = a.peer_id
      and not theirs.document @> '{{"reservation": true}}'
      and (given.authid = a.authid
           or given.evse_number is null and (b.document->>'end')::timestamptz > a.started_at
              and (lower(b.document->>'cpid') = lower(a.cpid)
                   or a.reported and (right(b.document->>'cpid', length(a.cpid)) = a.cpid
                                      or (b.document->>'start')::timestamptz = a.started_at))))"""


class OneRoamingSession(Input):
    """Names a charge at a peer's charger."""

    id: RowId = Field(description="Its id, as `my away` lists it.")


class RoamingSession(Output):
    """A charge that a driver has started at a peer's charger."""

    id: int
    provider: str = Field(description="The peer's name.")
    charger: str
    connector: int
    state: Literal[StartState, "reserving", "reserved", "charging", "stopping", "unknown"]
    prices: Worded | None
    started_at: datetime
    short_code: str
    reported: bool = Field(description="Its host reports how it goes. Only then are there the fields below.")
    heard_at: datetime | None
    address: str | None
    energy_wh: Number | None
    cost: Money | None
    cost_has_vat: bool
    currency: str | None
    reserved_until: datetime | None
    advice: Worded | None = Field(description="What to do, since it did not begin.")
    note: str | None = Field(description="The host's own words on that.")
    stop_failed: bool
    can_stop: bool


class AwayStopped(Removed):
    """The charger that was asked to stop."""

    pending: bool = Field(description="The peer has accepted, and its charger has not answered yet.")


async def record_away(ctx: Context, host: Peer, cpid: str, card: Decision, started: CommandDone) -> None:
    """Store a start that a peer has accepted, in place of the caller's last one on that connector."""
    upsert = """insert into away_charges (driver_id, peer_id, cpid, connector, token_id, prices, authid, progress,
                                          started_at, asked_at, heard_at)
                values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $9, $9)
                on conflict (driver_id, peer_id, cpid, connector) where not reported
                do update set token_id = $5, prices = $6, authid = $7, progress = $8, started_at = $9, asked_at = $9,
                              heard_at = $9, hidden = false"""
    place = host.id, cpid, started.connector
    prices = prices_in(started.tariff, await terms_for_driver(ctx.db, host.id, ctx.principal.id))
    terms = card.token_id, prices, started.authid, started.progress
    await ctx.db.execute(upsert, ctx.principal.id, *place, *terms, ctx.now)


@operation("my away", "GET /me/away", Role.DRIVER)
async def list_away(ctx: Context, _: NoInput) -> list[RoamingSession]:
    """List what I have started at peers' chargers, and what may still be charging."""
    rows = await _open_charges(ctx)
    if due := [row for row in rows if _is_due(row, ctx.now)]:
        await asyncio.gather(*(_ask_host(ctx, row) for row in due))
        rows = await _open_charges(ctx)
    return [_as_shown(row, state, ctx.now) for row in rows if (state := state_of_away(row, ctx.now))]


@operation("my stop-away", "POST /me/away/{id}/stop", Role.DRIVER, calls_external=True)
async def stop_away(ctx: Context, one: OneRoamingSession) -> AwayStopped:
    """Stop my car's charging at a peer's charger, or take back a reservation or a start that has not begun."""
    row = await _own_charge(ctx, one.id)
    command, host = _command("stop", row), await peer_with_id(ctx.db, row["peer_id"])
    if row["reported"]:
        reply = await send_to_host(ctx.part(Protocols), host, command._replace(charge_id=one.id))
        return AwayStopped(removed=row["charger"], pending=reply.is_pending)
    # A start that waits is withdrawn by its authid. If the peer knows of no such car, it has ended or never began.
    for each in [command._replace(charger=None), command] if row["progress"] == "waiting" else [command]:
        with contextlib.suppress(NotFound):
            await send_to_host(ctx.part(Protocols), host, each)
            break
    await ctx.db.execute("delete from away_charges where id = $1", one.id)
    return AwayStopped(removed=row["charger"], pending=False)


@operation("my hide-away", "POST /me/away/{id}/hide", Role.DRIVER)
async def hide_away(ctx: Context, one: OneRoamingSession) -> Removed:
    """Take a charge at a peer's charger off my page. Nothing is sent to the peer, so nothing is stopped."""
    row = await _own_charge(ctx, one.id)
    await ctx.db.execute("update away_charges set hidden = true where id = $1", one.id)
    return Removed(removed=row["charger"])


async def _open_charges(ctx: Context) -> list[Row]:
    """Return the caller's recent charges at peers that are not known to be over."""
    query = f"""
        select a.*, {peer_name_sql("p")} as provider, a.cpid as charger, t.uid as token,
               p.provider_id || '*' || a.cpid as short_code
        from away_charges a join peers p on p.id = a.peer_id join tokens t on t.id = a.token_id
        where a.driver_id = $1 and (a.started_at > $2 or a.reported and a.heard_at > $2) and not a.hidden
          and a.progress is distinct from 'ended' and not {BILLED_SQL}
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
    if row["reported"] and row["progress"]:
        return _state_of_reported(row, now)
    if row["progress"] == "not-started":
        return "not-started" if now - row["started_at"] < NOT_STARTED_SHOWN else None
    if row["progress"] is None or unheard > _STALE:
        return "unknown" if unheard < _MAX_UNHEARD else None
    return "charging" if row["progress"] == "charging" else waiting_state(row["started_at"], now)


def _state_of_reported(row: Row, now: datetime) -> str | None:
    progress, until = row["progress"], row["reserved_until"]
    if progress == "waiting" and now < row["due_at"]:
        return "reserving" if until else waiting_state(row["started_at"], now)
    if progress in ("waiting", "not-started"):
        failed_at = row["due_at"] if progress == "waiting" else row["heard_at"]
        return "not-started" if now - failed_at < NOT_STARTED_SHOWN else None
    if progress == "reserved":
        return "reserved" if now < (until or row["heard_at"] + _MAX_UNHEARD) else None
    if progress == "ended":
        return None
    if row["stop_state"] in ("asked", "accepted") and now < row["stop_at"] + _TIME_TO_STOP:
        return "stopping"
    if row["stop_state"] == "accepted" and row["heard_at"] < row["stop_at"] + _TIME_TO_STOP:
        return None  # the charger has agreed, and nothing says that it goes on
    return "charging" if now - row["heard_at"] < _MAX_UNHEARD else "unknown"


def _as_shown(row: Row, state: str, now: datetime) -> RoamingSession:
    is_reservation = row["reserved_until"] is not None
    has_failed = row["reported"] and state == "not-started"
    is_unanswered = row["stop_state"] == "asked" and now >= row["stop_at"] + _TIME_TO_STOP
    return RoamingSession(
        **row,
        state=state,
        advice=setback_advice(row["setback"], row["provider"], is_reservation=is_reservation) if has_failed else None,
        stop_failed=row["stop_state"] == "failed" or is_unanswered,
        can_stop=not row["reported"] or (is_reservation if state == "reserved" else row["reference"] is not None),
    )


def _is_due(row: Row, now: datetime) -> bool:
    """Say whether to ask the host. One that reports is asked less often, in case a report was lost."""
    wait = _ASK_EVERY.get(row["progress"])
    if wait and row["reported"]:
        wait = _ASK_REPORTING_EVERY if row["progress"] == "waiting" or row["stop_state"] else _ASK_EVERY[None]
    return bool(wait and row["asked_at"] + wait <= now and (not row["reported"] or state_of_away(row, now)))


async def _ask_host(ctx: Context, row: Row) -> None:
    """Ask a host what has become of a start. If it says nothing, what we have heard only grows older."""
    await ctx.db.execute("update away_charges set asked_at = $2 where id = $1", row["id"], ctx.now)
    host = await peer_with_id(ctx.db, row["peer_id"])
    with contextlib.suppress(PeerUnavailable, TimeoutError):
        async with asyncio.timeout(_MAX_ASK_SECONDS):
            if row["reported"]:
                await (
                    ctx.part(Protocols)
                    .of(host)
                    .send_command(host, _command("quote", row)._replace(charge_id=row["id"]))
                )
            else:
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
