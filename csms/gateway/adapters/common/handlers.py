"""The handlers, and the parts of handlers, that are the same in every OCPP version."""

import orjson

from csms.authorization.decision import TokenInfo
from csms.common import logs
from csms.common.messages import Message
from csms.fleet import jobs
from csms.fleet.security import certificates
from csms.fleet.status import BootInfo, ConnectorStatus, record_boot, record_notice, record_status
from csms.gateway.adapters.base import Handler
from csms.gateway.adapters.station import Station, protocol_info
from csms.gateway.adapters.values import write_time
from csms.gateway.rpc.messages import Payload
from csms.gateway.rpc.redaction import redact
from csms.gateway.rpc.schemas import MAX_TOKEN_LENGTH
from csms.gateway.transport.keepalive import HEARTBEAT_SECONDS
from csms.sessions.charging_states import ChargingState, StateSource

_MAX_NOTICE_SIZE = 8192
_DONE = ("Installed", "Uploaded")
_FAILED = ("InvalidSignature", "BadMessage", "NotSupportedOperation", "PermissionDenied", "AcceptedCanceled")


async def accept_boot(station: Station, boot_info: BootInfo) -> Payload:
    """Store a BootNotification, and return the reply that accepts it."""
    if await record_boot(station.services, station.id, boot_info, protocol_info(station.version)):
        await station.recorder.note_status(0, "boot", ChargingState.OTHER, None, ends_a_state=True)
    logs.info("charger booted", charger=station.ocpp_id, vendor=boot_info.vendor[:50], model=boot_info.model[:50])
    return {"status": "Accepted", "interval": HEARTBEAT_SECONDS, **await _heartbeat(station, {})}


async def report_status(station: Station, report: ConnectorStatus, state: ChargingState, timestamp: str | None) -> None:
    """Store a connector's status, and pass it on to its charging session.

    A connector shows the status that came last. For pricing, statuses count in the order of their timestamps.
    """
    station.has_sent_status = True
    stamp = None if timestamp is None else station.stamp(timestamp)
    change = await record_status(station.services, station.id, report)
    if not change.is_beside_a_car:
        source: StateSource = "connector" if report.evse_number else "charger"
        await station.recorder.note_status(report.evse_number, source, state, stamp, ends_a_state=change.ends_a_state)
    if change.is_empty:
        await station.recorder.evse_vacated(report.evse_number, stamp)


def read_token(text: str) -> str:
    """Return a token's id, trimmed and cut to the longest that we take."""
    return text.strip()[:MAX_TOKEN_LENGTH]


def expiry(info: TokenInfo) -> str | None:
    """Return the time until which a charger may cache an authorization, if there is one."""
    return write_time(info.cached_until) if info.cached_until else None


def log_only(what: str, reply: Payload | None = None) -> Handler:
    """Make a handler for a request that needs no action. It is kept for `csms charger events`, under `what`."""

    async def handle(station: Station, request: Payload) -> Payload:
        details = redact(request)
        if len(text := orjson.dumps(details)) > _MAX_NOTICE_SIZE:
            details = {"cut_short": text[:_MAX_NOTICE_SIZE].decode(errors="ignore")}
        await record_notice(station.services, station.id, what, details)
        return reply or {}

    return handle


def job_progress(kind: jobs.JobKind) -> Handler:
    """Make a handler that stores the status of a firmware update or a log upload in its job."""

    async def handle(station: Station, request: Payload) -> Payload:
        status = request["status"][:50]
        if status != "Idle":  # only the answer to a trigger
            failed = "Fail" in status or status in _FAILED
            state: jobs.JobState = "done" if status in _DONE else "failed" if failed else "running"
            job_id = request.get("requestId")
            await jobs.record_progress(station.services, station.id, kind, job_id, state, Message.of(status))
        return await log_only(f"{kind} status")(station, request)

    return handle


async def _heartbeat(station: Station, _: Payload) -> Payload:
    return {"currentTime": write_time(station.services.clock.now())}


async def _security_event(station: Station, request: Payload) -> Payload:
    logs.warning("security event", charger=station.ocpp_id, type=request["type"][:50])
    return await log_only("security event")(station, request)


async def _sign_certificate(station: Station, request: Payload) -> Payload:
    """Sign a charger's own client certificate. The other types are for Plug & Charge, and are rejected."""
    if request.get("certificateType", "ChargingStationCertificate") != "ChargingStationCertificate":
        return {"status": "Rejected"}
    services, is_renewal = station.services, station.route.with_certificate
    if not (certificate := await certificates.sign(services, station.id, request["csr"], is_renewal=is_renewal)):
        return {"status": "Rejected"}
    delivery = certificates.deliver(services, station.id, certificate, request.get("requestId"))
    station.tasks.spawn_logged("delivering a certificate", delivery)  # which begins after this reply has gone
    return {"status": "Accepted"}


HANDLERS: dict[str, Handler] = {
    "FirmwareStatusNotification": job_progress("firmware"),
    "Heartbeat": _heartbeat,
    "LogStatusNotification": job_progress("log"),
    "SecurityEventNotification": _security_event,
    "SignCertificate": _sign_certificate,
}
