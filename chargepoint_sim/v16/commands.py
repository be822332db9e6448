"""How an OCPP 1.6 charger answers the central system's calls."""

import asyncio
from typing import Any

from chargepoint_sim.cards import MAX_ENTRIES_PER_UPDATE, MAX_LIST_ENTRIES, ListEntry
from chargepoint_sim.connector import Reservation
from chargepoint_sim.profiles import Profile, unix_time
from chargepoint_sim.protocol.client import on, reply_status
from chargepoint_sim.protocol.common_commands import LOG_NAME, CommonCommands
from chargepoint_sim.v16.reports import Reports

_KEYS = {
    "HeartbeatInterval": "heartbeat_seconds",
    "MeterValueSampleInterval": "meter_seconds",
    "MeterValuesSampledData": "measurands",
    "ClockAlignedDataInterval": "aligned_seconds",
    "MeterValuesAlignedData": "aligned_measurands",
    "AuthorizationKey": "password",
    "LocalAuthListEnabled": "list_enabled",
    "LocalAuthorizeOffline": "authorizes_offline",
    "AllowOfflineTxForUnknownId": "accepts_unknown",
    "AuthorizationCacheEnabled": "cache_enabled",
}
_FEATURE_PROFILES = "Core,FirmwareManagement,LocalAuthListManagement,Reservation,SmartCharging,RemoteTrigger"


