"""What an OCPP 1.6 charger sends. Each of its connectors is an EVSE."""

from csms.authorization.decision import Status, TokenInfo
from csms.fleet.commands import IdToken
from csms.fleet.status import MAX_EVSES, BootInfo, ConnectorStatus, record_ground_fault
from csms.gateway.adapters.base import FastPath, Handler
from csms.gateway.adapters.common import handlers
from csms.gateway.adapters.common.handlers import accept_boot, expiry, job_progress, read_token, report_status
from csms.gateway.adapters.common.meter_values import read_readings
from csms.gateway.adapters.station import Station
from csms.gateway.adapters.v16.offline import write_parent
from csms.gateway.adapters.values import read_number, read_register
from csms.gateway.rpc.messages import Payload
from csms.sessions.charging_states import State
from csms.sessions.energy.points import Reading
from csms.sessions.lookup import Session
from csms.sessions.messages import Start, Stop

_STATUSES = {
    Status.ACCEPTED: "Accepted",
    Status.BLOCKED: "Blocked",
    Status.EXPIRED: "Expired",
    Status.NO_CREDIT: "Blocked",
    Status.IN_USE: "ConcurrentTx",
}
_WITHOUT_A_CAR = ("Available", "Reserved", "Unavailable", "Faulted")
_STATES = {"SuspendedEV": State.IDLE} | dict.fromkeys(("SuspendedEVSE", "Faulted", "Unavailable"), State.WITHHELD)


async def _boot(station: Station, request: Payload) -> Payload:
    serial_number = request.get("chargePointSerialNumber") or request.get("chargeBoxSerialNumber")
    vendor, model = request["chargePointVendor"], request["chargePointModel"]
    return await accept_boot(station, BootInfo(vendor, model, serial_number, request.get("firmwareVersion")))


async def _status(station: Station, request: Payload) -> Payload:
    status = request["status"].lower() if request["status"] in _WITHOUT_A_CAR else "occupied"
    parts = (request.get(name) for name in ("errorCode", "vendorErrorCode", "info"))
    error = None if request["errorCode"] == "NoError" else " ".join(filter(None, parts))[:1000]
    report = ConnectorStatus(read_number(request["connectorId"], least=0), 1, status, error)
    await report_status(station, report, _STATES.get(request["status"], State.OTHER), request.get("timestamp"))
    if request["errorCode"] == "GroundFailure":
        await record_ground_fault(station.services, station.id, report.evse_number)
    return {}


async def _authorize(station: Station, request: Payload) -> Payload:
    return {"idTagInfo": _tag_info(await station.recorder.authorize(await _read_presented_token(station, request)))}


async def _start(station: Station, request: Payload) -> Payload:
    stamp, meter_wh = (
        station.stamp(request["timestamp"]),
        read_register(request["meterStart"], station.quirks.meter_scale),
    )
    evse_number = _transaction_connector(station, request["connectorId"])
    session = await station.recorder.start(
        Start(None, evse_number, stamp, meter_wh, await _read_presented_token(station, request))
    )
    return {
        "transactionId": int(session.transaction_id),
        "idTagInfo": _tag_info(session.token or TokenInfo(Status.UNKNOWN)),
    }


async def _meter_values(station: Station, request: Payload) -> Payload:
    recorder, evse_number = station.recorder, read_number(request["connectorId"], least=0)
    readings = read_readings(request["meterValue"], quantity, station)
    session = await recorder.find(str(request["transactionId"])) if "transactionId" in request else None
    # Connector 0 is the charger's own meter, whose register must not enter a driver's bill.
    if session is None or (session.evse_number or evse_number or -1) != evse_number:
        session = await recorder.fitting(evse_number, readings) if evse_number else None
        if evse_number and "transactionId" in request:
            station.note_repair("unknown-transaction-id", f"{request['transactionId']} in MeterValues")
    elif session.given_up_at and readings:
        session = await recorder.still_running(session, readings[-1])
    await recorder.measure(session, evse_number, readings)
    return {}


def _readings_only(station: Station, request: Payload) -> tuple[Session, list[Reading]] | None:
    session = station.recorder.running(str(request["transactionId"])) if "transactionId" in request else None
    if session is None or session.evse_number != request["connectorId"]:
        return None
    return session, read_readings(request["meterValue"], quantity, station)


async def _stop(station: Station, request: Payload) -> Payload:
    stamp, meter_wh = (
        station.stamp(request["timestamp"]),
        read_register(request["meterStop"], station.quirks.meter_scale),
    )
    token, reason = read_token(request.get("idTag", "")) or None, request.get("reason", "Local")[:50]
    stop = Stop(
        str(request["transactionId"]),
        None,
        stamp,
        meter_wh,
        reason,
        token,
        may_be_misnumbered=True,
        lateness=station.lateness,
    )
    session = await station.recorder.ended_by(stop)
    if not session.has_start or session.transaction_id != stop.transaction_id:
        station.note_repair("unknown-transaction-id", f"{stop.transaction_id} in StopTransaction")
    # Otherwise the tag is only who stopped it, and some firmware garbles it.
    if token and not session.has_start and session.token is None:
        await station.recorder.show_token(session, token, stamp)
    readings = read_readings(request.get("transactionData", []), quantity, station, stamp.ahead_seconds)
    await station.recorder.stop(session, stop, readings)
    return {}


async def _read_presented_token(station: Station, request: Payload) -> str:
    await station.recorder.note_spelling(IdToken(token := read_token(request["idTag"]), None))
    return token


def _transaction_connector(station: Station, number: int) -> int | None:
    """A transaction is kept even on a connector that cannot exist."""
    if 1 <= number <= MAX_EVSES:
        return int(number)
    station.note_repair("unknown-value", f"connectorId is {number}")
    return None


def _tag_info(info: TokenInfo) -> Payload:
    parent = write_parent(info.parent)
    fields = {"status": _STATUSES.get(info.status, "Invalid"), "parentIdTag": parent, "expiryDate": expiry(info)}
    return {name: value for name, value in fields.items() if value}


def quantity(sample: Payload) -> tuple[float, str | None]:
    if sample.get("format") == "SignedData":
        raise ValueError("signed data is not a number")
    return float(sample["value"]), sample.get("unit")


HANDLERS: dict[str, Handler] = {
    **handlers.HANDLERS,
    "Authorize": _authorize,
    "BootNotification": _boot,
    "DiagnosticsStatusNotification": job_progress("log"),
    "MeterValues": _meter_values,
    "SignedFirmwareStatusNotification": job_progress("firmware"),
    "StartTransaction": _start,
    "StatusNotification": _status,
    "StopTransaction": _stop,
}
FAST_PATHS: dict[str, FastPath] = {"MeterValues": _readings_only}
