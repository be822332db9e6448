"""Commands as OCPP 2.x calls."""

import contextlib

from csms.common.messages import Message
from csms.fleet import commands as c
from csms.fleet.commands import CommandOutcome
from csms.fleet.lookup import connectors_of
from csms.gateway.adapters.call_context import CallContext, CommandFailed
from csms.gateway.adapters.common import charging_profiles as profiles
from csms.gateway.adapters.common.outgoing import TRIGGER_MESSAGES, firmware_request
from csms.gateway.adapters.v2 import device_model, equipment, offline
from csms.gateway.adapters.v2.transactions import write_id_token, write_parent, write_text
from csms.gateway.adapters.values import as_count, write_time
from csms.gateway.rpc.messages import Payload

_TRIGGER_MESSAGES = {
    **TRIGGER_MESSAGES,
    "log-status": "LogStatusNotification",
    "certificate": "SignChargingStationCertificate",
}
_ROOT = "CSMSRootCertificate"


async def perform(command: c.Command, ctx: CallContext) -> Payload:
    """Make the OCPP 2.x calls for a command, and return its payload."""
    match command:
        case c.SetLimit():
            return await _set_limit(command, ctx)
        case c.ReadCapabilities():
            asked = tuple(f"SmartChargingCtrlr.{name}" for name in ("RateUnit", "PeriodsPerSchedule", "Phases3to1"))
            values = {each["key"]: each["value"] for each in (await device_model.read(ctx, asked))["settings"]}
            return profiles.read_capabilities(*map(values.get, asked))
        case c.ReadEquipment():
            return await equipment.read(ctx)
        case c.ClearLimits():
            # A driver's button can switch on a PriorityCharging profile, which outranks both of ours.
            for purpose in ["TxProfile", "TxDefaultProfile", *(["PriorityCharging"] if ctx.version == "2.1" else [])]:
                criteria = {"chargingProfileCriteria": {"chargingProfilePurpose": purpose}}
                await ctx.call("ClearChargingProfile", criteria, "Unknown")
            return {}
        case c.EndPriorityCharging(transaction_id):
            request = {"transactionId": transaction_id, "activate": False}
            return await ctx.call("UsePriorityCharging", request, "NoProfile")
        case c.ReadSchedule(evse_number, seconds):
            reply = await ctx.call("GetCompositeSchedule", {"evseId": evse_number, "duration": seconds})
            schedule = reply.get("schedule", {})
            return profiles.read_schedule(schedule.get("scheduleStart"), schedule)
        case c.ReadProfiles():
            sources = {"chargingProfile": {"chargingLimitSource": ["CSO", "EMS", "SO", "Other"]}}
            return {"profiles": [*map(_read_profile, await ctx.report("GetChargingProfiles", sources, "NoProfiles"))]}
        case c.RemoteStart(evse_number, token, remote_start_id):
            start = {"evseId": evse_number, "idToken": {"idToken": token, "type": "Central"}}
            return await ctx.call("RequestStartTransaction", {**start, "remoteStartId": remote_start_id})
        case c.RemoteStop(transaction_id):
            return await ctx.call("RequestStopTransaction", {"transactionId": transaction_id})
        case c.ReadTransactionStatus(transaction_id):
            reply = await ctx.call("GetTransactionStatus", {"transactionId": transaction_id})
            return {"queued": reply["messagesInQueue"]}
        case c.Reset(hard):
            return await ctx.call("Reset", {"type": "Immediate" if hard else "OnIdle"}, "Scheduled")
        case c.Unlock(evse_number, connector):
            return await ctx.call("UnlockConnector", {"evseId": evse_number, "connectorId": connector}, "Unlocked")
        case c.SetAvailability(evse_number, available):
            evse, status = evse_number and {"id": evse_number}, "Operative" if available else "Inoperative"
            return await ctx.call("ChangeAvailability", {"evse": evse, "operationalStatus": status}, "Scheduled")
        case c.Trigger("status", evse_number):
            return await _trigger_status(ctx, evse_number)
        case c.Trigger(what, evse_number):
            evse = evse_number and {"id": evse_number}
            return await ctx.call("TriggerMessage", {"requestedMessage": _TRIGGER_MESSAGES[what], "evse": evse})
        case c.ShowMessage(slot, None):
            return await ctx.call("ClearDisplayMessage", {"id": slot}, "Unknown")
        case c.ShowMessage(slot, str(text), until, language):
            info = {"id": slot, "priority": "NormalCycle", "endDateTime": until and write_time(until)}
            return await _show_message(ctx, info, text, language)
        case c.ShowCost(transaction_id, gross):
            return await ctx.call("CostUpdated", {"transactionId": transaction_id, "totalCost": float(gross)})
        case c.ReadConfiguration(keys):
            return await device_model.read(ctx, keys)
        case c.WriteConfiguration(key, _) if key.lower() == device_model.SETTINGS["password"].lower():
            raise CommandFailed(CommandOutcome.NOT_SENT, Message("charger-would-be-locked-out"))
        case c.WriteConfiguration(key, value):
            return await device_model.write(ctx, key, value)
        case c.WriteSetting("edge_measurands", value):
            with contextlib.suppress(CommandFailed):  # it may still accept the one for the end
                await device_model.write(ctx, "SampledDataCtrlr.TxStartedMeasurands", value)
            return await device_model.write(ctx, "SampledDataCtrlr.TxEndedMeasurands", value)
        case c.WriteSetting(name, value):
            return await device_model.write(ctx, device_model.SETTINGS[name], value)
        case c.Reserve(reservation_id, evse_number, token, parent, until):
            holder = {"idToken": write_id_token(token, ctx.version), "groupIdToken": write_parent(parent)}
            reservation = {"id": reservation_id, "evseId": evse_number, "expiryDateTime": write_time(until)}
            return await ctx.call("ReserveNow", reservation | holder)
        case c.UpdateFirmware():
            return await ctx.call("UpdateFirmware", firmware_request(command, ctx), "AcceptedCanceled")
        case c.DeliverCertificate(chain, request_id):
            signed = {"certificateChain": chain, "certificateType": "ChargingStationCertificate"}
            return await ctx.call("CertificateSigned", {**signed, "requestId": request_id})
        case c.InstallRoot(certificate):
            return await ctx.call("InstallCertificate", {"certificateType": _ROOT, "certificate": certificate})
        case c.ListRoots():
            reply = await ctx.call("GetInstalledCertificateIds", {"certificateType": [_ROOT]}, "NotFound")
            return {"certificates": [each["certificateHashData"] for each in reply.get("certificateHashDataChain", [])]}
    return await offline.perform(command, ctx)


