"""What an OCPP 2.x charger sends."""

from csms.access.decision import Status
from csms.fleet import presence
from csms.gateway.adapter import Handler, Station, accept_boot, data_transfer, heartbeat
from csms.gateway.frames import Payload
from csms.gateway.samples import read_readings, register_at
from csms.gateway.values import read_number, read_time
from csms.sessions.lifecycle import Start, Stop

_STATUSES = {
    Status.ACCEPTED: "Accepted",
    Status.BLOCKED: "Blocked",
    Status.EXPIRED: "Expired",
    Status.NO_CREDIT: "NoCredit",
    Status.UNKNOWN: "Invalid",
}


async def _boot(station: Station, request: Payload) -> Payload:
    own = request["chargingStation"]
    nameplate = presence.Nameplate(own["vendorName"], own["model"], own.get("serialNumber"), own.get("firmwareVersion"))
    return await accept_boot(station, nameplate)


async def _status(station: Station, request: Payload) -> Payload:
    if evse_number := read_number(request["evseId"], least=0):
        connector_number = read_number(request["connectorId"], least=0)
        news = presence.ConnectorStatus(evse_number, connector_number, request["connectorStatus"].lower(), None)
        await presence.status_changed(station.services, station.id, news)
    return {}


async def _authorize(station: Station, request: Payload) -> Payload:
    return _token_info(await station.recorder.authorize(request["idToken"]["idToken"]))


async def _meter_values(station: Station, request: Payload) -> Payload:
    readings = read_readings(request["meterValue"], quantity)
    await station.recorder.measure(None, read_number(request["evseId"], least=0), readings)
    return {}


async def _transaction_event(station: Station, request: Payload) -> Payload:
    recorder, info, at = station.recorder, request["transactionInfo"], read_time(request["timestamp"])
    evse_number = read_number(request["evse"]["id"], least=0) or None if "evse" in request else None
    token = request["idToken"]["idToken"] if "idToken" in request else None
    readings = read_readings(request.get("meterValue", []), quantity)

    if request["eventType"] == "Started":
        session = await recorder.start(
            Start(info["transactionId"], evse_number, at, register_at("begin", readings), token)
        )
        await recorder.measure(session, session.evse_number or 0, readings)
        return _token_info(None if token is None else session.token_status)

    stop = None
    if request["eventType"] == "Ended":
        stop = Stop(
            info["transactionId"], evse_number, at, register_at("end", readings), info.get("stoppedReason", "Local")
        )
        session = await recorder.ended_by(stop)
    else:
        session = await recorder.resume(info["transactionId"], evse_number, at)
    status = None if token is None else await recorder.show_token(session, token, at)
    if stop:
        await recorder.stop(session, stop, readings)
    else:
        await recorder.measure(session, session.evse_number or 0, readings)
    return _token_info(status)


def _token_info(status: Status | None) -> Payload:
    return {"idTokenInfo": {"status": _STATUSES[status]}} if status else {}


def quantity(sample: Payload) -> tuple[float, str | None]:
    if unit := sample.get("unitOfMeasure"):
        return sample["value"] * 10.0 ** unit.get("multiplier", 0), unit.get("unit")
    return float(sample["value"]), None


HANDLERS: dict[str, Handler] = {
    "Authorize": _authorize,
    "BootNotification": _boot,
    "DataTransfer": data_transfer,
    "Heartbeat": heartbeat,
    "MeterValues": _meter_values,
    "StatusNotification": _status,
    "TransactionEvent": _transaction_event,
}
