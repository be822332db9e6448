"""The calls that are answered in the same way in every version."""

from typing import Any

from chargepoint_sim import broadcast
from chargepoint_sim.protocol.client import OcppClient, on, reply_status

LOG_NAME = "diagnostics.log"


class CommonCommands(OcppClient):
    """The handlers that OCPP 1.6 and 2.x share."""

    _call_result: Any

    @on("ClearCache")
    def _clear_cache(self, **_: object) -> object:
        return self._call_result.ClearCache(status=reply_status(self._controls.clear_cache()))

    @on("DataTransfer")
    def _transfer(self, vendor_id: str, message_id: str | None = None, data: object = None, **_: object) -> object:
        known = vendor_id == "fairamp"
        if known and message_id == broadcast.MESSAGE:
            starts = broadcast.draw_starts(data, self._hardware.clock(), self._hardware.chance)
            return self._call_result.DataTransfer(status=reply_status(starts is not None), data=starts)
        return self._call_result.DataTransfer(
            status="Accepted" if known else "UnknownVendorId", data=data if known else None
        )

    @on("CancelReservation")
    def _cancel_reservation(self, reservation_id: int, **_: object) -> object:
        self._controls.after_reply(self._controls.follow_ups.trigger("StatusNotification", None))
        return self._call_result.CancelReservation(
            status=reply_status(self._hardware.cancel_reservation(reservation_id))
        )

    @on("GetLog")
    def _get_log(self, log: dict[str, str], request_id: int, **_: object) -> object:
        self._controls.after_reply(self._controls.follow_ups.upload_log(log["remote_location"], request_id))
        return self._call_result.GetLog(status="Accepted", filename=LOG_NAME)

    @on("CertificateSigned")
    def _install_certificate(self, certificate_chain: str, **_: object) -> object:
        return self._call_result.CertificateSigned(
            status=reply_status(self._identity.take_certificate(certificate_chain))
        )

    @on("InstallCertificate")
    def _install_root(self, certificate: str, **_: object) -> object:
        if certificate not in self._identity.roots:
            self._identity.roots.append(certificate)
        return self._call_result.InstallCertificate(status="Accepted")

    @on("DeleteCertificate")
    def _delete_root(self, certificate_hash_data: dict[str, str], **_: object) -> object:
        found = self._identity.delete_root(certificate_hash_data)
        return self._call_result.DeleteCertificate(status="Accepted" if found else "NotFound")

    def _set_availability(self, number: int | None, *, operative: bool) -> str:
        connectors = self._hardware.select(number)
        for connector in connectors:
            connector.in_service = operative
        self._controls.after_reply(self._controls.follow_ups.trigger("StatusNotification", number))
        return "Scheduled" if any(connector.transaction for connector in connectors) else reply_status(bool(connectors))

    def _trigger(self, message: str, number: int | None) -> str:
        if self._hardware.select(number):
            self._controls.after_reply(self._controls.follow_ups.trigger(message, number))
        return reply_status(bool(self._hardware.select(number)))

    def _schedule_now(self, number: int) -> dict[str, Any]:
        """Return a composite schedule with only the present limit. Later periods are not calculated."""
        period = {"start_period": 0, "limit": self._hardware.limit_now(number)}
        return {"charging_rate_unit": "A", "charging_schedule_period": [period]}
