"""The calls that OCPP 1.6, with its security whitepaper, has in common with 2.x."""

from csms.common.messages import Message
from csms.fleet import commands as c
from csms.gateway.adapters.call_context import CallContext, CommandFailed
from csms.gateway.adapters.common.offline import OfflineConfiguration, clear_cache_if_any, set_switches
from csms.gateway.adapters.values import write_time
from csms.gateway.rpc.messages import Payload

TRIGGER_MESSAGES = {
    "boot": "BootNotification",
    "heartbeat": "Heartbeat",
    "status": "StatusNotification",
    "meter": "MeterValues",
    "firmware-status": "FirmwareStatusNotification",
}


def firmware_request(command: c.UpdateFirmware, ctx: CallContext) -> Payload:
    """Return the payload of UpdateFirmware on 2.x, and of SignedUpdateFirmware on 1.6."""
    firmware = {
        "location": ctx.url(command.location),
        "retrieveDateTime": write_time(ctx.now),
        "signingCertificate": command.signing_certificate,
        "signature": command.signature,
    }
    return {"requestId": command.job_id, "firmware": firmware}


async def perform_common(command: c.Command, ctx: CallContext, config: OfflineConfiguration) -> Payload:
    """Carry out a command whose calls are the same in every version. Any other command fails as unsupported."""
    match command:
        case c.SetSwitches():
            return await set_switches(ctx, command, config)
        case c.ClearCache(only_if_any=True):
            return await clear_cache_if_any(ctx, config)
        case c.ClearCache():
            return await ctx.call("ClearCache", {})
        case c.TransferData(vendor, message, data):
            return await ctx.call("DataTransfer", {"vendorId": vendor, "messageId": message, "data": data})
        case c.CancelReservation(reservation_id):
            # Rejected means that it has no such reservation.
            return await ctx.call("CancelReservation", {"reservationId": reservation_id}, "Rejected")
        case c.UploadLog(job_id, path, security):
            kind, log = "SecurityLog" if security else "DiagnosticsLog", {"remoteLocation": ctx.url(path)}
            return await ctx.call("GetLog", {"requestId": job_id, "logType": kind, "log": log}, "AcceptedCanceled")
        case c.DeleteRoot(hash_data):
            return await ctx.call("DeleteCertificate", {"certificateHashData": hash_data})
    reason = Message("charger-lacks-command", version=ctx.version, command=type(command).__name__)
    raise CommandFailed(c.CommandOutcome.NOT_SENT, reason)
