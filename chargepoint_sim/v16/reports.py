"""The messages that an OCPP 1.6 charger sends."""

import json
from typing import Any

from ocpp import v16

from chargepoint_sim.connector import Connector, Sample
from chargepoint_sim.protocol.client import OcppClient, TransactionMessage


class Reports(OcppClient, v16.ChargePoint):
    """Implements the sending methods of `OcppClient` for OCPP 1.6."""

    # The library's classes ask for its enums, but take plain strings.
    _call: Any
    _call_result: Any

    async def boot(self) -> tuple[str, int, str]:
        request = self._call.BootNotification(self._hardware.model, "fairamp", firmware_version=self._hardware.firmware)
        request.charge_point_serial_number = self.id[:25]
        reply = await self._request(request)
        return reply.status, reply.interval, reply.current_time

    async def heartbeat(self) -> None:
        await self._request(self._call.Heartbeat())

    async def report_status(self, connector: Connector) -> None:
        await self._request(
            self._call.StatusNotification(connector.number, "NoError", connector.status, self._hardware.timestamp())
        )

    async def report_meter(self, connector: Connector) -> None:
        await self._request(
            self._call.MeterValues(connector.number, _values(self._hardware.timestamp(), connector.samples()))
        )

    async def authorize(self, token: str) -> str:
        return self._status_of(token, (await self._request(self._call.Authorize(token), token)).id_tag_info)

    def _status_of(self, token: str, info: dict[str, str]) -> str:
        self._hardware.cards.heard(token, info["status"], info.get("expiry_date"))
        return info["status"]

    async def deliver(self, event: TransactionMessage) -> str | None:
        transaction, register_wh = event.transaction, event.samples[0].value
        if event.kind == "Started":
            request = self._call.StartTransaction(event.connector, transaction.token, register_wh, event.timestamp)
            reply = await self._request(request, transaction.token)
            transaction.id = reply.transaction_id
            if event.signed:  # a StartTransaction has no place for it
                values = _signed_values(event, "Transaction.Begin")
                await self._request(self._call.MeterValues(event.connector, values, transaction.id))
            return self._status_of(transaction.token, reply.id_tag_info)
        if event.kind == "Updated":
            await self._request(
                self._call.MeterValues(event.connector, _values(event.timestamp, event.samples), transaction.id or -1)
            )
        else:
            reason = "SoftReset" if event.reason == "Reboot" else event.reason
            request = self._call.StopTransaction(
                register_wh, event.timestamp, transaction.id or -1, reason, transaction.token
            )
            request.transaction_data = _signed_values(event, "Transaction.End") if event.signed else None
            await self._request(request, transaction.token)
        return None

    async def report_firmware(self, status: str, request_id: int | None) -> None:
        plain, signed = self._call.FirmwareStatusNotification, self._call.SignedFirmwareStatusNotification
        await self._request(plain(status) if request_id is None else signed(status, request_id))

    async def report_log(self, status: str, request_id: int | None) -> None:
        if request_id is None:
            await self._request(self._call.DiagnosticsStatusNotification(status.replace("Failure", "Failed")))
        else:
            await self._request(self._call.LogStatusNotification(status, request_id))

    async def request_certificate(self, csr: str) -> None:
        await self._request(self._call.SignCertificate(csr))


def _values(timestamp: str, samples: list[Sample]) -> list[dict[str, Any]]:
    sampled = [{**sample._asdict(), "value": str(sample.value)} for sample in samples]
    return [{"timestamp": timestamp, "sampled_value": sampled}]


def _signed_values(event: TransactionMessage, context: str) -> list[dict[str, Any]]:
    sample = {"value": json.dumps(event.signed), "format": "SignedData", "context": context}
    return [{"timestamp": event.timestamp, "sampled_value": [sample]}]
