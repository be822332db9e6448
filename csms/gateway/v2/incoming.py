"""What an OCPP 2.x charger sends."""

from datetime import datetime

from csms.access import reservations
from csms.fleet import presence
from csms.gateway import handlers
from csms.gateway.adapter import Handler, Shortcut
from csms.gateway.frames import Code, Fault, Payload
from csms.gateway.handlers import accept_boot, noting, report_status
from csms.gateway.station import Station
from csms.gateway.v2 import transactions
from csms.gateway.values import parse_time, read_number, write_time
from csms.power.needs import LONGEST_STAY, MOST_NEEDED_WH, car_needs

_MOST_REPORTED = 50_000
_REJECTED = {"status": "Rejected"}
_NOT_OFFERED = _REJECTED | {"statusInfo": {"reasonCode": "UnsupportedRequest"}}
_STATUSES = ("available", "reserved", "unavailable", "faulted")


async def _boot(station: Station, request: Payload) -> Payload:
    own = request["chargingStation"]
    nameplate = presence.Nameplate(own["vendorName"], own["model"], own.get("serialNumber"), own.get("firmwareVersion"))
    return await accept_boot(station, nameplate)


async def _status(station: Station, request: Payload) -> Payload:
    await _report_status(
        station, request["evseId"], request["connectorId"], request["connectorStatus"], request["timestamp"]
    )
    return {}


async def _report_status(station: Station, evse: int, connector: int, status: str, timestamp: str) -> None:
    status = status.lower() if status.lower() in _STATUSES else "occupied"
    error = "Faulted" if status == "faulted" else None
    news = presence.ConnectorStatus(read_number(evse, least=0), read_number(connector, least=0), status, error)
    await report_status(station, news, timestamp)


async def _events(station: Station, request: Payload) -> Payload:
    """From 2.1 on, this is how a connector reports its status."""
    others = []
    for event in request["eventData"]:
        component, evse = event["component"]["name"].lower(), event["component"].get("evse", {})
        if (component, event["variable"]["name"].lower()) == ("connector", "availabilitystate") and evse:
            await _report_status(
                station, evse["id"], evse.get("connectorId", 1), event["actualValue"], event["timestamp"]
            )
        else:
            others.append(event)
            tripped = (component, event["variable"]["name"].lower()) == ("rcd", "tripped")
            if (tripped or event.get("techCode") == "GroundFailure") and event["actualValue"].lower() != "false":
                await presence.ground_fault(station.services, station.id, read_number(evse.get("id", 0), least=0))
    return await noting("monitoring event")(station, {"eventData": others}) if others else {}


def _report_part(what: str, items: str) -> Handler:
    async def handle(station: Station, request: Payload) -> Payload:
        report = station.reports.get(request["requestId"])
        if report is None or len(report.items) > _MOST_REPORTED:
            return await noting(what)(station, request)
        report.items += [{**item, "evseId": request.get("evseId")} for item in request.get(items, [])]
        if not request.get("tbc"):
            report.whole.set()
        return {}

    return handle


async def _reservation_ended(station: Station, request: Payload) -> Payload:
    expired = request["reservationUpdateStatus"] == "Expired"
    await reservations.ended_by_charger(station.services.pool, station.id, request["reservationId"], expired=expired)
    return {}


async def _priority_charging(station: Station, request: Payload) -> Payload:
    if request["activated"]:
        await station.recorder.set_unrestrained(request["transactionId"])
    return await noting("priority charging")(station, request)


async def _charging_needs(station: Station, request: Payload) -> Payload:
    """Where no limit follows, the car charges under those in place. On 2.0.1, only Rejected can say so."""
    needs = request["chargingNeeds"]
    status, transfer = "Rejected", needs["requestedEnergyTransfer"]
    if "BPT" not in transfer and "DER" not in transfer:
        evse_number, leaves_at = read_number(request["evseId"], least=0), _departure(station, needs)
        if await car_needs(station.services, station.id, evse_number, _wanted_wh(needs), leaves_at):
            status = "Accepted"
        elif station.version == "2.1":
            status = "NoChargingProfile"
    return await noting("charging needs", {"status": status})(station, request)