async def _set_limit(command: c.SetLimit, ctx: CallContext) -> Payload:
    """Send a charging profile. If the charger reserves its id, send it again with an id above the reserved ones."""

    async def send(own_id: int) -> Payload:
        profile = {
            "id": own_id,
            "transactionId": command.transaction_id,
            **profiles.profile_fields(command),
            "chargingSchedule": [{"id": own_id, **profiles.schedule_fields(command, ctx.now)}],
        }
        return await ctx.call("SetChargingProfile", {"evseId": command.evse_number, "chargingProfile": profile})

    try:
        return await send(profiles.profile_id(command))
    except CommandFailed as failure:
        if failure.result.reason_code != "InvalidProfileId":
            raise
        # It keeps more ids for itself than most (K01.FR.81).
        settings = (await device_model.read(ctx, ("SmartChargingCtrlr.MaxExternalConstraintsId",)))["settings"]
        if not settings or not (reserved := as_count(settings[0]["value"])):
            raise
    return await send(reserved + profiles.profile_id(command))


async def _show_message(ctx: CallContext, info: Payload, text: str, language: str | None) -> Payload:
    """Show a text. A charger that refuses its language gets it again without the tag, as it can still show letters."""
    try:
        return await ctx.call("SetDisplayMessage", {"message": info | {"message": write_text(text, language)}})
    except CommandFailed as failure:
        if not language or failure.result.error_code != "LanguageNotSupported":
            raise
    return await _show_message(ctx, info, text, None)


async def _trigger_status(ctx: CallContext, evse_number: int | None) -> Payload:
    """Ask for each connector's status in its own call (F06.FR.13). Some may be refused, as we may know too many."""
    known = await connectors_of(ctx.station.services.pool, ctx.station.id)
    connectors = [(evse, connector) for evse, connector in known if evse_number in (None, evse)]
    connectors = connectors or [(evse_number or 1, 1)]
    refusals = []
    for evse, connector in connectors:
        address = {"id": evse, "connectorId": connector}
        try:
            await ctx.call("TriggerMessage", {"requestedMessage": _TRIGGER_MESSAGES["status"], "evse": address})
        except CommandFailed as failure:
            refusals.append(failure)
            if not failure.is_refusal or len(refusals) == len(connectors):
                raise
    return {"status": "Accepted"}


def _read_profile(profile: Payload) -> Payload:
    schedule: Payload = next(iter(profile["chargingSchedule"]), {})
    return {
        "id": profile["id"],
        "connector": profile["evseId"],
        "purpose": profile["chargingProfilePurpose"],
        "stack_level": profile["stackLevel"],
        **profiles.read_schedule(schedule.get("startSchedule"), schedule),
    }
