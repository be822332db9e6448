"""The messages that an OCPP 2.x charger sends."""

import re
import uuid
from typing import Any

from chargepoint_sim.connector import Connector, Sample
from chargepoint_sim.protocol.client import OcppClient, TransactionMessage, is_service_token

_TRIGGERS = {
    "EVDisconnected": "EVDeparted",
    "Remote": "RemoteStop",
    "DeAuthorized": "Deauthorized",
    "Reboot": "ResetCommand",
}
_PREFIXES = {"MacAddress": "VID:", "KeyCode": "PIN:"}
_CONTEXTS = {"Started": "Transaction.Begin", "Ended": "Transaction.End"}
_WITHOUT_A_CAR = ("Available", "Reserved", "Unavailable")


class Reports(OcppClient):
    """Implements the sending methods of `OcppClient` for OCPP 2.x."""

    _call: Any

    async def boot(self) -> tuple[str, int, str]:
        nameplate = {"vendor_name": "fairamp", "model": self._hardware.model, "serial_number": self.id[:25]}
        nameplate["firmware_version"] = self._hardware.firmware
        reply = await self._request(self._call.BootNotification(charging_station=nameplate, reason="PowerUp"))
        return reply.status, reply.interval, reply.current_time

    async def heartbeat(self) -> None:
        await self._request(self._call.Heartbeat())

    async def report_status(self, connector: Connector) -> None:
        status = connector.status if connector.status in _WITHOUT_A_CAR else "Occupied"
        place = {"evse_id": connector.number, "connector_id": 1}
        await self._request(
            self._call.StatusNotification(timestamp=self._hardware.timestamp(), connector_status=status, **place)
        )

    async def report_meter(self, connector: Connector) -> None:
        values = _values(self._hardware.timestamp(), connector.samples(), None)
        await self._request(self._call.MeterValues(evse_id=connector.number, meter_value=values))

    async def authorize(self, token: str) -> str:
        reply = await self._request(self._call.Authorize(id_token=_id_token(token, remote=False)), token)
        return self._status_of(token, reply.id_token_info)

    def _status_of(self, token: str, info: dict[str, str]) -> str:
        self._hardware.cards.heard(token, info["status"], info.get("cache_expiry_date_time"))
        return info["status"]

    async def deliver(self, event: TransactionMessage) -> str | None:
        transaction, is_start = event.transaction, event.kind == "Started"
        transaction.id = transaction.id or str(uuid.uuid4())
        remote = transaction.remote_start_id is not None
        trigger = (
            ("RemoteStart" if remote else "Authorized")
            if is_start
            else _TRIGGERS.get(event.reason or "", "MeterValuePeriodic")
        )
        request = self._call.TransactionEvent(
            event_type=event.kind,
            timestamp=event.timestamp,
            trigger_reason=trigger,
            seq_no=event.number,
            offline=event.offline or None,
            transaction_info={
                "transaction_id": transaction.id,
                "charging_state": None if event.reason else event.status,
                "stopped_reason": event.reason,
                "remote_start_id": transaction.remote_start_id if is_start else None,
            },
            evse={"id": event.connector, "connector_id": 1},
            id_token=_id_token(transaction.token, remote=remote) if is_start else None,
            meter_value=_values(event.timestamp, event.samples, _CONTEXTS.get(event.kind)),
        )
        request.meter_value[0]["sampled_value"][0]["signed_meter_value"] = event.signed
        reply = await self._request(request, transaction.token if is_start else "")
        return self._status_of(transaction.token, reply.id_token_info) if reply.id_token_info else None

    async def report_firmware(self, status: str, request_id: int | None) -> None:
        await self._request(self._call.FirmwareStatusNotification(status=status, request_id=request_id))

    async def report_log(self, status: str, request_id: int | None) -> None:
        await self._request(self._call.LogStatusNotification(status=status, request_id=request_id))

    async def request_certificate(self, csr: str) -> None:
        await self._request(self._call.SignCertificate(csr=csr, certificate_type="ChargingStationCertificate"))


def _values(timestamp: str, samples: list[Sample], context: str | None) -> list[dict[str, Any]]:
    sampled = [
        {"measurand": measurand, "phase": phase, "value": value, "unit_of_measure": {"unit": unit}, "context": context}
        for measurand, phase, value, unit in (samples[:1] if context else samples)
    ]
    return [{"timestamp": timestamp, "sampled_value": sampled}]


def _id_token(token: str, *, remote: bool) -> dict[str, str]:
    for kind, prefix in _PREFIXES.items():
        if token.startswith(prefix):
            return {"id_token": token.removeprefix(prefix), "type": kind}
    of_a_card = "ISO15693" if re.fullmatch("[0-9A-Fa-f]{16}", token.replace(":", "")) else "ISO14443"
    kind = "Service" if is_service_token(token) else "Central" if remote else of_a_card if token else "NoAuthorization"
    return {"id_token": token, "type": kind}


def token_of(id_token: dict[str, str]) -> str:
    """Return an OCPP 2.x idToken as text. If its type is not the one that this charger uses, it is another token."""
    token = _PREFIXES.get(id_token["type"], "") + id_token["id_token"]
    return token if _id_token(token, remote=False)["type"] == id_token["type"] else f"{id_token['type']}:{token}"
