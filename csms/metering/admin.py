"""`csms meter`: the meters of buildings that share a fuse with cars."""

import secrets
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import Field

from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.http_client import http_client
from csms.db.secrets.vault import LOST_KEY_PLACEHOLDER, KeyLost, may_hold_a_secret
from csms.fleet.lookup import SiteCircuit, find_place
from csms.fleet.topics import SITE_CHANGED
from csms.metering.polling import PUSH_PATH, fetch_amps
from csms.operations.context import Context
from csms.operations.declare import Input, NoInput, Output, Removed, operation
from csms.operations.fields import DecimalComma, LimitAmps, Name, Number, Unaudited, Url
from csms.operations.principal import Role
from csms.operations.scope import SiteFiltered

Seconds = Annotated[float, Field(ge=1, le=3600), DecimalComma]


class OnCircuit(Input):
    site: Name = Field(description="The site's name.")
    circuit: Name | None = Field(None, description="The circuit that it measures, if not the site's supply.")


class NewMeter(OnCircuit):
    worst_amps: LimitAmps = Field(description="The most that the building draws, per phase. It counts with no reading.")
    url: Annotated[Url | None, Unaudited] = Field(None, description="Poll it here for JSON. Without this, it pushes.")
    field: list[Name] = Field(
        ["amps"], min_length=1, max_length=3, description="Where its amps are, such as emeters.0.current; once a phase."
    )
    margin_amps: LimitAmps = Field(2, description="Kept free for a load that comes on between readings.")
    poll_seconds: Seconds = Field(2, description="How often it is polled.")
    stale_seconds: Seconds = Field(30, description="How long a reading counts.")
    excludes_cars: bool = Field(False, description="The chargers are not behind it.")


class MeterView(Output):
    site: str
    circuit: str | None
    host: str | None = Field(description="Where it is polled. The rest of its URL may be secret.")
    fields: list[str]
    worst_amps: Number
    margin_amps: Number
    poll_seconds: Number | None
    stale_seconds: Number
    excludes_cars: bool


class MeterAdded(MeterView):
    amps: list[Number] | None = Field(description="What a polled meter shows now.")
    push_url: str | None
    key: str | None = Field(description="For a meter that pushes. It cannot be shown again.")


@operation(
    "meter set", "POST /meters", Role.ADMIN, arguments=["site"], example="yard --worst-amps 40", calls_external=True
)
async def set_meter(ctx: Context, new: NewMeter) -> MeterAdded:
    """Give cars what a building leaves of its fuse. This replaces the circuit's meter or reserve."""
    place = await find_place(ctx.db, new.site, new.circuit)
    if not place.managed:
        raise Conflict(f"the site {new.site} has no limit; give it that of its fuse first")
    if new.url and new.stale_seconds < 2 * new.poll_seconds:
        raise Invalid("must be at least twice the time between polls", field="stale_seconds")
    amps, key = await _first_reading(ctx, place, new), None if new.url else secrets.token_hex(24)
    await ctx.db.execute(
        """with no_reserve as (update circuits set reserve_amps = 0 where id = $1)
           insert into meters values ($1, $2, $3, $4, $5, $6, $7, $8, $9) on conflict (circuit_id) do update
           set (url, key_fingerprint, fields, poll_seconds, worst_amps, margin_amps, stale_seconds, includes_cars,
                number) = ($2, $3, $4, $5, $6, $7, $8, $9, excluded.number)""",
        place.circuit_id,
        ctx.services.vault.encrypt(new.url) if new.url and may_hold_a_secret(new.url) else new.url,
        key and ctx.services.hasher.fingerprint(key.encode()),
        new.field,
        new.poll_seconds,
        new.worst_amps,
        new.margin_amps,
        new.stale_seconds,
        not new.excludes_cars,
    )
    ctx.publish_after_commit(SITE_CHANGED, place.site_id)
    push_url = key and ctx.services.addresses.public_url + PUSH_PATH.removeprefix("/")
    return MeterAdded(**dict((await _meters(ctx, place.circuit_id))[0]), amps=amps, push_url=push_url, key=key)


@operation("meter list", "GET /meters", Role.VIEWER, scope=SiteFiltered())
async def list_meters(ctx: Context, _: NoInput) -> list[MeterView]:
    """List the meters. For their readings, see `csms site watch`."""
    return await _meters(ctx, None)


@operation("meter remove", "DELETE /meters/{site}", Role.ADMIN, example="yard")
async def remove_meter(ctx: Context, on: OnCircuit) -> Removed:
    """Remove a meter. Its worst case becomes the circuit's reserve."""
    place = await find_place(ctx.db, on.site, on.circuit)
    if not await ctx.db.fetchval(
        """with gone as (delete from meters where circuit_id = $1 returning worst_amps)
           update circuits set reserve_amps = worst_amps from gone where id = $1 returning true""",
        place.circuit_id,
    ):
        raise NotFound(f"{on.circuit or on.site} has no meter")
    ctx.publish_after_commit(SITE_CHANGED, place.site_id)
    return Removed(removed=f"the meter of {on.circuit or on.site}")


async def _first_reading(ctx: Context, place: SiteCircuit, new: NewMeter) -> list[float] | None:
    """So that a wrong URL or field is found now, and not when cars are waiting."""
    phases = await ctx.db.fetchval("select phases from sites where id = $1", place.site_id)
    if len(new.field) not in (1, phases):
        raise Invalid(f"give one for each of the site's {phases} phases, or one that holds a list", field="field")
    if new.url is None:
        return None
    async with http_client() as http:
        try:
            return [*await fetch_amps(http, new.url, new.field, phases)][:phases]
        except Invalid as fault:
            raise Conflict(str(fault)) from None


def _host(ctx: Context, stored_url: str) -> str | None:
    try:
        return urlsplit(ctx.services.vault.decrypt(stored_url)).hostname
    except KeyLost:
        return LOST_KEY_PLACEHOLDER


async def _meters(ctx: Context, only: int | None) -> list[MeterView]:
    rows = await ctx.db.fetch(
        """select m.*, not m.includes_cars as excludes_cars, s.name as site, k.name as circuit
           from meters m join circuits k on k.id = m.circuit_id join sites s on s.id = k.site_id
           where ($1::bigint is null or k.id = $1) and ($2::bigint[] is null or s.id = any($2))
           order by lower(s.name), k.id""",
        only,
        ctx.site_ids,
    )
    return [
        MeterView.model_validate(
            {
                **row,
                "host": row["url"] and _host(ctx, row["url"]),
                "poll_seconds": row["url"] and row["poll_seconds"],
            }
        )
        for row in rows
    ]
