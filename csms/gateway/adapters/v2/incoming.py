"""The handlers of an OCPP 2.x charger's calls."""

from csms.authorization import reservations
from csms.fleet.status import BootInfo, ConnectorStatus, record_ground_fault
from csms.gateway.adapters.base import FastPath, Handler
from csms.gateway.adapters.common import handlers
from csms.gateway.adapters.common.data_transfer import data_transfer
from csms.gateway.adapters.common.handlers import accept_boot, log_only, report_status
from csms.gateway.adapters.station import Station
from csms.gateway.adapters.v2 import charging_needs, transactions
from csms.gateway.adapters.values import read_evse_number, write_time
from csms.gateway.rpc.messages import ErrorCode, OcppError, Payload
from csms.sessions.charging_states import ChargingState, StateSource

_MAX_REPORT_ITEMS = 50_000
_NOT_OFFERED = {"status": "Rejected", "statusInfo": {"reasonCode": "UnsupportedRequest"}}
_STATUSES = ("available", "reserved", "unavailable", "faulted")
_SOURCES: dict[str, StateSource] = {"chargingstation": "charger", "evse": "evse"}


async def _boot(station: Station, request: Payload) -> Payload:
    info = request["chargingStation"]
    boot_info = BootInfo(info["vendorName"], info["model"], info.get("serialNumber"), info.get("firmwareVersion"))
    return await accept_boot(station, boot_info)


async def _status(station: Station, request: Payload) -> Payload:
    evse, connector = request["evseId"], request["connectorId"]
    await _report_status(station, evse, connector, request["connectorStatus"], request["timestamp"])
    return {}


async def _report_status(station: Station, evse: int, connector: int, status: str, timestamp: str) -> None:
    status = status.lower() if status.lower() in _STATUSES else "occupied"
    error = "Faulted" if status == "faulted" else None
    report = ConnectorStatus(read_evse_number(evse), read_evse_number(connector), status, error)
    await report_status(station, report, _state(status), timestamp)


def _state(status: str) -> ChargingState:
    return ChargingState.WITHHELD if status.lower() in ("faulted", "unavailable") else ChargingState.OTHER


async def _events(station: Station, request: Payload) -> Payload:
    """Handle NotifyEvent. From 2.1 on, this is also how a connector reports its status."""
    others = []
    for event in request["eventData"]:
        component, evse = event["component"]["name"].lower(), event["component"].get("evse", {})
        variable, value = event["variable"]["name"].lower(), event["actualValue"]
        if (component, variable) == ("connector", "availabilitystate") and evse:
            await _report_status(station, evse["id"], evse.get("connectorId", 1), value, event["timestamp"])
            continue
        others.append(event)
        if component in _SOURCES and variable == "availabilitystate":
            number, stamp = read_evse_number(evse.get("id", 0)), station.stamp(event["timestamp"])
            await station.recorder.note_status(number, _SOURCES[component], _state(value), stamp, ends_a_state=True)
        is_ground_fault = (component, variable) == ("rcd", "tripped") or event.get("techCode") == "GroundFailure"
        if is_ground_fault and value.lower() != "false":
            await record_ground_fault(station.services, station.id, read_evse_number(evse.get("id", 0)))
    return await log_only("monitoring event")(station, {"eventData": others}) if others else {}


def _report_part(what: str, items: str) -> Handler:
    """Make a handler that adds a part to the report that a command waits for. A part nobody waits for is logged."""

    async def handle(station: Station, request: Payload) -> Payload:
        report = station.reports.get(request["requestId"])
        if report is None or len(report.items) > _MAX_REPORT_ITEMS:
            return await log_only(what)(station, request)
        report.items += [{**item, "evseId": request.get("evseId")} for item in request.get(items, [])]
        if not request.get("tbc"):
            report.complete.set()
        return {}

    return handle


async def _reservation_ended(station: Station, request: Payload) -> Payload:
    services, expired = station.services, request["reservationUpdateStatus"] == "Expired"
    now = services.clock.now()
    await reservations.mark_ended(services.pool, station.id, request["reservationId"], now, expired=expired)
    reservations.announce(services.bus, station.id)
    return {}


async def _priority_charging(station: Station, request: Payload) -> Payload:
    if request["activated"]:
        await station.recorder.set_local_priority(request["transactionId"])
    return await log_only("priority charging")(station, request)


async def _chain_status(station: Station, request: Payload) -> Payload:
    failed = {"status": "Failed", "nextUpdate": write_time(station.services.clock.now())}
    statuses = [
        {"certificateHashData": each["certificateHashData"], "source": each["source"], **failed}
        for each in request["certificateStatusRequests"]
    ]
    if not station.call_was_valid:  # the reply repeats the request, and must fit its own schema
        raise OcppError(ErrorCode.PROPERTY, "the request does not fit the schema")
    return {"certificateStatus": statuses}


async def _vat_number(_station: Station, request: Payload) -> Payload:
    return {"vatNumber": request["vatNumber"][:20], **_NOT_OFFERED}


HANDLERS: dict[str, Handler] = {
    **handlers.HANDLERS,
    "DataTransfer": data_transfer,
    "Authorize": transactions.authorize,
    "BootNotification": _boot,
    "ClearedChargingLimit": log_only("external limit cleared"),
    "Get15118EVCertificate": log_only("Plug & Charge request", {"status": "Failed", "exiResponse": ""}),
    "GetCertificateStatus": log_only("Plug & Charge request", {"status": "Failed"}),
    "MeterValues": transactions.meter_values,
    "NotifyChargingLimit": log_only("external limit"),
    "NotifyCustomerInformation": log_only("customer information"),
    "NotifyDisplayMessages": log_only("display messages"),
    "NotifyEVChargingNeeds": charging_needs.charging_needs,
    "NotifyEVChargingSchedule": charging_needs.charging_schedule,
    "NotifyEvent": _events,
    "NotifyMonitoringReport": log_only("monitoring report"),
    "NotifyReport": _report_part("report", "reportData"),
    "PublishFirmwareStatusNotification": log_only("published firmware status"),
    "ReportChargingProfiles": _report_part("profiles", "chargingProfile"),
    "ReservationStatusUpdate": _reservation_ended,
    "StatusNotification": _status,
    "TransactionEvent": transactions.transaction_event,
}
FAST_PATHS: dict[str, FastPath] = {"TransactionEvent": transactions.readings_only}

HANDLERS_21: dict[str, Handler] = {
    **HANDLERS,
    # Its reply has no field in which to refuse, and the swap has already happened.
    "BatterySwap": log_only("battery swap"),
    "ClosePeriodicEventStream": log_only("event stream closed"),
    "GetCertificateChainStatus": _chain_status,
    "NotifyDERAlarm": log_only("grid-support alarm"),
    "NotifyDERStartStop": log_only("grid-support control"),
    "NotifyPriorityCharging": _priority_charging,
    "NotifySettlement": log_only("payment at the charger"),
    "OpenPeriodicEventStream": log_only("event stream refused", _NOT_OFFERED),
    "PullDynamicScheduleUpdate": log_only("dynamic schedule refused", _NOT_OFFERED),
    "ReportDERControl": log_only("grid-support report"),
    "VatNumberValidation": _vat_number,
}
