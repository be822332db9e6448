"""The mobile flow (Salah and Kama 2017): a driver scans a charger, ours or a peer's, sees its price and starts it."""

import contextlib
from datetime import datetime, timedelta
from typing import Annotated

from pydantic import Field, StringConstraints

from csms.authorization.tokens.local import token_named_sql
from csms.authorization.tokens.spelling import token_key
from csms.common.errors import Conflict, NotFound
from csms.driver_portal.account import usable_tokens
from csms.fleet.lookup import lookup_charger
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Name, Printable, RowId, Unaudited, Worded
from csms.roaming.admin.roam import ChargerScan, RoamingResult, act_on_scan

_MAX_AWAY = timedelta(days=3)


class MyScan(Input):
    """A charger that a driver has scanned, and the card to start it with."""

    code: Annotated[str, StringConstraints(min_length=1, max_length=2000), Printable] = Field(
        description="What the QR code holds; or a charger's id, as CP1 for ours and BETA*CP1 for a peer's."
    )
    card: Annotated[Name | None, Unaudited] = Field(None, description="The card to use. By default, the first.")
    connector: int | None = Field(None, ge=1, le=1000, description="By default, the one in the code, or 1.")


class OneRoamingSession(Input):
    """Names a charge at a peer's charger."""

    id: RowId = Field(description="Its id, as `my away` lists it.")


class RoamingSession(Output):
    """A charge that a driver has started at a peer's charger."""

    id: int
    provider: str
    charger: str
    connector: int
    token: str
    prices: Worded | None
    started_at: datetime


@operation("my quote", "GET /me/quote", Role.DRIVER)
async def quote(ctx: Context, scan: MyScan) -> RoamingResult:
    """Ask what a charger would cost me."""
    return await act_on_scan(ctx, await _as_scan(ctx, scan), "quote")


@operation("my start", "POST /me/starts", Role.DRIVER, calls_external=True)
async def start(ctx: Context, given: MyScan) -> RoamingResult:
    """Start a charger."""
    started = await act_on_scan(ctx, scan := await _as_scan(ctx, given), "start")
    upsert = f"""insert into away_charges (driver_id, token_id, peer_id, cpid, connector, prices, started_at)
                 select $1, t.id, p.id, $4, $5, $6, $7 from tokens t, peers p
                 where t.id = {token_named_sql("$2")} and lower(p.provider_id) = lower($3)
                 on conflict (driver_id, peer_id, cpid, connector)
                 do update set token_id = excluded.token_id, prices = $6, started_at = $7"""
    place = started.provider, started.charger, started.connector
    await ctx.db.execute(upsert, ctx.principal.id, scan.token, *place, started.prices, ctx.now)
    return started


@operation("my away", "GET /me/away", Role.DRIVER)
async def list_away(ctx: Context, _: NoInput) -> list[RoamingSession]:
    """List what I have started at peers' chargers, until I stop it or its bill comes."""
    query = """select a.*, p.provider_id as provider, a.cpid as charger, t.uid as token
               from away_charges a join peers p on p.id = a.peer_id join tokens t on t.id = a.token_id
               where a.driver_id = $1 and a.started_at > $2 and not exists (
                   select from bills b where b.driver_id = $1 and b.passes_on_id is not null
                     and b.issued_at >= a.started_at and lower(b.document->>'cpid') = lower(a.cpid)
                     and (b.document->>'end')::timestamptz > a.started_at)
               order by a.started_at desc"""
    return [RoamingSession(**row) for row in await ctx.db.fetch(query, ctx.principal.id, ctx.now - _MAX_AWAY)]


@operation("my stop-away", "POST /me/away/{id}/stop", Role.DRIVER, calls_external=True)
async def stop_away(ctx: Context, one: OneRoamingSession) -> Removed:
    """Stop my car's charging at a peer's charger."""
    away = next((each for each in await list_away.function(ctx, NoInput()) if each.id == one.id), None)
    if away is None:
        raise NotFound("not-your-charge")
    scan = ChargerScan(code=f"{away.provider}*{away.charger}", token=away.token, connector=away.connector)
    with contextlib.suppress(NotFound):  # it has ended already, or never began
        await act_on_scan(ctx, scan, "stop")
    await ctx.db.execute("delete from away_charges where id = $1", away.id)
    return Removed(removed=away.charger)


async def _as_scan(ctx: Context, given: MyScan) -> ChargerScan:
    """Choose the card, and put our provider id before the bare id of one of our own chargers."""
    tokens = [uid for uid in await usable_tokens(ctx) if token_key(given.card or uid) == token_key(uid)]
    if not tokens:
        raise Conflict("you-have-no-card")
    is_ours = await lookup_charger(ctx.db, given.code)
    code = f"{ctx.services.provider_id}*{given.code}" if is_ours else given.code
    return ChargerScan(code=code, token=tokens[0], connector=given.connector)
