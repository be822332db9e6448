"""`csms session signed`, and the commands for the keys of chargers' meters."""

from datetime import datetime
from typing import Annotated, Literal, cast

from pydantic import Field, StringConstraints

from csms.common.errors import Conflict, Forbidden, Invalid, NotFound
from csms.db.pool import Connection, transaction
from csms.events.log import EVENTS_APPENDED
from csms.fleet.admin.chargers import OneCharger
from csms.fleet.commands import ReadConfiguration
from csms.fleet.dispatch import require_accepted, send
from csms.fleet.lookup import find_charger
from csms.fleet.status import MAX_EVSES
from csms.operations.declare import Context, Download, Output, Role, operation
from csms.operations.scope import CHARGER, SESSION, SiteScoped
from csms.operations.token_masks import hide_tokens
from csms.sessions.admin import OneSession
from csms.sessions.flags import HELD_SQL, OF_SIGNATURES
from csms.sessions.lifecycle import finalize
from csms.sessions.signed import meter_keys
from csms.sessions.signed.meter_keys import KeySource, MeterPlace
from csms.sessions.signed.public_keys import MAX_KEY_LENGTH, read_key
from csms.sessions.signed.transparency import signed_file
from csms.sessions.signed.verification import MeterIdentity

_SCOPE = SiteScoped(id=CHARGER)


class MeterOfConnector(OneCharger):
    """Names the meter of one connector."""

    connector: int = Field(1, ge=1, le=MAX_EVSES, description="The number of the connector.")


class TypedMeterKey(MeterOfConnector):
    """The key on a meter's label."""

    public_key: Annotated[str, StringConstraints(max_length=MAX_KEY_LENGTH)] = Field(
        description="The public key on the meter's label."
    )


class MeterKeyView(Output):
    """The public key of a connector's meter."""

    connector: int
    state: Literal["in-use", "waiting", "replaced"]
    key_source: KeySource | None
    meter_serial: str | None
    added_at: datetime
    public_key: str


@operation(
    "session signed",
    "GET /sessions/{id}/signed",
    Role.OPERATOR,
    example="17 --out readings.xml",
    scope=SiteScoped(id=SESSION),
)
async def download_signed(ctx: Context, one: OneSession) -> Download:
    """Download the signed readings of a charging session, for the Transparenzsoftware."""
    row = await ctx.db.fetchrow("select userid as token, signed_values from sessions where id = $1", one.id)
    if row is None:
        raise NotFound("no-such-session", id=one.id)
    await hide_tokens(ctx.db, ctx.principal, shown := dict(row))
    if shown["signed_values"] != row["signed_values"]:
        raise Forbidden("signed-readings-hidden")
    return await signed_file(ctx.db, one.id)


@operation("charger meter-keys", "GET /chargers/{id}/meter-keys", Role.VIEWER, example="CP1", scope=_SCOPE)
async def list_meter_keys(ctx: Context, one: OneCharger) -> list[MeterKeyView]:
    """List the keys with which a charger's signed readings are verified."""
    query = """select evse_number as connector, source as key_source, nullif(serial, '') as meter_serial, added_at,
                      public_key, case when source is null then 'waiting' when replaced_at is null then 'in-use'
                                       else 'replaced' end as state
               from meter_keys where charger_id = $1 order by evse_number, id desc"""
    return [MeterKeyView(**row) for row in await ctx.db.fetch(query, (await find_charger(ctx.db, one.id)).id)]


@operation(
    "charger set-meter-key",
    "POST /chargers/{id}/set-meter-key",
    Role.OPERATOR,
    example='CP1 --public-key "$KEY"',
    scope=_SCOPE,
)
async def set_meter_key(ctx: Context, given: TypedMeterKey) -> list[MeterKeyView]:
    """Enter the public key of a connector's meter."""
    place = await _find_place(ctx, given)
    if not (key := read_key(given.public_key)):
        raise Invalid("meter-key-unreadable", field="public_key")
    await meter_keys.use_key(ctx.db, place, MeterIdentity(key), "typed", ctx.now)
    return await _after_change(ctx, given, place)


