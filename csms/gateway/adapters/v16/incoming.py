"""The handlers of an OCPP 1.6 charger's calls. Each of its connectors is an EVSE."""

from csms.authorization.decision import TokenInfo, TokenStatus
from csms.common.messages import Message
from csms.fleet.commands import IdToken
from csms.fleet.status import MAX_EVSES, BootInfo, ConnectorStatus, record_ground_fault
from csms.gateway.adapters.base import FastPath, Handler
from csms.gateway.adapters.common import handlers
from csms.gateway.adapters.common.data_transfer import data_transfer
from csms.gateway.adapters.common.handlers import accept_boot, expiry, job_progress, read_token, report_status
from csms.gateway.adapters.common.meter_values import read_readings
from csms.gateway.adapters.station import Station
from csms.gateway.adapters.v16.offline import write_parent
from csms.gateway.adapters.values import read_evse_number, read_register
from csms.gateway.rpc.messages import Payload
from csms.sessions.charging_states import ChargingState
from csms.sessions.energy.model import Reading
from csms.sessions.lookup import RecordedSession
from csms.sessions.transaction_events import StartEvent, StopEvent

_STATUSES = {
    TokenStatus.ACCEPTED: "Accepted",
    TokenStatus.BLOCKED: "Blocked",
    TokenStatus.EXPIRED: "Expired",
    TokenStatus.NO_CREDIT: "Blocked",
    TokenStatus.OVERDUE: "Blocked",
    TokenStatus.IN_USE: "ConcurrentTx",
}
_WITHOUT_A_CAR = ("Available", "Reserved", "Unavailable", "Faulted")
_STATES = {"SuspendedEV": ChargingState.IDLE} | dict.fromkeys(
    ("SuspendedEVSE", "Faulted", "Unavailable"), ChargingState.WITHHELD
)


async def _boot(station: Station, request: Payload) -> Payload:
    serial_number = request.get("chargePointSerialNumber") or request.get("chargeBoxSerialNumber")
    vendor, model = request["chargePointVendor"], request["chargePointModel"]
    return await accept_boot(station, BootInfo(vendor, model, serial_number, request.get("firmwareVersion")))


async def _status(station: Station, request: Payload) -> Payload:
    status = request["status"].lower() if request["status"] in _WITHOUT_A_CAR else "occupied"
    parts = (request.get(name) for name in ("errorCode", "vendorErrorCode", "info"))
    error = None if request["errorCode"] == "NoError" else " ".join(filter(None, parts))[:1000]
    report = ConnectorStatus(read_evse_number(request["connectorId"]), 1, status, error)
    await report_status(station, report, _STATES.get(request["status"], ChargingState.OTHER), request.get("timestamp"))
    if request["errorCode"] == "GroundFailure":
        await record_ground_fault(station.services, station.id, report.evse_number)
    return {}


async def _authorize(station: Station, request: Payload) -> Payload:
    return {"idTagInfo": _tag_info(await station.recorder.authorize(await _presented_token(station, request)))}


async def _start(station: Station, request: Payload) -> Payload:
    stamp = station.stamp(request["timestamp"])
    meter_wh = read_register(request["meterStart"], station.quirks.meter_scale)
    evse_number = _transaction_connector(station, request["connectorId"])
    token = await _presented_token(station, request)
    session = await station.recorder.start(StartEvent(None, evse_number, stamp, meter_wh, token))
    tag_info = _tag_info(session.token or TokenInfo(TokenStatus.UNKNOWN))
    return {"transactionId": int(session.transaction_id), "idTagInfo": tag_info}


async def _meter_values(station: Station, request: Payload) -> Payload:
    recorder, evse_number = station.recorder, read_evse_number(request["connectorId"])
    readings = read_readings(request["meterValue"], quantity, station)
    session = await recorder.find(str(request["transactionId"])) if "transactionId" in request else None
    # Connector 0 is the charger's own meter, whose register must not enter a driver's bill.
    if session is None or not evse_number or (session.evse_number or evse_number) != evse_number:
        session = await recorder.session_for_readings(evse_number, readings) if evse_number else None
        if evse_number and "transactionId" in request:
            _note_unknown_transaction(station, request, "MeterValues")
    elif session.given_up_at and readings:
        session = await recorder.reopen_if_newer(session, readings[-1])
    await recorder.store_readings(session, evse_number, readings)
    return {}


def _readings_only(station: Station, request: Payload) -> tuple[RecordedSession, list[Reading]] | None:
    """Read a MeterValues on the fast path, if it names a running transaction on its own connector."""
    session = station.recorder.cached_running(str(request["transactionId"])) if "transactionId" in request else None
    if session is None or session.evse_number != request["connectorId"]:
        return None
    return session, read_readings(request["meterValue"], quantity, station)


async def _stop(station: Station, request: Payload) -> Payload:
    stamp = station.stamp(request["timestamp"])
    meter_wh = read_register(request["meterStop"], station.quirks.meter_scale)
    token, reason = read_token(request.get("idTag", "")) or None, request.get("reason", "Local")[:50]
    number = str(request["transactionId"])
    stop = StopEvent(number, None, stamp, meter_wh, reason, token, may_be_misnumbered=True, lateness=station.lateness)
    session = await station.recorder.session_for_stop(stop)
    if not session.has_start or session.transaction_id != stop.transaction_id:
        _note_unknown_transaction(station, request, "StopTransaction")
    # Otherwise the tag is only who stopped it, and some firmware garbles it.
    if token and not session.has_start and session.token is None:
        await station.recorder.present_token(session, token, stamp)
    readings = read_readings(request.get("transactionData", []), quantity, station, stamp.ahead_seconds)
    await station.recorder.stop(session, stop, readings)
    return {}


async def _presented_token(station: Station, request: Payload) -> str:
    """Return the request's idTag, and remember how the charger spells it."""
    await station.recorder.learn_token_format(IdToken(token := read_token(request["idTag"]), None))
    return token


def _note_unknown_transaction(station: Station, request: Payload, action: str) -> None:
    example = Message("repair-unknown-transaction", id=request["transactionId"], action=action)
    station.note_repair("unknown-transaction-id", example)


def _transaction_connector(station: Station, number: int) -> int | None:
    """Return a transaction's connector, or None for one that cannot exist. The transaction is kept all the same."""
    if 1 <= number <= MAX_EVSES:
        return int(number)
    station.note_repair("unknown-value", Message("repair-unknown-value", name="connectorId", value=number))
    return None


def _tag_info(info: TokenInfo) -> Payload:
    parent = write_parent(info.parent)
    fields = {"status": _STATUSES.get(info.status, "Invalid"), "parentIdTag": parent, "expiryDate": expiry(info)}
    return {name: value for name, value in fields.items() if value}


def quantity(sample: Payload) -> tuple[float, str | None]:
    """Return the value and the unit of a sampled value."""
    if sample.get("format") == "SignedData":
        raise ValueError("signed data is not a number")
    return float(sample["value"]), sample.get("unit")


HANDLERS: dict[str, Handler] = {
    **handlers.HANDLERS,
    "DataTransfer": data_transfer,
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