def _wanted_wh(needs: Payload) -> float | None:
    ac, dc, v2x = (needs.get(f"{kind}ChargingParameters", {}) for kind in ("ac", "dc", "v2x"))
    amounts = [ac.get("energyAmount"), dc.get("energyAmount"), v2x.get("evTargetEnergyRequest")]
    if "evEnergyCapacity" in dc and "stateOfCharge" in dc:
        amounts.append(dc["evEnergyCapacity"] * (dc.get("fullSoC", 100) - dc["stateOfCharge"]) / 100)
    return next((float(wh) for wh in amounts if wh is not None and 0 < wh <= MOST_NEEDED_WH), None)


def _departure(station: Station, needs: Payload) -> datetime | None:
    now, at = station.services.clock.now(), parse_time(needs.get("departureTime", ""))
    at = at and at.replace(tzinfo=at.tzinfo or station.quirks.zones[0])
    return at if at and now < at < now + LONGEST_STAY else None


async def _chain_status(station: Station, request: Payload) -> Payload:
    failed = {"status": "Failed", "nextUpdate": write_time(station.services.clock.now())}
    statuses = [
        {"certificateHashData": each["certificateHashData"], "source": each["source"], **failed}
        for each in request["certificateStatusRequests"]
    ]
    if not station.fitted_schema:  # the reply repeats the request, and must fit its own
        raise Fault(Code.PROPERTY, "the request does not fit the schema")
    return {"certificateStatus": statuses}


async def _vat_number(_station: Station, request: Payload) -> Payload:
    return {"vatNumber": request["vatNumber"][:20], **_NOT_OFFERED}


HANDLERS: dict[str, Handler] = {
    **handlers.HANDLERS,
    "Authorize": transactions.authorize,
    "BootNotification": _boot,
    "ClearedChargingLimit": noting("external limit cleared"),
    "Get15118EVCertificate": noting("Plug & Charge request", {"status": "Failed", "exiResponse": ""}),
    "GetCertificateStatus": noting("Plug & Charge request", {"status": "Failed"}),
    "MeterValues": transactions.meter_values,
    "NotifyChargingLimit": noting("external limit"),
    "NotifyCustomerInformation": noting("customer information"),
    "NotifyDisplayMessages": noting("display messages"),
    "NotifyEVChargingNeeds": _charging_needs,
    # This says only that the message was processed, not that the schedule is approved.
    "NotifyEVChargingSchedule": noting("car's schedule", {"status": "Accepted"}),
    "NotifyEvent": _events,
    "NotifyMonitoringReport": noting("monitoring report"),
    "NotifyReport": _report_part("report", "reportData"),
    "PublishFirmwareStatusNotification": noting("published firmware status"),
    "ReportChargingProfiles": _report_part("profiles", "chargingProfile"),
    "ReservationStatusUpdate": _reservation_ended,
    "StatusNotification": _status,
    "TransactionEvent": transactions.transaction_event,
}
SHORTCUTS: dict[str, Shortcut] = {"TransactionEvent": transactions.only_readings}

HANDLERS_21: dict[str, Handler] = {
    **HANDLERS,
    # Its reply has no field in which to refuse, and the swap has already happened.
    "BatterySwap": noting("battery swap"),
    "ClosePeriodicEventStream": noting("event stream closed"),
    "GetCertificateChainStatus": _chain_status,
    "NotifyDERAlarm": noting("grid-support alarm"),
    "NotifyDERStartStop": noting("grid-support control"),
    "NotifyPriorityCharging": _priority_charging,
    "NotifySettlement": noting("payment at the charger"),
    "OpenPeriodicEventStream": noting("event stream refused", _NOT_OFFERED),
    "PullDynamicScheduleUpdate": noting("dynamic schedule refused", _NOT_OFFERED),
    "ReportDERControl": noting("grid-support report"),
    "VatNumberValidation": _vat_number,
}
