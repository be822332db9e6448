"""The parts of requests that 1.6, with its security whitepaper, has in common with 2.x."""

from csms.fleet.commands import UpdateFirmware, UploadLog
from csms.gateway.adapters.call_context import CallContext
from csms.gateway.adapters.values import write_time
from csms.gateway.rpc.messages import Payload

TRIGGERED = {
    "boot": "BootNotification",
    "heartbeat": "Heartbeat",
    "status": "StatusNotification",
    "meter": "MeterValues",
    "firmware-status": "FirmwareStatusNotification",
}


def firmware_request(command: UpdateFirmware, line: CallContext) -> Payload:
    firmware = {
        "location": line.url(command.location),
        "retrieveDateTime": write_time(line.now),
        "signingCertificate": command.signing_certificate,
        "signature": command.signature,
    }
    return {"requestId": command.job_id, "firmware": firmware}


def log_request(command: UploadLog, line: CallContext) -> Payload:
    kind = "SecurityLog" if command.security else "DiagnosticsLog"
    return {"requestId": command.job_id, "logType": kind, "log": {"remoteLocation": line.url(command.path)}}
