"""`ReadEquipment`, from the OCPP 2.x device model."""

from csms.fleet.lookup import connectors_of
from csms.fleet.public.plugs import Plug
from csms.gateway.adapters.call_context import CallContext
from csms.gateway.adapters.v2 import device_model
from csms.gateway.rpc.messages import Payload

_PLUGS: dict[str, Plug] = {
    "stype2": "type2",
    "ctype2": "type2-cable",
    "ctype1": "type1",
    "cccs2": "ccs",
    "cccs1": "ccs1",
    "cg105": "chademo",
    "cnacs": "nacs",
    "scee-7-7": "schuko",
    "sbs1361": "type-g",
    "s309-1p-16a": "cee-blue",
    "s309-3p-16a": "cee-red",
}
_AC_PHASES = {"1": 1, "2": 2, "3": 3}
_RESERVATIONS = "ReservationCtrlr.Available", "ReservationCtrlr.Enabled"


async def read(ctx: CallContext) -> Payload:
    """Return the payload of `ReadEquipment`."""
    numbers = await connectors_of(ctx.station.services.pool, ctx.station.id)
    components = {f"Connector@{evse}/{connector}": (evse, connector) for evse, connector in numbers}
    keys = [f"{component}.{name}" for component in components for name in ("ConnectorType", "SupplyPhases")]
    found = await device_model.values_of(ctx, [*_RESERVATIONS, *keys])
    values = {key: value.strip().lower() for key, value in found.items() if value}
    return {
        "takes_reservations": {values[key] for key in _RESERVATIONS if key in values} == {"true"},
        "connectors": [
            {
                "evse": evse,
                "connector": connector,
                "plug": _PLUGS.get(values.get(f"{component}.ConnectorType", "")),
                "phases": _AC_PHASES.get(values.get(f"{component}.SupplyPhases", "")),
            }
            for component, (evse, connector) in components.items()
        ],
    }
