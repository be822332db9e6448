"""`csms meter`: setting, listing and removing the meters of buildings."""

import contextlib
import secrets
from collections.abc import Sequence
from typing import Annotated, ClassVar, NamedTuple
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.http_client import http_client
from csms.common.messages import Message
from csms.db.pool import Row
from csms.db.secrets.vault import LOST_KEY_PLACEHOLDER, KeyLost, may_hold_a_secret
from csms.fleet.lookup import SiteCircuit, find_place
from csms.fleet.topics import SITE_CHANGED
from csms.metering.model import Meter
from csms.metering.push import PUSH_PATH
from csms.metering.registry import SOURCES, kinds_by_scheme, source_of
from csms.operations.changes import Changes
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import DecimalComma, LimitAmps, Name, Note, Number, Unaudited, Worded, check_url
from csms.operations.scope import SiteFiltered

_FAULTS_OF_FIELD = "meter-reading-lacks-field", "meter-reading-not-amps", "meter-reading-wrong-phases"

Seconds = Annotated[float, Field(ge=1, le=3600), DecimalComma]
MeterUrl = Annotated[Note, AfterValidator(lambda url: check_url(url, kinds_by_scheme().keys() - {""}))]


class _Settings(NamedTuple):
    """A meter's settings as they are stored."""

    worst_amps: float | None = None
    field: Sequence[str] = ("amps",)
    margin_amps: float = 2
    poll_seconds: float = 2
    stale_seconds: float = 30
    excludes_cars: bool = False
    kind: str = kinds_by_scheme()[""]
    url: str | None = None  # encrypted if it may hold a secret
    key_fingerprint: bytes | None = None


class OneMeter(Input):
    """Names a meter by what it measures."""

    site: Name = Field(description="The name of the site.")
    circuit: Name | None = Field(None, description="The circuit that the meter measures. By default the whole site.")


class MeterChanges(Changes, OneMeter):
    """The settings of a meter. If it is there already, what is left out stays as it is."""

    when_empty: ClassVar = {
        name: getattr(_Settings(), name) for name in ("url", "field", "margin_amps", "poll_seconds", "stale_seconds")
    }

    worst_amps: LimitAmps | None = Field(
        None,
        description="The most that the building draws on one phase. This much is kept free while there is no reading.",
    )
    url: Annotated[MeterUrl | None, Unaudited] = Field(
        None, description="The address at which the meter gives JSON. Without it, the meter must send its readings."
    )
    field: Annotated[list[Name], Field(min_length=1, max_length=3)] | None = Field(
        None, description="Where the amps of each phase are in the JSON, such as emeters.0.current. By default, amps."
    )
    margin_amps: LimitAmps | None = Field(
        None, description="The amps to keep free for a load that starts between two readings. By default, 2."
    )
    poll_seconds: Seconds | None = Field(
        None, description="How often the server asks the meter for a reading. By default, 2."
    )
    stale_seconds: Seconds | None = Field(
        None, description="How old a reading may get before it is no longer used. By default, 30."
    )
    excludes_cars: bool | None = Field(None, description="The meter measures only the building, and not the chargers.")
    new_key: bool = Field(False, description="Make a new key for a meter that sends its readings. The old one stops.")


class MeterView(Output):
    """A meter of a building."""

    site: str
    circuit: str | None
    host: Worded | None = Field(description="The host that is asked for readings. The rest of the URL may be secret.")
    fields: list[str]
    worst_amps: Number
    margin_amps: Number
    poll_seconds: Number | None
    stale_seconds: Number
    excludes_cars: bool


class MeterAdded(MeterView):
    """A meter that has just been set."""

    amps: list[Number] | None = Field(description="What the meter shows now, if its URL or its fields were given.")
    push_url: str | None
    key: str | None = Field(description="A new key, with which the meter sends its readings. It is shown only once.")


@operation(
    "meter set", "POST /meters", Role.ADMIN, arguments=["site"], example="yard --worst-amps 40", calls_external=True
)
async def set_meter(ctx: Context, changes: MeterChanges) -> MeterAdded:
    """Connect a building's meter, or change it. Cars then get the current that the building leaves.

    The meter replaces any reserve of its circuit. A meter that sends its readings keeps its key.
    """
    place = await find_place(ctx.db, changes.site, changes.circuit)
    new, amps, key = await _changed_settings(ctx, place, changes), None, None
    meter, is_pushed = await _checked_meter(ctx, place, changes.site, new), SOURCES[new.kind].is_pushed
    if changes.new_key and not is_pushed:
        raise Invalid("polled-meter-has-no-key", field="new_key")
    if is_pushed and (changes.new_key or not new.key_fingerprint):
        key = secrets.token_hex(24)
        new = new._replace(key_fingerprint=ctx.services.hasher.fingerprint(key.encode()))
    if not is_pushed and (changes.url or changes.field):  # other settings can be changed while the meter is down
        amps = await _first_reading(ctx, meter, "url" if changes.url else "field")
    upsert = """with no_reserve as (update circuits set reserve_amps = 0 where id = $1)
                insert into meters (circuit_id, kind, url, config, poll_seconds, key_fingerprint, worst_amps,
                                    margin_amps, stale_seconds, includes_cars)
                values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) on conflict (circuit_id) do update
                set (kind, url, config, poll_seconds, key_fingerprint, worst_amps, margin_amps, stale_seconds,
                     includes_cars, number) = ($2, $3, $4, $5, $6, $7, $8, $9, $10, excluded.number)"""
    source = meter.kind, meter.url, meter.config, meter.poll_seconds, new.key_fingerprint if is_pushed else None
    building = new.worst_amps, new.margin_amps, new.stale_seconds, not new.excludes_cars
    await ctx.db.execute(upsert, meter.circuit_id, *source, *building)
    ctx.publish_after_commit(SITE_CHANGED, meter.site_id)
    push_url = ctx.services.addresses.public_url + PUSH_PATH.removeprefix("/") if is_pushed else None
    return MeterAdded(**dict((await _meters(ctx, meter.circuit_id))[0]), amps=amps, push_url=push_url, key=key)


