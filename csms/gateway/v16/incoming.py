"""What an OCPP 1.6 charger sends. Each of its connectors is an EVSE."""

from csms.access.decision import Status
from csms.fleet import presence
from csms.gateway.adapter import Handler, Station, accept_boot, data_transfer, heartbeat
from csms.gateway.frames import Payload
from csms.gateway.samples import read_readings
from csms.gateway.values import read_number, read_register, read_time
from csms.sessions.lifecycle import Start, Stop

_STATUSES = {
    Status.ACCEPTED: "Accepted",
    Status.BLOCKED: "Blocked",
    Status.EXPIRED: "Expired",
    Status.NO_CREDIT: "Blocked",
    Status.UNKNOWN: "Invalid",
}
_WITHOUT_A_CAR = ("Available", "Reserved", "Unavailable", "Faulted")


async def _boot(station: Station, request: Payload) -> Payload:
    serial_number = request.get("chargePointSerialNumber") or request.get("chargeBoxSerialNumber")
    vendor, model = request["chargePointVendor"], request["chargePointModel"]
    return await accept_boot(station, presence.Nameplate(vendor, model, serial_number, request.get("firmwareVersion")))


async def _status(station: Station, request: Payload) -> Payload:
    # Connector 0 is the charger as a whole.
    if evse_number := read_number(request["connectorId"], least=0):
        status = request["status"].lower() if request["status"] in _WITHOUT_A_CAR else "occupied"
        error = None if request["errorCode"] == "NoError" else request["errorCode"]
        await presence.status_changed(
            station.services, station.id, presence.ConnectorStatus(evse_number, 1, status, error)
        )
    return {}


async def _authorize(station: Station, request: Payload) -> Payload:
    return {"idTagInfo": {"status": _STATUSES[await station.recorder.authorize(request["idTag"])]}}


async def _start(station: Station, request: Payload) -> Payload:
    evse_number, at = read_number(request["connectorId"], least=1), read_time(request["timestamp"])
    session = await station.recorder.start(
        Start(None, evse_number, at, read_register(request["meterStart"]), request["idTag"])
    )
    status = _STATUSES[session.token_status or Status.UNKNOWN]
    return {"transactionId": int(session.transaction_id), "idTagInfo": {"status": status}}


async def _meter_values(station: Station, request: Payload) -> Payload:
    evse_number, readings = (
        read_number(request["connectorId"], least=0),
        read_readings(request["meterValue"], quantity),
    )
    session = await station.recorder.find(str(request["transactionId"])) if "transactionId" in request else None
    if session and session.evse_number != evse_number:
        session = None  # another meter's register must not enter this driver's bill
    await station.recorder.measure(session, evse_number, readings)
    return {}


async def _stop(station: Station, request: Payload) -> Payload:
    at, readings = read_time(request["timestamp"]), read_readings(request.get("transactionData", []), quantity)
    stop = Stop(
        str(request["transactionId"]), None, at, read_register(request["meterStop"]), request.get("reason", "Local")
    )
    session = await station.recorder.ended_by(stop)
    if session.token_status is None and "idTag" in request:  # we never saw its start
        await station.recorder.show_token(session, request["idTag"], at)
    await station.recorder.stop(session, stop, readings)
    return {}


def quantity(sample: Payload) -> tuple[float, str | None]:
    if sample.get("format") == "SignedData":
        raise ValueError("signed data is not a number")
    return float(sample["value"]), sample.get("unit")


HANDLERS: dict[str, Handler] = {
    "Authorize": _authorize,
    "BootNotification": _boot,
    "DataTransfer": data_transfer,
    "Heartbeat": heartbeat,
    "MeterValues": _meter_values,
    "StartTransaction": _start,
    "StatusNotification": _status,
    "StopTransaction": _stop,
}
