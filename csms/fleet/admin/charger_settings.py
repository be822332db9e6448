"""`csms charger set`: changing a charger's place, ratings and settings."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from csms.common.errors import Conflict, Invalid
from csms.common.messages import Message
from csms.db.pool import unless_taken
from csms.fleet.admin.chargers import OneCharger
from csms.fleet.fields.chargers import COLUMN_OF_FIELD, ChargerView, charger_view
from csms.fleet.fields.wiring import ChargerWiring, RatedAmps, RatedKw, wired_phases
from csms.fleet.guarantees import GuaranteeCheck
from csms.fleet.lookup import Charger, find_charger, find_place, require_offline, site_and_free
from csms.fleet.public.plugs import PlugChanges, set_plugs
from csms.fleet.registration import DC_KW_HELP, MAX_AMPS_HELP, NOTE_HELP, SECURITY_PROFILE_HELP, SecurityProfile
from csms.fleet.status import MAX_EVSES, ensure_evse
from csms.fleet.topics import CHARGER_CHANGED, DISCONNECT_WANTED, FLEET_CHANGED, SITE_CHANGED
from csms.operations.changes import GuardedChanges
from csms.operations.declare import Context, Role, operation
from csms.operations.fields import DecimalComma, Name, Note, Text, Zone
from csms.operations.permissions import require_pricing_role
from csms.operations.scope import CHARGER, SITE, SiteScoped

_PLAIN_FIELDS = ("note", "free", "local_list", "control", "shared_cap_amps")
_CONNECTION_FIELDS = ("security_profile", "path", "ocpp_version", "timezone", "pings", "meter_scale", "serial_number")
"""These are read when a charger connects, so a change to one closes its connection."""


class ChargerChanges(GuardedChanges, PlugChanges, ChargerWiring, OneCharger):
    """The changes to a charger. What is left out stays as it is."""

    when_empty: ClassVar = {
        **dict.fromkeys(("dc_kw", "timezone", "plug", "dc_volts", "evse_id")),
        **dict.fromkeys(("shared_cap_amps", "guaranteed_amps"), 0),
        "min_amps": 6,
        "ocpp_version": "any",
        "meter_scale": 1,
    }

    site: Name | None = Field(None, description="Its site. To take it off every site, use csms charger release.")
    circuit: Text | None = Field(None, description="The circuit that feeds it. Without one, it is on the main supply.")
    max_amps: RatedAmps | None = Field(None, description=MAX_AMPS_HELP)
    dc_kw: RatedKw | None = Field(None, description=DC_KW_HELP)
    min_amps: RatedAmps | None = Field(
        None, description="The lowest current at which its cars charge. By default, 6 A."
    )
    reports_supply_phases: bool | None = Field(None, description="Its readings name the supply's phases, not its own.")
    connector: int | None = Field(None, ge=1, le=MAX_EVSES, description="Change ratings and wiring of only this one.")
    switched_off: bool = Field(False, description="Say that it has no power. It counts as 0 A until it connects again.")
    in_use: bool = Field(False, description="Let a retired charger connect again.")
    note: Note | None = Field(None, description=NOTE_HELP)
    free: bool | None = Field(None, description="Let anyone charge here without a card, and free of cost.")
    local_list: bool | None = Field(None, description="Store the list of cards on it, for when it is offline.")
    security_profile: SecurityProfile | None = Field(None, description=SECURITY_PROFILE_HELP)
    serial_number: Text | None = Field(None, description="The common name in its certificate, if from another CA.")
    path: Text | None = Field(None, description="Its URL path, if that does not end in its id.")
    ocpp_version: Literal["1.6", "2.0.1", "2.1", "any"] | None = Field(None, description="Use only this version.")
    timezone: Zone | None = Field(None, description="The time zone to assume when its timestamps have none.")
    pings: bool | None = Field(None, description="Send it WebSocket pings, to check the connection.")
    meter_scale: Annotated[float, Field(ge=0.001, le=1000), DecimalComma] | None = Field(
        None, description="Multiply its energy readings by this from now on. Give 1000 if it sends kWh as Wh."
    )


@operation(
    "charger set",
    "PATCH /chargers/{id}",
    Role.OPERATOR,
    example="CP1 --circuit garage --local-list",
    scope=SiteScoped(id=CHARGER, site=SITE, closed=["path"]),  # a path could be that of another site's charger
)
async def set_charger(ctx: Context, changes: ChargerChanges) -> ChargerView:
    """Change a charger. If you change how it connects, it is disconnected and connects again."""
    charger = await find_charger(ctx.db, changes.id)
    _, is_free = await site_and_free(ctx.db, charger.id)
    if changes.free not in (None, is_free):
        require_pricing_role(ctx.principal, "free")
    if changes.site or changes.circuit or (changes.circuit == "" and charger.site):
        await _move(ctx, charger, changes)
    if changes.emptied:
        changes.require_anyway_to_empty(await _ratings(ctx, charger, changes.connector))
    await _set_evses(ctx, charger, changes)
    await set_plugs(ctx.db, charger.id, changes.connector, changes)
    if changes.switched_off:
        require_offline(charger)
        state = "retired" if charger.state == "retired" else "switched-off"
        await ctx.db.execute("update chargers set state = $2, retiring = false where id = $1", charger.id, state)
    if changes.in_use and charger.state == "retired":
        query = """update chargers set state = case when retiring then 'active' else 'commissioning' end,
                                       retiring = false, replaced_by = null where id = $1"""
        await ctx.db.execute(query, charger.id)
    has_password = await ctx.db.fetchval("select password_hash is not null from chargers where id = $1", charger.id)
    if changes.security_profile in (1, 2) and not has_password:
        raise Conflict("charger-needs-password", charger=charger.ocpp_id, field="security_profile")
    await _set_columns(ctx, charger, changes)
    if changes.guaranteed_amps or changes.site or changes.circuit or changes.in_use:
        await _require_capacity(ctx, charger)
    ctx.publish_after_commit(CHARGER_CHANGED, None, key=charger.id)
    ctx.publish_after_commit(FLEET_CHANGED, None)
    return await charger_view(ctx, charger.id)


async def _ratings(ctx: Context, charger: Charger, connector: int | None) -> dict[str, object]:
    """Return the values that the fuse or an ambulance relies on, and that can be emptied."""
    query = """select max(e.max_power_w) as dc_kw, max(e.guaranteed_amps) as guaranteed_amps,
                      max(c.shared_cap_amps) as shared_cap_amps
               from chargers c left join evses e on e.charger_id = c.id and e.number = coalesce($2, e.number)
               where c.id = $1"""
    (row,) = await ctx.db.fetch(query, charger.id, connector)
    return dict(row)


async def _require_capacity(ctx: Context, charger: Charger) -> None:
    """Fail if the charger has guaranteed currents or emergency bays, and those of its site no longer fit."""
    query = """
        select k.site_id from chargers c join circuits k on k.id = c.circuit_id join evses e on e.charger_id = c.id
        where c.id = $1 and (e.guaranteed_amps > 0 or e.id in (select evse_id from bays where for_emergencies))"""
    if site_id := await ctx.db.fetchval(query, charger.id):
        await ctx.part(GuaranteeCheck).require_capacity(ctx.db, site_id, ctx.now)


async def _set_evses(ctx: Context, charger: Charger, changes: ChargerChanges) -> None:
    if changes.connector:
        await ensure_evse(ctx.db, charger.id, changes.connector)
    if "dc_kw" in changes.removed:
        query = """update evses set max_power_w = null, kind = 'ac'
                   where charger_id = $1 and number = coalesce($2, number)"""
        await ctx.db.execute(query, charger.id, changes.connector)
    query = """
        update evses set max_amps = coalesce($3, max_amps), max_power_w = coalesce($4::float8 * 1000, max_power_w),
                         kind = case when $4 is null then kind else 'dc' end,
                         min_amps = least(coalesce($5, min_amps), coalesce($3, max_amps)),
                         guaranteed_amps = coalesce($6, guaranteed_amps),
                         wired_phases = case when $7 then $8 else wired_phases end,
                         reports_supply_phases = coalesce($9, reports_supply_phases)
        where charger_id = $1 and number = coalesce($2, number) returning max_amps, kind"""
    ratings = changes.max_amps, changes.dc_kw, changes.min_amps, changes.guaranteed_amps
    phases = changes.wiring is not None, wired_phases(changes.wiring), changes.reports_supply_phases
    for rating, kind in await ctx.db.fetch(query, charger.id, changes.connector, *ratings, *phases):
        if (changes.min_amps or 0) > rating:
            raise Invalid("above-charger-rating", amps=rating, field="min_amps")
        if (changes.guaranteed_amps or 0) > rating and kind == "ac":
            raise Invalid("above-charger-rating", amps=rating, field="guaranteed_amps")


async def _set_columns(ctx: Context, charger: Charger, changes: ChargerChanges) -> None:
    given = changes.model_dump(include={*_PLAIN_FIELDS, *_CONNECTION_FIELDS}, exclude_none=True)
    if changes.path:
        given["path"] = "/" + changes.path.strip("/")
    if changes.shared_cap_amps == 0:
        given["shared_cap_amps"] = ""
    if "timezone" in changes.removed:
        given["timezone"] = ""
    if changes.ocpp_version == "any":
        given["ocpp_version"] = ""
    with unless_taken(Message("charger-path-taken", path=changes.path)):
        for name, value in given.items():
            query = f"update chargers set {COLUMN_OF_FIELD.get(name, name)} = $2 where id = $1"
            await ctx.db.execute(query, charger.id, None if value == "" else value)
    if given.keys() & _CONNECTION_FIELDS:
        ctx.publish_after_commit(DISCONNECT_WANTED, "its settings have changed", key=charger.id)


async def _move(ctx: Context, charger: Charger, changes: ChargerChanges) -> None:
    site, circuit = changes.site or charger.site, changes.circuit
    if site is None:
        raise Invalid("circuit-needs-site", field="site")
    place = await find_place(ctx.db, site, circuit or None)
    stays_at_site = place.site_id == charger.site_id
    if circuit is None and stays_at_site:
        return
    query = "select k.name from chargers c join circuits k on k.id = c.circuit_id where c.id = $1"
    if not circuit and (former := await ctx.db.fetchval(query, charger.id)):
        if circuit is None:
            raise Conflict("move-needs-circuit", charger=charger.ocpp_id, circuit=former, site=site, field="circuit")
        if stays_at_site and not changes.anyway:
            raise Conflict("move-needs-anyway", charger=charger.ocpp_id, circuit=former, field="circuit")
    if charger.profiles_cleared and not place.has_limit:
        raise Conflict("move-needs-release", site=site, charger=charger.ocpp_id, field="site")
    await ctx.db.execute("update chargers set circuit_id = $2 where id = $1", charger.id, place.circuit_id)
    ctx.publish_after_commit(SITE_CHANGED, place.site_id)