@operation("meter list", "GET /meters", Role.VIEWER, scope=SiteFiltered())
async def list_meters(ctx: Context, _: NoInput) -> list[MeterView]:
    """List the meters. For their readings, see `csms site watch`."""
    return await _meters(ctx, None)


@operation("meter remove", "DELETE /meters/{site}", Role.ADMIN, example="yard")
async def remove_meter(ctx: Context, one: OneMeter) -> Removed:
    """Remove a meter. From then on, the most that the building draws is always kept free for it."""
    place = await find_place(ctx.db, one.site, one.circuit)
    delete = """with gone as (delete from meters where circuit_id = $1 returning worst_amps)
                update circuits set reserve_amps = worst_amps from gone where id = $1 returning true"""
    if not await ctx.db.fetchval(delete, place.circuit_id):
        raise NotFound("no-such-meter", place=one.circuit or one.site)
    ctx.publish_after_commit(SITE_CHANGED, place.site_id)
    return Removed(removed=str(Message("meter-of", place=one.circuit or one.site)))


async def _changed_settings(ctx: Context, place: SiteCircuit, changes: MeterChanges) -> _Settings:
    """Return the stored settings, or for a new meter the defaults, with the changes. The URL chooses the source."""
    query = """select worst_amps, coalesce(config -> 'fields', '["amps"]'), margin_amps, poll_seconds, stale_seconds,
                      not includes_cars, kind, url, key_fingerprint from meters where circuit_id = $1"""
    stored = _Settings(*await ctx.db.fetchrow(query, place.circuit_id) or ())
    new = stored._replace(**changes.model_dump(include={*_Settings._fields}, exclude_none=True))
    if (url := changes.url) or "url" in changes.removed:
        kind = kinds_by_scheme()[urlsplit(url or "").scheme]
        return new._replace(kind=kind, url=ctx.services.vault.encrypt(url) if url and may_hold_a_secret(url) else url)
    return new


async def _checked_meter(ctx: Context, place: SiteCircuit, site: str, new: _Settings) -> Meter:
    """Return the meter to store, if its settings fit its site."""
    if new.worst_amps is None:
        raise Invalid("value-required", field="worst_amps")
    if not place.has_limit:
        raise Conflict("meter-needs-site-limit", site=site, field="site")
    if not SOURCES[new.kind].is_pushed and new.stale_seconds < 2 * new.poll_seconds:
        raise Invalid("meter-stale-too-soon", field="stale_seconds")
    phases = await ctx.db.fetchval("select phases from sites where id = $1", place.site_id)
    if len(new.field) not in (1, phases):
        raise Invalid("meter-needs-field-per-phase", phases=phases, field="field")
    config = SOURCES[new.kind].config_model(fields=[*new.field]).model_dump(mode="json")
    return Meter(place.circuit_id, place.site_id, site, phases, new.kind, new.url, config, new.poll_seconds)


async def _first_reading(ctx: Context, meter: Meter, changed: str) -> list[float]:
    """Read the meter once, so that a wrong URL or field is found now, and not when cars are waiting."""
    async with http_client() as http, contextlib.aclosing(source_of(ctx.services, meter)) as source:
        try:
            return [*(await source.read(http)).load_amps[: meter.phases]]
        except Invalid as fault:
            is_of_field = fault.message.code in _FAULTS_OF_FIELD
            raise Conflict(fault.message, field="field" if is_of_field else changed) from None


async def _meters(ctx: Context, circuit_id: int | None) -> list[MeterView]:
    query = """select m.*, not m.includes_cars as excludes_cars, s.name as site, k.name as circuit
               from meters m join circuits k on k.id = m.circuit_id join sites s on s.id = k.site_id
               where ($1::bigint is null or k.id = $1) and ($2::bigint[] is null or s.id = any($2))
               order by lower(s.name), k.id"""
    return [_view(ctx, row) for row in await ctx.db.fetch(query, circuit_id, ctx.site_ids)]


def _view(ctx: Context, row: Row) -> MeterView:
    try:
        host = row["url"] and urlsplit(ctx.services.vault.decrypt(row["url"])).hostname
    except KeyLost:
        host = LOST_KEY_PLACEHOLDER
    poll_seconds = None if SOURCES[row["kind"]].is_pushed else row["poll_seconds"]
    fields = row["config"].get("fields", [])
    return MeterView(**{**row, "host": host, "fields": fields, "poll_seconds": poll_seconds})
