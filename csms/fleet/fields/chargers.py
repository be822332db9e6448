"""Chargers as the API shows them, and the query that reads them."""

from datetime import datetime

from pydantic import Field

from csms.db.pool import Row
from csms.fleet.public.plugs import EVSE_ID_SQL, Plug
from csms.fleet.registration import credentials
from csms.operations.declare import Context, Output
from csms.operations.fields import Number, Worded

COLUMN_OF_FIELD = {
    "id": "ocpp_id",
    "replaced_by": "successor",
    "since": "online_changed_at",
    "local_list": "keeps_local_list",
    "ocpp_version": "pinned_version",
}


class ConnectorView(Output):
    """One connector of a charger, with its ratings and its present status."""

    number: int
    max_amps: Number
    dc_kw: Number | None
    min_amps: Number
    guaranteed_amps: Number
    wiring: str | None = Field(description="The supply phase on each of its terminals, if that is known.")
    reports_supply_phases: bool
    plug: Plug | None
    dc_volts: int | None
    evse_id: str | None
    status: str | None
    error: str | None


class RepairView(Output):
    """One way in which a charger differs from the OCPP specification, and how often it has done so."""

    kind: str
    times: int
    last_at: datetime
    example: Worded


class ChargerView(Output):
    """A charger, with its settings, its connectors and its present state."""

    id: str
    site: str | None
    circuit: str | None
    state: str
    replaced_by: str | None
    online: bool
    since: datetime | None = Field(description="When it last connected or disconnected.")
    last_seen_at: datetime | None = Field(description="When it last sent anything. This can be up to 30 s behind.")
    error: str | None = Field(description="The error of the whole charger, or else of one of its connectors.")
    url: str
    security_profile: int
    protocol: str | None
    vendor: str | None
    model: str | None
    serial_number: str | None
    firmware: str | None
    note: str | None
    control: str
    shared_cap_amps: Number | None
    free: bool
    local_list: bool
    path: str | None
    ocpp_version: str | None = Field(description="The only OCPP version that it may speak, if one is set.")
    timezone: str | None
    pings: bool
    meter_scale: Number
    connectors: list[ConnectorView]
    repairs: list[RepairView] = Field(description="The ways in which it differs from the OCPP specification.")


async def charger_view(ctx: Context, charger_id: int) -> ChargerView:
    """Return one charger."""
    return (await charger_views(ctx, "c.id = $1", charger_id))[0]


async def charger_views(ctx: Context, condition: str, *values: object) -> list[ChargerView]:
    """Return the chargers that meet an SQL condition on the charger `c`, its circuit `k` and its site `s`."""
    query = f"""
        select c.*, s.name as site, k.name as circuit, successor.ocpp_id as successor,
               (select jsonb_agg(jsonb_build_object('number', e.number, 'max_amps', e.max_amps, 'status', n.status,
                                                    'error', n.error, 'dc_kw', e.max_power_w / 1000,
                                                    'min_amps', e.min_amps, 'guaranteed_amps', e.guaranteed_amps,
                                                    'wiring', 'L' || array_to_string(e.wired_phases, ',L'),
                                                    'reports_supply_phases', e.reports_supply_phases,
                                                    'plug', e.plug, 'dc_volts', e.dc_volts, 'evse_id', {EVSE_ID_SQL})
                                 order by e.number, n.number)
                from evses e left join connectors n on n.evse_id = e.id where e.charger_id = c.id) as connectors,
               array(select to_jsonb(r) from repairs r where r.charger_id = c.id order by r.kind) as repairs
        from chargers c left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id
        left join chargers successor on successor.id = c.replaced_by
        where {condition}"""
    rows = await ctx.db.fetch(query, *values)
    return [_view_of(ctx, row) for row in rows]


def _view_of(ctx: Context, row: Row) -> ChargerView:
    error = row["error"] or next((each["error"] for each in row["connectors"] if each["error"]), None)
    url = credentials(ctx, row["ocpp_id"], row["security_profile"]).url
    renamed = {field: row[column] for field, column in COLUMN_OF_FIELD.items()}
    return ChargerView.model_validate({**row, **renamed, "error": error, "url": url})
