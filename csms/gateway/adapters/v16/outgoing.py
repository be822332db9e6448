"""Commands as OCPP 1.6 calls, those of the security whitepaper included."""

from csms.fleet import commands as c
from csms.fleet.commands import CommandOutcome
from csms.gateway.adapters.call_context import CallContext, CommandFailed
from csms.gateway.adapters.common.charging_profiles import (
    profile_fields,
    profile_id,
    read_capabilities,
    read_schedule,
    schedule_fields,
)
from csms.gateway.adapters.common.offline import clear_cache_if_any, set_switches
from csms.gateway.adapters.common.requests import TRIGGER_MESSAGES, firmware_request, log_request
from csms.gateway.adapters.v16 import offline
from csms.gateway.adapters.values import write_time
from csms.gateway.rpc.messages import Payload
from csms.gateway.rpc.redaction import MASK, is_secret

_KEYS = {
    "meter_seconds": "MeterValueSampleInterval",
    "measurands": "MeterValuesSampledData",
    "aligned_seconds": "ClockAlignedDataInterval",
    "aligned_measurands": "MeterValuesAlignedData",
    "password": "AuthorizationKey",
}
_TRIGGER_MESSAGES = {
    **TRIGGER_MESSAGES,
    "log-status": "DiagnosticsStatusNotification",
}
_ROOT = {"certificateType": "CentralSystemRootCertificate"}


