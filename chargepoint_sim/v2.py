"""OCPP 2.0.1 and 2.1. The messages used here are the same in both, and each is checked against its own schemas."""

import uuid
from typing import Any

from ocpp import v21, v201

from chargepoint_sim.hardware import Transaction
from chargepoint_sim.link import Link, is_service_token, on, verdict
from chargepoint_sim.profiles import Profile

_TRIGGERS = {"EVDisconnected": "EVDeparted", "Remote": "RemoteStop", "DeAuthorized": "Deauthorized"}


class _Link2(Link):
    _call: Any
    _call_result: Any

    async def boot(self) -> tuple[str, int]:
        nameplate = {"vendor_name": "fairamp", "model": "Simulator"}
        reply = await self._ask(self._call.BootNotification(charging_station=nameplate, reason="PowerUp"))
        return reply.status, reply.interval

    async def heartbeat(self) -> None:
        await self._ask(self._call.Heartbeat())

    async def report_status(self) -> None:
        status = "Occupied" if self._hardware.car else "Available"
        at = self._hardware.timestamp()
        await self._ask(self._call.StatusNotification(timestamp=at, connector_status=status, evse_id=1, connector_id=1))

    async def authorize(self, token: str) -> str:
        reply = await self._ask(self._call.Authorize(id_token=_id_token(token, remote=False)), token)
        return str(reply.id_token_info["status"])

    async def begin(self, transaction: Transaction, remote_start_id: int | None) -> str:
        transaction.id = str(uuid.uuid4())
        remote = remote_start_id is not None
        request = self._event(
            transaction,
            "Started",
            "RemoteStart" if remote else "Authorized",
            [{"value": transaction.meter_start_wh, "context": "Transaction.Begin"}],
            charging_state=self._hardware.charging_state,
            remote_start_id=remote_start_id,
        )
        request.id_token = _id_token(transaction.token, remote=remote)
        reply = await self._ask(request, transaction.token)
        return str(reply.id_token_info["status"]) if reply.id_token_info else "Accepted"

    async def report_meter(self, transaction: Transaction) -> None:
        samples = [
            {"measurand": measurand, "phase": phase, "value": value, "unit_of_measure": {"unit": unit}}
            for measurand, phase, value, unit in self._hardware.samples()
        ]
        state = self._hardware.charging_state
        await self._ask(self._event(transaction, "Updated", "MeterValuePeriodic", samples, charging_state=state))

    async def end(self, transaction: Transaction, reason: str) -> None:
        samples = [{"value": int(self._hardware.register_wh), "context": "Transaction.End"}]
        await self._ask(self._event(transaction, "Ended", _TRIGGERS[reason], samples, stopped_reason=reason))

    def _event(self, transaction: Transaction, kind: str, trigger: str, samples: list[Any], **info: object) -> Any:
        transaction.events += 1
        at = self._hardware.timestamp()
        return self._call.TransactionEvent(
            event_type=kind,
            timestamp=at,
            trigger_reason=trigger,
            seq_no=transaction.events - 1,
            transaction_info={"transaction_id": transaction.id, **info},
            evse={"id": 1, "connector_id": 1},
            meter_value=[{"timestamp": at, "sampled_value": samples}],
        )

    @on("SetChargingProfile")
    def _set_profile(self, evse_id: int, charging_profile: dict[str, Any], **_: object) -> object:
        installed = self._hardware.install(Profile(charging_profile["id"], evse_id, charging_profile))
        return self._call_result.SetChargingProfile(status=verdict(installed))

    @on("ClearChargingProfile")
    def _clear_profile(self, **wanted: Any) -> object:
        criteria = map(
            wanted.get("charging_profile_criteria", {}).get, ("evse_id", "charging_profile_purpose", "stack_level")
        )
        found = self._hardware.profiles.clear(wanted.get("charging_profile_id"), *criteria)
        return self._call_result.ClearChargingProfile(status="Accepted" if found else "Unknown")

    @on("RequestStartTransaction")
    def _remote_start(self, id_token: dict[str, Any], remote_start_id: int, evse_id: int = 1, **_: object) -> object:
        will = evse_id == 1 and self._controls.start_remotely(id_token["id_token"], remote_start_id)
        return self._call_result.RequestStartTransaction(status=verdict(will))

    @on("RequestStopTransaction")
    def _remote_stop(self, transaction_id: str, **_: object) -> object:
        return self._call_result.RequestStopTransaction(status=verdict(self._controls.stop_remotely(transaction_id)))


class Link201(_Link2, v201.ChargePoint):
    pass


class Link21(_Link2, v21.ChargePoint):
    pass


def _id_token(token: str, *, remote: bool) -> dict[str, str]:
    return {"id_token": token, "type": "Service" if is_service_token(token) else "Central" if remote else "ISO14443"}
