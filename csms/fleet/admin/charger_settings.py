"""`csms charger set`."""

from typing import Annotated, Literal

from pydantic import Field

from csms.common.errors import Conflict, Invalid
from csms.db.pool import unless_taken
from csms.fleet.admin.chargers import OneCharger
from csms.fleet.fields.chargers import ChargerView, charger_view
from csms.fleet.fields.wiring import ChargerWiring, wired_phases
from csms.fleet.guarantees import Guarantees
from csms.fleet.lookup import Charger, find_charger, find_place, require_offline, site_and_free
from csms.fleet.registration import SECURITY_PROFILE_HELP, RatedAmps, RatedKw, SecurityProfile
from csms.fleet.status import MAX_EVSES, ensure_evse
from csms.fleet.topics import CHARGER_CHANGED, CHARGER_SHUT_OUT, FLEET_CHANGED, SITE_CHANGED
from csms.operations.context import Context
from csms.operations.declare import operation
from csms.operations.fields import DecimalComma, Name, Note, Text, Zone
from csms.operations.permissions import require_right_to_price
from csms.operations.principal import Role
from csms.operations.scope import CHARGER, SITE, SiteScoped

_COLUMNS = {"local_list": "keeps_local_list", "ocpp_version": "pinned_version"}
_PLAIN_FIELDS = ("note", "free", "local_list", "control", "shared_cap_amps")
# These are read when a charger connects.
_CONNECTION_FIELDS = ("security_profile", "path", "ocpp_version", "timezone", "pings", "meter_scale", "serial_number")


class ChargerChanges(ChargerWiring, OneCharger):
    site: Name | None = Field(None, description="Move it to this site.")
    circuit: Text | None = Field(None, description="Move it to this circuit; '' for the site's supply itself.")
    max_amps: RatedAmps | None = Field(
        None, description="The most that one connector draws from the supply, per phase."
    )
    dc_kw: RatedKw | None = Field(None, description="For a DC charger: the most that one connector delivers.")
    min_amps: RatedAmps | None = Field(None, description="The least on which its cars charge; 6 at first.")
    reports_supply_phases: bool | None = Field(None, description="Its readings name the supply's phases, not its own.")
    connector: int | None = Field(None, ge=1, le=MAX_EVSES, description="Set ratings and wiring for this one alone.")
    switched_off: bool = Field(False, description="It has no power: count it as 0 A until it connects again.")
    in_use: bool = Field(False, description="Let a retired charger connect again.")
    note: Note | None = Field(None, description="For people.")
    free: bool | None = Field(None, description="Let anyone charge without a card, for nothing.")
    local_list: bool | None = Field(None, description="Keep a list of our tokens on it, for when it is offline.")
    security_profile: SecurityProfile | None = Field(None, description=SECURITY_PROFILE_HELP)
    serial_number: Text | None = Field(None, description="The common name in its certificate from another CA.")
    path: Text | None = Field(None, description="A path that it dials, if that does not end in its id; '' for none.")
    ocpp_version: Literal["1.6", "2.0.1", "2.1", "any"] | None = Field(None, description="Speak only this version.")
    timezone: Zone | None = Field(None, description="The zone of its timestamps that name none.")
    pings: bool | None = Field(None, description="Send it WebSocket pings.")
    meter_scale: Annotated[float, Field(ge=0.001, le=1000), DecimalComma] | None = Field(
        None, description="Multiply its energy from now on: 1000 if it writes kWh for Wh."
    )


@operation(
    "charger set",
    "PATCH /chargers/{id}",
    Role.OPERATOR,
    example="CP1 --circuit garage --local-list",
    scope=SiteScoped(id=CHARGER, site=SITE, closed=["path"]),  # a path could be that of another site's charger
)
async def set_charger(ctx: Context, changes: ChargerChanges) -> ChargerView:
    """Change a charger. A change to how it connects makes it connect again."""
    charger = await find_charger(ctx.db, changes.id)
    if changes.free is not None and changes.free != (await site_and_free(ctx.db, charger.id))[1]:
        require_right_to_price(ctx.principal, "free")
    if changes.site or changes.circuit is not None:
        await _move(ctx, charger, changes.site or charger.site, changes.circuit)
    await _set_evses(ctx, charger, changes)
    if changes.switched_off:
        require_offline(charger)
        state = "retired" if charger.state == "retired" else "switched-off"
        await ctx.db.execute("update chargers set state = $2, retiring = false where id = $1", charger.id, state)
    if changes.in_use and charger.state == "retired":
        await ctx.db.execute(
            """update chargers set state = case when retiring then 'active' else 'commissioning' end, retiring = false,
                                   replaced_by = null where id = $1""",
            charger.id,
        )
    has_password = await ctx.db.fetchval("select password_hash is not null from chargers where id = $1", charger.id)
    if changes.security_profile in (1, 2) and not has_password:
        raise Conflict(f"{charger.ocpp_id} has no password; give it one with csms charger set-password")
    await _set_columns(ctx, charger, changes)
    if changes.guaranteed_amps or changes.site or changes.circuit or changes.in_use:
        await _require_capacity(ctx, charger)
    ctx.announce(CHARGER_CHANGED, None, key=charger.id)
    ctx.announce(FLEET_CHANGED, None)
    return await charger_view(ctx, charger.id)


