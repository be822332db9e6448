"""Commands as OCPP 1.6 calls, those of the security whitepaper included."""

from csms.common.messages import Message
from csms.fleet import commands as c
from csms.fleet.commands import CommandOutcome
from csms.gateway.adapters.call_context import CallContext, CommandFailed
from csms.gateway.adapters.common import charging_profiles as profiles
from csms.gateway.adapters.common.outgoing import TRIGGER_MESSAGES, firmware_request
from csms.gateway.adapters.v16 import offline
from csms.gateway.adapters.values import setting, write_time
from csms.gateway.rpc.messages import Payload

_KEYS = {
    "meter_seconds": "MeterValueSampleInterval",
    "measurands": "MeterValuesSampledData",
    "aligned_seconds": "ClockAlignedDataInterval",
    "aligned_measurands": "MeterValuesAlignedData",
    "password": "AuthorizationKey",
}
_TRIGGER_MESSAGES = {**TRIGGER_MESSAGES, "log-status": "DiagnosticsStatusNotification"}
_ROOT = {"certificateType": "CentralSystemRootCertificate"}


async def perform(command: c.Command, ctx: CallContext) -> Payload:
    """Make the OCPP 1.6 calls for a command, and return its payload."""
    match command:
        case c.SetLimit():
            profile = {
                "chargingProfileId": profiles.profile_id(command),
                "transactionId": command.transaction_id and _transaction_number(command.transaction_id),
                **profiles.profile_fields(command),
                "chargingSchedule": profiles.schedule_fields(command, ctx.now),
            }
            request = {"connectorId": command.evse_number, "csChargingProfiles": profile}
            return await ctx.call("SetChargingProfile", request)
        case c.ReadCapabilities():
            asked = (
                "ChargingScheduleAllowedChargingRateUnit",
                "ChargingScheduleMaxPeriods",
                "ConnectorSwitch3to1PhaseSupported",
            )
            settings = (await _read_configuration(ctx, asked))["settings"]
            values = {each["key"].lower(): each["value"] for each in settings}
            return profiles.read_capabilities(*(values.get(key.lower()) for key in asked))
        case c.ReadEquipment():
            settings = (await _read_configuration(ctx, ("SupportedFeatureProfiles",)))["settings"]
            named = [each["value"] or "" for each in settings if each["key"].lower() == "supportedfeatureprofiles"]
            return {"takes_reservations": "reservation" in "".join(named).lower()}
        case c.ClearLimits():
            for purpose in ("TxProfile", "TxDefaultProfile"):
                await ctx.call("ClearChargingProfile", {"chargingProfilePurpose": purpose}, "Unknown")
            return {}
        case c.ReadSchedule(evse_number, seconds):
            reply = await ctx.call("GetCompositeSchedule", {"connectorId": evse_number, "duration": seconds})
            return profiles.read_schedule(reply.get("scheduleStart"), reply.get("chargingSchedule", {}))
        case c.RemoteStart(evse_number, token):
            return await ctx.call("RemoteStartTransaction", {"connectorId": evse_number, "idTag": token})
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
            request = {"requestedMessage": _TRIGGER_MESSAGES[what], "connectorId": evse_number}
            return await ctx.call("TriggerMessage", request)
        case c.ReadConfiguration(keys):
            return await _read_configuration(ctx, keys)
        case c.WriteConfiguration(key, _) if key.lower() == _KEYS["password"].lower():
            raise CommandFailed(CommandOutcome.NOT_SENT, Message("charger-would-be-locked-out"))
        case c.WriteConfiguration(key, value):
            return await offline.write_key(ctx, key, value)
        case c.WriteSetting("edge_measurands"):
            return {}  # every start and stop has its reading
        case c.WriteSetting(name, value):
            return await offline.write_key(ctx, _KEYS[name], value)
        case c.Reserve(reservation_id, evse_number, token, parent, until):
            reservation = {"reservationId": reservation_id, "connectorId": evse_number}
            holder = {"idTag": token.uid, "parentIdTag": offline.write_parent(parent)}
            return await ctx.call("ReserveNow", {**reservation, **holder, "expiryDate": write_time(until)})
        case c.UpdateFirmware(_, location, None):
            request = {"location": ctx.url(location), "retrieveDate": write_time(ctx.now)}
            return await ctx.call("UpdateFirmware", request)
        case c.UpdateFirmware():
            return await ctx.call("SignedUpdateFirmware", firmware_request(command, ctx), "AcceptedCanceled")
        case c.UploadLog(_, path, security=False):
            if not (reply := await ctx.call("GetDiagnostics", {"location": ctx.url(path)})).get("fileName"):
                raise CommandFailed(CommandOutcome.REFUSED, Message("charger-has-no-diagnostics"))
            return reply
        case c.DeliverCertificate(chain):
            return await ctx.call("CertificateSigned", {"certificateChain": chain})
        case c.InstallRoot(certificate):
            return await ctx.call("InstallCertificate", {**_ROOT, "certificate": certificate})
        case c.ListRoots():
            reply = await ctx.call("GetInstalledCertificateIds", _ROOT, "NotFound")
            return {"certificates": reply.get("certificateHashData", [])}
        case c.ShowMessage():
            raise CommandFailed(CommandOutcome.NOT_SENT, Message("charger-lacks-display", version=ctx.version))
        case c.ReadProfiles():
            raise CommandFailed(CommandOutcome.NOT_SENT, Message("charger-lacks-profile-list", version=ctx.version))
    return await offline.perform(command, ctx)


def _transaction_number(transaction_id: str) -> int:
    if not transaction_id.isdecimal():
        raise CommandFailed(CommandOutcome.NOT_SENT, Message("charger-transaction-of-other-version"))
    return int(transaction_id)


async def _read_configuration(ctx: CallContext, keys: tuple[str, ...]) -> Payload:
    """Read these keys, or all. Each key gets its own call, because a charger may take no more than one."""
    requests = [{"key": [key]} for key in keys] or [{}]
    replies = [await ctx.call("GetConfiguration", request) for request in requests]
    items = [item for reply in replies for item in reply.get("configurationKey", [])]
    settings = [setting(item["key"], item.get("value"), item["readonly"]) for item in items]
    return {"unknown": [key for reply in replies for key in reply.get("unknownKey", [])], "settings": settings}