@operation(
    "charger accept-meter-key", "POST /chargers/{id}/accept-meter-key", Role.OPERATOR, example="CP1", scope=_SCOPE
)
async def accept_meter_key(ctx: Context, given: MeterOfConnector) -> list[MeterKeyView]:
    """Accept the new key of a connector's meter, after you have compared it with the meter's label."""
    place = await _find_place(ctx, given)
    if not (waiting := await meter_keys.waiting_key(ctx.db, place)):
        raise Conflict("no-meter-key-waits", connector=given.connector)
    await meter_keys.use_key(ctx.db, place, waiting, "accepted", ctx.now)
    return await _after_change(ctx, given, place)


@operation(
    "charger remove-meter-key", "POST /chargers/{id}/remove-meter-key", Role.OPERATOR, example="CP1", scope=_SCOPE
)
async def remove_meter_key(ctx: Context, given: MeterOfConnector) -> list[MeterKeyView]:
    """Remove the key of a connector whose meter no longer signs its readings."""
    place = await _find_place(ctx, given)
    await meter_keys.remove_key(ctx.db, place, ctx.now)
    return await _after_change(ctx, given, place)


@operation(
    "charger fetch-meter-key",
    "POST /chargers/{id}/fetch-meter-key",
    Role.OPERATOR,
    example="CP1",
    calls_external=True,
    scope=_SCOPE,
)
async def fetch_meter_key(ctx: Context, given: MeterOfConnector) -> list[MeterKeyView]:
    """Read the key of a connector's meter from the charger's configuration."""
    place, number = await _find_place(ctx, given), given.connector
    is_16 = await ctx.db.fetchval("select protocol = 'ocpp1.6' from chargers where id = $1", place.charger_id)
    # Firmware reads the name in the Open Charge Alliance's note on signed meter values in both ways.
    names = (
        (f"MeterPublicKey{number}", f"MeterPublicKey[{number}]") if is_16 else (f"FiscalMetering@{number}.PublicKey",)
    )
    require_accepted(result := await send(ctx.services, place.charger_id, ReadConfiguration(names)), given.id)
    values = (each["value"] or "" for each in result.payload["settings"] if each["key"] in names)
    if not (key := next(filter(None, map(read_key, values)), None)):
        raise Conflict("charger-gives-no-meter-key", charger=given.id)
    async with transaction(ctx.services.pool) as db:
        await meter_keys.note_key(db, place, MeterIdentity(key), ctx.now)
        await _check_again(db, place)
    ctx.services.bus.publish(EVENTS_APPENDED, None)
    return await list_meter_keys.function(ctx, given)


async def _find_place(ctx: Context, given: MeterOfConnector) -> MeterPlace:
    place = MeterPlace((await find_charger(ctx.db, given.id)).id, given.connector)
    if not await ctx.db.fetchval("select true from evses where (charger_id, number) = ($1, $2)", *place):
        raise NotFound("no-such-connector", charger=given.id, connector=given.connector)
    return place


async def _after_change(ctx: Context, given: MeterOfConnector, place: MeterPlace) -> list[MeterKeyView]:
    await _check_again(cast("Connection", ctx.db), place)  # an operation runs in a transaction
    ctx.publish_after_commit(EVENTS_APPENDED, None)
    return await list_meter_keys.function(ctx, given)


async def _check_again(db: Connection, place: MeterPlace) -> None:
    """Judge again the charging sessions that are held for their signed readings, so that billing may go ahead."""
    query = f"""select s.id from sessions s join evses e on e.id = s.evse_id
                where (e.charger_id, e.number) = ($1, $2) and {HELD_SQL} and s.flags && $3::text[] order by s.id"""
    for (session_id,) in await db.fetch(query, *place, [*OF_SIGNATURES]):
        await finalize(db, session_id)
