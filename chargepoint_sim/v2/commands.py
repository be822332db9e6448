"""How an OCPP 2.x charger answers the central system's calls."""

from typing import Any

from ocpp import v21, v201
from ocpp.exceptions import NotSupportedError

from chargepoint_sim.cards import ListEntry
from chargepoint_sim.connector import Reservation
from chargepoint_sim.profiles import Profile, unix_time
from chargepoint_sim.protocol.client import on, reply_status
from chargepoint_sim.protocol.common_commands import CommonCommands
from chargepoint_sim.v2.device_model import DeviceModel
from chargepoint_sim.v2.reports import Reports, token_of


class _Commands(Reports, DeviceModel, CommonCommands):
    @on("SetChargingProfile")
    def _set_profile(self, evse_id: int, charging_profile: dict[str, Any], **_: object) -> object:
        installed = self._hardware.install(Profile(charging_profile["id"], evse_id, charging_profile))
        return self._call_result.SetChargingProfile(status=reply_status(installed))

    @on("ClearChargingProfile")
    def _clear_profile(self, **wanted: Any) -> object:
        criteria = map(
            wanted.get("charging_profile_criteria", {}).get, ("evse_id", "charging_profile_purpose", "stack_level")
        )
        found = self._hardware.profiles.clear(wanted.get("charging_profile_id"), *criteria)
        return self._call_result.ClearChargingProfile(status="Accepted" if found else "Unknown")

    @on("GetCompositeSchedule")
    def _schedule(self, evse_id: int, duration: int, **_: object) -> object:
        if evse_id not in self._hardware.connectors:
            return self._call_result.GetCompositeSchedule(status="Rejected")
        span = {"evse_id": evse_id, "duration": duration, "schedule_start": self._hardware.timestamp()}
        return self._call_result.GetCompositeSchedule(status="Accepted", schedule=span | self._schedule_now(evse_id))

    @on("GetChargingProfiles")
    def _list_profiles(self, request_id: int, **_: object) -> object:
        held = [*self._hardware.profiles.held]

        async def report() -> None:
            for profile in held:
                part = {"evse_id": profile.evse, "charging_profile": [profile.fields], "tbc": profile is not held[-1]}
                await self._request(
                    self._call.ReportChargingProfiles(request_id=request_id, charging_limit_source="CSO", **part)
                )

        self._controls.after_reply(report())
        return self._call_result.GetChargingProfiles(status="Accepted" if held else "NoProfiles")

    @on("RequestStartTransaction")
    def _remote_start(self, id_token: dict[str, Any], remote_start_id: int, evse_id: int = 1, **_: object) -> object:
        is_accepted = self._controls.start_remotely(evse_id, id_token["id_token"], remote_start_id)
        return self._call_result.RequestStartTransaction(status=reply_status(is_accepted))

    @on("RequestStopTransaction")
    def _remote_stop(self, transaction_id: str, **_: object) -> object:
        return self._call_result.RequestStopTransaction(
            status=reply_status(self._controls.stop_remotely(transaction_id))
        )

    @on("GetTransactionStatus")
    def _transaction_status(self, transaction_id: str = "", **_: object) -> object:
        return self._call_result.GetTransactionStatus(messages_in_queue=self._controls.has_queued(transaction_id))

    @on("Reset")
    def _reset(self, **request: str) -> object:
        waits = request["type"] == "OnIdle" and any(connector.transaction for connector in self._hardware.select(None))
        self._controls.after_reply(self._controls.reboot(when_idle=waits))
        return self._call_result.Reset(status="Scheduled" if waits else "Accepted")

    @on("UnlockConnector")
    def _unlock(self, evse_id: int, **_: object) -> object:
        connector = self._hardware.connectors.get(evse_id)
        status = (
            "UnknownConnector"
            if connector is None
            else "OngoingAuthorizedTransaction"
            if connector.transaction
            else "Unlocked"
        )
        return self._call_result.UnlockConnector(status=status)

    @on("ChangeAvailability")
    def _availability(self, operational_status: str, **place: dict[str, int]) -> object:
        status = self._set_availability(place.get("evse", {}).get("id"), operative=operational_status == "Operative")
        return self._call_result.ChangeAvailability(status=status)

    @on("TriggerMessage")
    def _on_trigger(self, requested_message: str, **place: dict[str, int]) -> object:
        evse = place.get("evse", {})
        if requested_message == "StatusNotification" and "connector_id" not in evse:
            return self._call_result.TriggerMessage(status="Rejected")  # F06.FR.12
        return self._call_result.TriggerMessage(status=self._trigger(requested_message, evse.get("id")))

    @on("SetDisplayMessage")
    def _show(self, message: dict[str, Any], **_: object) -> object:
        self._hardware.display[message["id"]] = message["message"]["content"]
        return self._call_result.SetDisplayMessage(status="Accepted")

    @on("ClearDisplayMessage")
    def _hide(self, **request: int) -> object:
        shown = self._hardware.display.pop(request["id"], None)
        return self._call_result.ClearDisplayMessage(status="Accepted" if shown else "Unknown")

    @on("CostUpdated")
    def _show_cost(self, total_cost: float, transaction_id: str, **_: object) -> object:
        if connector := self._hardware.running(transaction_id):
            connector.shown_cost = total_cost
        return self._call_result.CostUpdated()

    @on("ReserveNow")
    def _reserve(self, expiry_date_time: str, id_token: dict[str, str], evse_id: int = 1, **request: int) -> object:
        self._controls.after_reply(self._controls.follow_ups.trigger("StatusNotification", evse_id))
        reservation = Reservation(request["id"], token_of(id_token), unix_time(expiry_date_time))
        return self._call_result.ReserveNow(status=self._hardware.reserve(evse_id, reservation))

    @on("GetLocalListVersion")
    def _list_version(self, **_: object) -> object:
        if "no-local-list" in self._hardware.faults:
            raise NotSupportedError
        cards = self._hardware.cards
        return self._call_result.GetLocalListVersion(version_number=cards.version if cards.is_on("list_enabled") else 0)

    @on("SendLocalList")
    def _update_list(self, version_number: int, update_type: str, **given: list[dict[str, Any]]) -> object:
        if "no-local-list" in self._hardware.faults:
            raise NotSupportedError
        infos = ((each["id_token"], each.get("id_token_info")) for each in given.get("local_authorization_list", []))
        entries = (
            ListEntry(token_of(token), bool(info), info and info.get("cache_expiry_date_time")) for token, info in infos
        )
        status = self._hardware.cards.update_list(version_number, update_type, entries)
        return self._call_result.SendLocalList(status=status)

    @on("UpdateFirmware")
    def _update_firmware(self, firmware: dict[str, str], request_id: int, **_: object) -> object:
        self._controls.after_reply(self._controls.follow_ups.update_firmware(firmware["location"], request_id))
        return self._call_result.UpdateFirmware(status="Accepted")

    @on("GetInstalledCertificateIds")
    def _list_roots(self, **_: object) -> object:
        roots = [
            {"certificate_hash_data": root, "certificate_type": "CSMSRootCertificate"}
            for root in self._identity.root_ids()
        ]
        status = "Accepted" if roots else "NotFound"
        return self._call_result.GetInstalledCertificateIds(status=status, certificate_hash_data_chain=roots or None)


class Client201(_Commands, v201.ChargePoint):
    """A connection in OCPP 2.0.1."""


class Client21(_Commands, v21.ChargePoint):
    """A connection in OCPP 2.1."""