async def _require_capacity(ctx: Context, charger: Charger) -> None:
    if site_id := await ctx.db.fetchval(
        """select k.site_id from chargers c join circuits k on k.id = c.circuit_id join evses e on e.charger_id = c.id
           where c.id = $1 and (e.guaranteed_amps > 0 or e.id in (select evse_id from bays where for_emergencies))""",
        charger.id,
    ):
        await ctx.part(Guarantees).require_room(ctx.db, site_id, ctx.now)


async def _set_evses(ctx: Context, charger: Charger, changes: ChargerChanges) -> None:
    if changes.connector:
        await ensure_evse(ctx.db, charger.id, changes.connector)
    evses = await ctx.db.fetch(
        """update evses set max_amps = coalesce($3, max_amps), max_power_w = coalesce($4::float8 * 1000, max_power_w),
                            kind = case when $4 is null then kind else 'dc' end,
                            min_amps = least(coalesce($5, min_amps), coalesce($3, max_amps)),
                            guaranteed_amps = coalesce($6, guaranteed_amps),
                            wired_phases = case when $7 then $8 else wired_phases end,
                            reports_supply_phases = coalesce($9, reports_supply_phases)
           where charger_id = $1 and number = coalesce($2, number) returning max_amps, kind""",
        charger.id,
        changes.connector,
        changes.max_amps,
        changes.dc_kw,
        changes.min_amps,
        changes.guaranteed_amps,
        changes.wiring is not None,
        wired_phases(changes.wiring),
        changes.reports_supply_phases,
    )
    for rating, kind in evses:
        if (changes.min_amps or 0) > rating:
            raise Invalid(f"is above its rating of {rating:g} A", field="min_amps")
        if (changes.guaranteed_amps or 0) > rating and kind == "ac":
            raise Invalid(f"is above its rating of {rating:g} A", field="guaranteed_amps")


async def _set_columns(ctx: Context, charger: Charger, changes: ChargerChanges) -> None:
    given = changes.model_dump(include={*_PLAIN_FIELDS, *_CONNECTION_FIELDS}, exclude_none=True)
    if changes.path:
        given["path"] = "/" + changes.path.strip("/")
    if changes.shared_cap_amps == 0:
        given["shared_cap_amps"] = ""
    if changes.ocpp_version == "any":
        given["ocpp_version"] = ""
    with unless_taken(f"another charger has the path {changes.path}"):
        for name, value in given.items():
            query = f"update chargers set {_COLUMNS.get(name, name)} = $2 where id = $1"
            await ctx.db.execute(query, charger.id, None if value == "" else value)
    if given.keys() & _CONNECTION_FIELDS:
        ctx.announce(CHARGER_SHUT_OUT, "its settings have changed", key=charger.id)


async def _move(ctx: Context, charger: Charger, site: str | None, circuit: str | None) -> None:
    if site is None:
        raise Invalid("is needed to find the circuit", field="site")
    place = await find_place(ctx.db, site, circuit or None)
    if circuit is None:
        if place.site_id == charger.site_id:
            return
        former = await ctx.db.fetchval(
            "select k.name from chargers c join circuits k on k.id = c.circuit_id where c.id = $1", charger.id
        )
        if former:
            raise Conflict(
                f"{charger.ocpp_id} is behind the fuse of {former}, which would no longer limit it; "
                f"give its --circuit at {site}, or --circuit '' if it is on the supply itself"
            )
    if charger.adopted and not place.managed:
        raise Conflict(f"{site} has no limit, and {charger.ocpp_id} would stay at 0 A; run csms charger release first")
    await ctx.db.execute("update chargers set circuit_id = $2 where id = $1", charger.id, place.circuit_id)
    ctx.announce(SITE_CHANGED, place.site_id)
