"""The handler of DataTransfer. The only one that we act on gives the public keys of the charger's meters."""

import orjson

from csms.fleet.status import MAX_EVSES
from csms.gateway.adapters.common.handlers import log_only
from csms.gateway.adapters.station import Station
from csms.gateway.rpc.messages import Payload
from csms.sessions.signed.meter_keys import MeterPlace, note_key
from csms.sessions.signed.public_keys import read_key
from csms.sessions.signed.verification import MeterIdentity

_keep = log_only("data transfer")


async def data_transfer(station: Station, request: Payload) -> Payload:
    """Handle DataTransfer."""
    await _keep(station, request)
    if (request["vendorId"], request.get("messageId")) != ("generalConfiguration", "setMeterConfiguration"):
        return {"status": "UnknownVendorId"}
    try:
        data = orjson.loads(request["data"]) if isinstance(request["data"], str) else request["data"]
        meters = [(int(each["connectorId"]), str(each.get("publicKey"))) for each in data["meters"][:MAX_EVSES]]
    except (ValueError, TypeError, KeyError):
        return {"status": "Rejected"}
    for number, text in meters:
        if 1 <= number <= MAX_EVSES and (key := read_key(text)):
            place, services = MeterPlace(station.id, number), station.services
            await note_key(services.pool, place, MeterIdentity(key), services.clock.now())
    return {"status": "Accepted"}
