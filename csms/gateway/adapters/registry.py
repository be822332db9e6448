"""The adapter of each OCPP version that we speak, newest first."""

from csms.common.messages import Message
from csms.gateway.adapters.base import Adapter
from csms.gateway.adapters.station import Station
from csms.gateway.adapters.v2 import incoming as v2_incoming
from csms.gateway.adapters.v2 import outgoing as v2_outgoing
from csms.gateway.adapters.v16 import incoming as v16_incoming
from csms.gateway.adapters.v16 import outgoing as v16_outgoing
from csms.gateway.rpc.messages import Call
from csms.gateway.rpc.schemas import Schemas

ADAPTERS = {
    "2.1": Adapter(Schemas("2.1"), v2_incoming.HANDLERS_21, v2_incoming.FAST_PATHS, v2_outgoing.perform),
    "2.0.1": Adapter(Schemas("2.0.1"), v2_incoming.HANDLERS, v2_incoming.FAST_PATHS, v2_outgoing.perform),
    "1.6": Adapter(Schemas("1.6"), v16_incoming.HANDLERS, v16_incoming.FAST_PATHS, v16_outgoing.perform),
}


def version_of_boot(boot: Call, negotiated: str) -> str:
    """Return the version that a BootNotification is really written in.

    Some firmware offers several versions, and then speaks its own, whichever is chosen.
    """
    keys = {key.lower() for key in boot.payload}
    if "chargingstation" in keys:
        return "2.0.1" if negotiated == "1.6" else negotiated
    return "1.6" if keys & {"chargepointvendor", "chargepointmodel"} else negotiated


def normalize_action(call: Call, station: Station) -> Call:
    """Return the call with its action's letter case and spacing corrected, if it then names one that we serve."""
    for action in ADAPTERS[station.version].handlers:
        if action.lower() == call.action.strip().lower():
            station.note_repair("misspelt-value", Message("repair-misspelt-action", action=call.action[:50]))
            return call._replace(action=action)
    return call
