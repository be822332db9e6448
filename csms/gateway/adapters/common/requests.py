"""The parts of requests that 1.6, with its security whitepaper, has in common with 2.x."""

from csms.fleet.commands import UpdateFirmware, UploadLog
from csms.gateway.adapters.call_context import CallContext
from csms.gateway.adapters.values import write_time
from csms.gateway.rpc.messages import Payload

TRIGGER_MESSAGES = {
    "boot": "BootNotification",
    "heartbeat": "Heartbeat",
    "status": "StatusNotification",
    "meter": "MeterValues",
    "firmware-status": "FirmwareStatusNotification",
}


def firmware_request(command: UpdateFirmware, ctx: CallContext) -> Payload:
    firmware = {
        "location": ctx.url(command.location),
        "retrieveDateTime": write_time(ctx.now),
        "signingCertificate": command.signing_certificate,
        "signature": command.signature,
    }
    return {"requestId": command.job_id, "firmware": firmware}


def log_request(command: UploadLog, ctx: CallContext) -> Payload:
    kind = "SecurityLog" if command.security else "DiagnosticsLog"
    return {"requestId": command.job_id, "logType": kind, "log": {"remoteLocation": ctx.url(command.path)}}