class Client16(Reports, CommonCommands):
    """A connection in OCPP 1.6, with the security extension."""

    @on("SetChargingProfile")
    async def _set_profile(self, connector_id: int, cs_charging_profiles: dict[str, Any]) -> object:
        profile = Profile(cs_charging_profiles["charging_profile_id"], connector_id, cs_charging_profiles)
        await asyncio.sleep(0.005)  # lets `deliver` take its transaction id from a reply that came just before
        return self._call_result.SetChargingProfile(reply_status(self._hardware.install(profile)))

    @on("ClearChargingProfile")
    def _clear_profile(self, **wanted: Any) -> object:
        criteria = map(wanted.get, ("id", "connector_id", "charging_profile_purpose", "stack_level"))
        return self._call_result.ClearChargingProfile(
            "Accepted" if self._hardware.profiles.clear(*criteria) else "Unknown"
        )

    @on("GetCompositeSchedule")
    def _schedule(self, connector_id: int, **_: object) -> object:
        if connector_id not in self._hardware.connectors:
            return self._call_result.GetCompositeSchedule("Rejected")
        schedule = self._schedule_now(connector_id)
        return self._call_result.GetCompositeSchedule("Accepted", connector_id, self._hardware.timestamp(), schedule)

    @on("RemoteStartTransaction")
    def _remote_start(self, id_tag: str, connector_id: int = 1, **_: object) -> object:
        return self._call_result.RemoteStartTransaction(
            reply_status(self._controls.start_remotely(connector_id, id_tag, None))
        )

    @on("RemoteStopTransaction")
    def _remote_stop(self, transaction_id: int) -> object:
        return self._call_result.RemoteStopTransaction(reply_status(self._controls.stop_remotely(transaction_id)))

    @on("Reset")
    def _reset(self, **_: object) -> object:
        self._controls.after_reply(self._controls.reboot())
        return self._call_result.Reset("Accepted")

    @on("UnlockConnector")
    def _unlock(self, connector_id: int) -> object:
        return self._call_result.UnlockConnector(
            "Unlocked" if connector_id in self._hardware.connectors else "NotSupported"
        )

    @on("ChangeAvailability")
    def _availability(self, connector_id: int, **change: str) -> object:
        return self._call_result.ChangeAvailability(
            self._set_availability(connector_id, operative=change["type"] == "Operative")
        )

    @on("TriggerMessage")
    def _on_trigger(self, requested_message: str, connector_id: int | None = None) -> object:
        return self._call_result.TriggerMessage(self._trigger(requested_message, connector_id))

    @on("ExtendedTriggerMessage")
    def _on_extended_trigger(self, requested_message: str, connector_id: int | None = None) -> object:
        return self._call_result.ExtendedTriggerMessage(self._trigger(requested_message, connector_id))

    @on("GetConfiguration")
    def _get_configuration(self, key: list[str] | None = None) -> object:
        settings = self._hardware.settings
        known = {name: (settings[ours], False) for name, ours in _KEYS.items() if ours in settings}
        fixed = {
            "NumberOfConnectors": len(self._hardware.connectors),
            "SupportedFeatureProfiles": _FEATURE_PROFILES,
            "LocalAuthListMaxLength": MAX_LIST_ENTRIES,
            "SendLocalListMaxLength": MAX_ENTRIES_PER_UPDATE,
            "ChargingScheduleAllowedChargingRateUnit": self._hardware.rate_units,
            "ConnectorSwitch3to1PhaseSupported": str(self._hardware.switches_phases).lower(),
        }
        known |= {name: (str(value), True) for name, value in fixed.items()}
        found = [
            {"key": name, "value": known[name][0], "readonly": known[name][1]} for name in key or known if name in known
        ]
        return self._call_result.GetConfiguration(found, [name for name in key or [] if name not in known])

    @on("ChangeConfiguration")
    def _change_configuration(self, key: str, value: str) -> object:
        status = reply_status(self._controls.configure(_KEYS[key], value)) if key in _KEYS else "NotSupported"
        if (key, status) == ("LocalAuthListEnabled", "Accepted"):
            status = "RebootRequired"  # as MicroOcpp says, though the change holds at once
        return self._call_result.ChangeConfiguration(status)

    @on("ReserveNow")
    def _reserve(self, connector_id: int, expiry_date: str, id_tag: str, reservation_id: int, **_: object) -> object:
        self._controls.after_reply(self._controls.follow_ups.trigger("StatusNotification", connector_id))
        reservation = Reservation(reservation_id, id_tag, unix_time(expiry_date))
        return self._call_result.ReserveNow(self._hardware.reserve(connector_id, reservation))

    @on("GetLocalListVersion")
    def _list_version(self) -> object:
        cards = self._hardware.cards
        version = -1 if not cards.is_on("list_enabled") else cards.version if cards.listed else 0
        return self._call_result.GetLocalListVersion(version)

    @on("SendLocalList")
    def _update_list(self, list_version: int, update_type: str, **given: list[dict[str, Any]]) -> object:
        if not self._hardware.cards.is_on("list_enabled"):
            return self._call_result.SendLocalList("NotSupported")
        entries = (
            ListEntry(each["id_tag"], "id_tag_info" in each, each.get("id_tag_info", {}).get("expiry_date"))
            for each in given.get("local_authorization_list", [])
        )
        return self._call_result.SendLocalList(self._hardware.cards.update_list(list_version, update_type, entries))

    @on("UpdateFirmware")
    def _update_firmware(self, location: str, **_: object) -> object:
        self._controls.after_reply(self._controls.follow_ups.update_firmware(location, None))
        return self._call_result.UpdateFirmware()

    @on("SignedUpdateFirmware")
    def _update_signed_firmware(self, firmware: dict[str, str], request_id: int, **_: object) -> object:
        self._controls.after_reply(self._controls.follow_ups.update_firmware(firmware["location"], request_id))
        return self._call_result.SignedUpdateFirmware("Accepted")

    @on("GetDiagnostics")
    def _get_diagnostics(self, location: str, **_: object) -> object:
        self._controls.after_reply(self._controls.follow_ups.upload_log(location, None))
        return self._call_result.GetDiagnostics(LOG_NAME)

    @on("GetInstalledCertificateIds")
    def _list_roots(self, **_: object) -> object:
        roots = self._identity.root_ids()
        return self._call_result.GetInstalledCertificateIds("Accepted" if roots else "NotFound", roots or None)