async def perform(command: c.Command, ctx: CallContext) -> Payload:
    match command:
        case c.SetLimit():
            profile = {
                "chargingProfileId": profile_id(command),
                "transactionId": command.transaction_id and _transaction_number(command.transaction_id),
                **profile_fields(command),
                "chargingSchedule": schedule_fields(command, ctx.now),
            }
            return await ctx.call(
                "SetChargingProfile", {"connectorId": command.evse_number, "csChargingProfiles": profile}
            )
        case c.ReadCapabilities():
            asked = "ChargingScheduleAllowedChargingRateUnit", "ChargingScheduleMaxPeriods"
            values = {
                each["key"].lower(): each["value"] for each in (await _read_configuration(ctx, asked))["settings"]
            }
            return read_capabilities(*(values.get(key.lower()) for key in asked))
        case c.SetSwitches():
            return await set_switches(ctx, command, offline.CONFIGURATION)
        case c.ClearLimits():
            for purpose in ("TxProfile", "TxDefaultProfile"):
                await ctx.call("ClearChargingProfile", {"chargingProfilePurpose": purpose}, "Unknown")
            return {}
        case c.ReadSchedule(evse_number, seconds):
            reply = await ctx.call("GetCompositeSchedule", {"connectorId": evse_number, "duration": seconds})
            return read_schedule(reply.get("scheduleStart"), reply.get("chargingSchedule", {}))
        case c.RemoteStart(evse_number, handle):
            return await ctx.call("RemoteStartTransaction", {"connectorId": evse_number, "idTag": handle})
        case c.RemoteStop(transaction_id):
            return await ctx.call("RemoteStopTransaction", {"transactionId": _transaction_number(transaction_id)})
        case c.Reset(hard):
            return await ctx.call("Reset", {"type": "Hard" if hard else "Soft"})
        case c.Unlock(evse_number):
            return await ctx.call("UnlockConnector", {"connectorId": evse_number}, "Unlocked")
        case c.SetAvailability(evse_number, available):
            change = {"connectorId": evse_number or 0, "type": "Operative" if available else "Inoperative"}
            return await ctx.call("ChangeAvailability", change, "Scheduled")
        case c.Trigger("certificate"):
            return await ctx.call("ExtendedTriggerMessage", {"requestedMessage": "SignChargePointCertificate"})
        case c.Trigger(what, evse_number):
            return await ctx.call(
                "TriggerMessage", {"requestedMessage": _TRIGGER_MESSAGES[what], "connectorId": evse_number}
            )
        case c.ClearCache(only_if_any=True):
            return await clear_cache_if_any(ctx, offline.CONFIGURATION)
        case c.ClearCache():
            return await ctx.call("ClearCache", {})
        case c.TransferData(vendor, message, data):
            return await ctx.call("DataTransfer", {"vendorId": vendor, "messageId": message, "data": data})
        case c.ReadConfiguration(keys):
            return await _read_configuration(ctx, keys)
        case c.WriteConfiguration(key, _) if key.lower() == _KEYS["password"].lower():
            raise CommandFailed(CommandOutcome.NOT_SENT, "would be locked out; use csms charger rotate-password")
        case c.WriteConfiguration(key, value):
            return await ctx.call("ChangeConfiguration", {"key": key, "value": value}, "RebootRequired")
        case c.WriteSetting("edge_measurands"):
            return {}  # every start and stop has its reading
        case c.WriteSetting(name, value):
            return await ctx.call("ChangeConfiguration", {"key": _KEYS[name], "value": value}, "RebootRequired")
        case c.Reserve(reservation_id, evse_number, token, parent, until):
            fields = {
                "connectorId": evse_number,
                "idTag": token.uid,
                "parentIdTag": offline.write_parent(parent),
                "expiryDate": write_time(until),
            }
            return await ctx.call("ReserveNow", {"reservationId": reservation_id, **fields})
        case c.CancelReservation(reservation_id):
            # Rejected means that it has no such reservation.
            return await ctx.call("CancelReservation", {"reservationId": reservation_id}, "Rejected")
        case c.ReadListVersion():
            return await offline.read_list_version(ctx)
        case c.ReadListLimits():
            return await offline.read_list_limits(ctx)
        case c.SendList():
            return await offline.send_list(ctx, command)
        case c.UpdateFirmware(_, location, None):
            return await ctx.call(
                "UpdateFirmware", {"location": ctx.url(location), "retrieveDate": write_time(ctx.now)}
            )
        case c.UpdateFirmware():
            return await ctx.call("SignedUpdateFirmware", firmware_request(command, ctx), "AcceptedCanceled")
        case c.UploadLog(_, path, security=False):
            if not (reply := await ctx.call("GetDiagnostics", {"location": ctx.url(path)})).get("fileName"):
                raise CommandFailed(CommandOutcome.REFUSED, "has no diagnostics to upload")
            return reply
        case c.UploadLog():
            return await ctx.call("GetLog", log_request(command, ctx), "AcceptedCanceled")
        case c.DeliverCertificate(chain):
            return await ctx.call("CertificateSigned", {"certificateChain": chain})
        case c.InstallRoot(certificate):
            return await ctx.call("InstallCertificate", {**_ROOT, "certificate": certificate})
        case c.ListRoots():
            return {
                "certificates": (await ctx.call("GetInstalledCertificateIds", _ROOT, "NotFound")).get(
                    "certificateHashData", []
                )
            }
        case c.DeleteRoot(hash_data):
            return await ctx.call("DeleteCertificate", {"certificateHashData": hash_data})
        case c.ShowMessage():
            raise ctx.unsupported("display messages")
        case c.ReadProfiles():
            raise ctx.unsupported("way to list profiles; use csms charger schedule")
    raise ctx.unsupported(type(command).__name__)


def _transaction_number(transaction_id: str) -> int:
    if not transaction_id.isdecimal():
        raise CommandFailed(CommandOutcome.NOT_SENT, "began that transaction under another OCPP version")
    return int(transaction_id)


async def _read_configuration(ctx: CallContext, keys: tuple[str, ...]) -> Payload:
    """One key a call, because a charger may take no more."""
    replies = [await ctx.call("GetConfiguration", {"key": [key]}) for key in keys] or [
        await ctx.call("GetConfiguration", {})
    ]
    return {
        "unknown": [key for reply in replies for key in reply.get("unknownKey", [])],
        "settings": [
            {
                "key": item["key"],
                "value": MASK if is_secret(item["key"]) else item.get("value"),
                "readonly": item["readonly"],
            }
            for reply in replies
            for item in reply.get("configurationKey", [])
        ],
    }
